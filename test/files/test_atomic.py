import os

import pytest

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import check_distinct, write_atomically


def test_a_failure_keeps_the_old_file_and_leaves_no_temporary_file(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), write_atomically(path) as file:
        file.write("new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_and_the_permissions_survive(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    with write_atomically(link, binary=True) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize("name", ["", "missing/out", "folder/"])
def test_an_unwritable_place_is_refused_on_entry(tmp_path, name):
    with pytest.raises(LocalizerError, match="cannot write"), write_atomically(f"{tmp_path}/{name}"):
        pytest.fail("entered")


def test_standard_output_is_appended_to(capfd):
    os.write(1, b"first ")
    with write_atomically("/dev/stdout") as file:
        file.write("second")
    assert capfd.readouterr().out == "first second"


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with write_atomically(tmp_path / "pipe") as file:
        file.write("text")
    assert os.read(reader, 10) == b"text"
    os.close(reader)


def test_outputs_replace_neither_inputs_nor_each_other(tmp_path):
    source = tmp_path / "in"
    source.touch()
    (tmp_path / "link").symlink_to(source)
    check_distinct([tmp_path / "a", None, os.devnull, os.devnull], [source, None])
    for outputs in ([tmp_path / "link"], [tmp_path / "a", f"{tmp_path}/./a"]):
        with pytest.raises(LocalizerError, match="would replace"):
            check_distinct(outputs, [source])
