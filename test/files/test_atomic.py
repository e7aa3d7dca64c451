import errno
import os
import subprocess
import sys

import pytest

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import OutputFiles, check_distinct, write_atomically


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


@pytest.mark.parametrize("failing", range(3))
def test_no_file_is_replaced_unless_all_reach_the_disk(tmp_path, monkeypatch, failing):
    paths, synced = [tmp_path / name for name in "abc"], []

    def fsync(descriptor):
        synced.append(descriptor)
        if len(synced) > failing:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(LocalizerError, match=f"{paths[failing]}: No space"), OutputFiles() as files:
        for path in paths:
            path.write_text("old")
            files.open(path).write("new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys("abc", "old")


def test_the_draft_of_a_killed_process_is_removed_but_not_that_of_a_live_one(tmp_path):
    path, foreign = tmp_path / "out", tmp_path / ".other.01234567.part"
    foreign.touch()
    code = f"""
from mcl_localizer.files.atomic import write_atomically
with write_atomically({str(path)!r}):
    print(flush=True)
    input()
"""

    def entries_after_writing():
        with write_atomically(path) as file:
            file.write("new")
        return set(tmp_path.iterdir())

    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        assert len(entries_after_writing()) == 3
        writer.kill()
    assert entries_after_writing() == {path, foreign}
