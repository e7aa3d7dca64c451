"""Several lasers that no transform places."""

import numpy as np
import pytest

from mcl_localizer.cli.main import main
from mcl_localizer.errors import LocalizerError
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.replay.trajectory import read_tum
from mcl_localizer.offline.simulator import Laser, Route, office
from support.simulated import OFFICE_MAP, office_drive
from support.trial import parameters

MOUNTS = {"front": (0.3, 0.1, 0.2, 0, 0, 0.4), "rear": (-0.3, 0, 0.2, 3.1416, 0, 3.1416)}
FRONT, REAR = (" ".join(map(str, (frame, *mount))) for frame, mount in MOUNTS.items())
LASERS = [Laser(rate=5, frame=frame, topic=f"/{frame}", mount=mount) for frame, mount in MOUNTS.items()]
DRIVE = office_drive(Route(office.START).move(4, 0.5, turn=0.1), sensors=LASERS, odometry_rate=10)


@pytest.fixture
def replay(tmp_path, capfd):
    def replay(*settings, topics=("/front", "/rear", "/tf"), code=0):
        bag = write_bag(tmp_path / "bag", [record for record in DRIVE.records() if record.topic in topics])
        words = [bag, "--map", OFFICE_MAP, "--initial-pose", *office.START, "--output", tmp_path / "poses.tum"]
        words += [f"-p{setting}" for setting in ("scan_topics:=[front, rear]", *settings)]
        assert main(["replay", *map(str, words)]) == code
        return "".join(capfd.readouterr())

    return replay


@pytest.mark.parametrize("odometry", [["/tf"], []])
@pytest.mark.parametrize(
    "settings",
    [[f"laser_mounts:=[{FRONT}, /{REAR}]"], [f"laser_mounts:=[{FRONT}]", f"laser_mount:={list(MOUNTS['rear'])}"]],
)
def test_each_laser_takes_its_own_mount(replay, tmp_path, settings, odometry):
    said = replay(*settings, topics=["/front", "/rear", *odometry])
    poses = read_tum(tmp_path / "poses.tum")
    truth = DRIVE.truth([round(seconds * 1e9) for seconds in poses[:, 0]])
    assert np.abs(poses[4:, 1:] - truth[4:]).max() < 0.05 and "Dropped" not in said and "one place" not in said


def test_missing_shared_and_misnamed_mounts_are_explained(replay):
    assert "laser_mounts:=[front x y z roll pitch yaw, rear x" in replay(code=2)
    assert "warning: laser_mount puts the lasers of 'front', 'rear' all" in replay("laser_mount:=[0, 0, 0, 0, 0, 0]")
    assert "warning: laser_mounts names 'back'" in replay(f"laser_mounts:=[{FRONT}, back 0 0 0 0 0 0]")


@pytest.mark.parametrize(
    "entries", [["a"], ["a 1 2 3"], ["a 0 0 0 0 0 nan"], ["a 0,1 0 0 0 0 0"], [FRONT, f"/{FRONT}"]]
)
def test_a_malformed_entry_is_refused(entries):
    with pytest.raises(LocalizerError, match="laser_mounts"):
        parameters(laser_mounts=entries)
