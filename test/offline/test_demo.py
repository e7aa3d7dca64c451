"""The demo command, from its arguments to its files."""

import re
import shlex
import sys

import numpy as np
import pytest
from PIL import Image

from mcl_localizer.cli.main import main
from mcl_localizer.offline.demo import files, run


def test_the_demo_starts_cold_tracks_is_kidnapped_and_recovers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--seed", "3", "--output", "poses.tum", "--truth", "truth.tum"]) == 0
    poses, truth = np.loadtxt("poses.tum"), np.loadtxt("truth.tum")
    assert np.array_equal(poses[:, 0], truth[:, 0])
    assert len(truth) == sum(record.topic == "/scan" for record in run.demo_drive(3).records())

    (carried,) = np.flatnonzero(np.hypot(*np.diff(truth[:, 1:3], axis=0).T) > 1) + 1
    errors = np.hypot(*(poses - truth)[:, 1:3].T)
    assert carried < len(truth) * 2 / 3
    assert errors[:carried].max() < 0.1 and errors[carried + 15 :].max() < 0.1

    printed = capsys.readouterr()
    assert f"median {np.median(errors):.3f} m" in printed.out and "not found" not in printed.out
    assert "jumped" in printed.err
    with Image.open("demo.png") as picture:
        assert picture.width >= 1000 and len(picture.getcolors(1 << 24)) > 100


@pytest.mark.parametrize(("sensor", "commands"), [("laser", 3), ("landmarks", 2)])
def test_the_saved_drive_works_with_the_commands_as_printed(sensor, commands, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--sensor", sensor, "--save", "my demo", "--picture", "my demo/demo.png"]) == 0
    printed = capsys.readouterr().out
    lines = [shlex.split(line) for line in printed.splitlines() if line.startswith("  ")]
    assert [words[:3] for words in lines] == [[sys.executable, "-m", "mcl_localizer"]] * commands
    assert [main(words[3:]) for words in lines] == [0, 1, 0][:commands]
    assert re.search("Error: +(median .*? m)", printed)[1] in capsys.readouterr().out
    assert (tmp_path / "my demo/report.html").exists() and files.claim(tmp_path / "my demo")


@pytest.mark.parametrize("name", ["map.yaml", "bag/run_0.mcap"])
def test_saving_replaces_nothing_of_the_users(name, tmp_path, capsys):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert main(["demo", "--save", str(tmp_path)]) == 2 and "Name a new folder" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["--seed", "-1"], "--seed"),
        (["--picture", "no/such.png"], "no/such.png"),
        (["--truth", "demo.png"], "demo.png"),
    ],
)
def test_bad_arguments_are_refused_and_nothing_is_written(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--output", "poses.tum", *arguments]) == 2
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_the_map_is_found_in_an_installation(tmp_path, monkeypatch):
    installed = tmp_path / "share/mcl_localizer/maps/office.yaml"
    installed.parent.mkdir(parents=True)
    installed.touch()
    monkeypatch.setattr(run, "__file__", str(tmp_path / "lib/python3/site-packages/mcl_localizer/offline/demo/run.py"))
    assert run.find_map() == installed.resolve()
