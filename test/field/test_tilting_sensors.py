"""Lasers and lidars on a robot that walks, or on a mount that moves."""

import functools
import math
import re

import numpy as np
import pytest

from mcl_localizer.cli.main import main
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import transform_of
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.messages.rotations import angles_of, quaternion_of
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.replay.trajectory import read_tum
from mcl_localizer.offline.simulator import Lidar, Route, messages
from mcl_localizer.offline.simulator.sway import Sway
from support.lidars import as_scan, each_cloud
from support.simulated import OFFICE_MAP, office_drive, slalom
from support.trial import Trial, edited, without

WALK = Sway()
GIMBAL = Sway((0.0, math.radians(10), 1.0))
PLANAR = {"rings": 1, "opening": 0.0, "driver": "ouster", "mount": (0.1, 0.0, 0.3, 0.0, 0.0, 0.0), "columns": 360}


@functools.cache
def recorded(sway=None, published_in="in_odometry", planar=False, speed=0.9):
    lidar = Lidar(**{"columns": 240, "driver": "ouster", "sway": sway, **(PLANAR if planar else {})})
    drive = office_drive(Route((4.5, 2.2, 0.0)).visit([(8.2, 2.3), (8.3, 4.2)], speed), sensors=[lidar])
    records = getattr(sway, published_in)(drive, drive.records()) if sway and published_in else drive.records()
    return drive, each_cloud(records, as_scan) if planar else list(records)


def played(drive, records, **settings):
    return Trial(drive, **settings).play(records)


def median_fit(trial):
    return np.median([result.fit for result in trial.results])


def problems(trial):
    return {f.code: f.message for f in trial.pipeline.examiner.findings() if f.level != "info"}


@pytest.mark.parametrize("planar", [False, True], ids=["lidar", "planar"])
@pytest.mark.parametrize(
    ("sway", "published_in"), [(WALK, "in_odometry"), (GIMBAL, "in_mount")], ids=["walk", "gimbal"]
)
def test_a_sensor_that_tilts_by_ten_degrees_is_as_good_as_a_level_one(sway, published_in, planar):
    level, trial = played(*recorded(planar=planar)), played(*recorded(sway, published_in, planar))
    trial.assert_tracks(metres=0.05)
    assert np.median(trial.errors()[0]) < np.median(level.errors()[0]) + 0.005
    assert median_fit(trial) > median_fit(level) - 0.05 and not trial.complaints()
    assert "sensor_tilts" not in problems(trial)


@pytest.mark.parametrize("planar", [False, True], ids=["lidar", "planar"])
def test_the_tilt_may_come_on_the_topic_and_can_be_ignored(planar):
    drive, records = recorded(WALK, "in_odometry", planar)
    assert median_fit(played(drive, without(records, "/tf"))) > 0.9
    assert median_fit(played(drive, records, level_by_odometry=False)) < 0.8


@pytest.mark.parametrize("sway", [None, WALK], ids=["wheels", "legs"])
def test_an_odometry_whose_frame_leans_is_levelled_by_the_floor(sway):
    lean = Transform((0.0, 0.0, 0.0), quaternion_of(0.1, -0.14, 0.0))

    def leaning(tf, _):
        link = tf.transforms[0].transform
        place, rotation = rigid.compose(lean, transform_of(link.translation, link.rotation))
        tf.transforms[0].transform = messages.transform(0, "", "", (*place, *angles_of(rotation))).transform

    drive, records = recorded(sway)
    trial = played(drive, edited(without(records, "/odom"), "/tf", leaning))
    trial.assert_tracks(since=1, metres=0.05)
    assert median_fit(trial) > 0.95 and problems(trial) == {}
    assert any("leans by 10°" in finding.message for finding in trial.pipeline.examiner.findings())


def test_the_floor_is_dropped_from_a_scan_though_the_base_rides_above_it():
    drive, records = recorded(WALK, "in_odometry", True)
    assert median_fit(played(drive, records, laser_mount=[0.1, 0, 0, 0, 0, 0])) > 0.85


@pytest.mark.parametrize("planar", [False, True], ids=["lidar", "planar"])
def test_a_tilt_missing_from_tf_never_gives_tracking_with_a_wrong_pose(planar):
    trial = played(*recorded(WALK, None, planar))
    assert not any(
        state == "tracking" and off > 0.3 for state, off in zip(trial.states(), trial.errors()[0], strict=True)
    )


@pytest.mark.parametrize("planar", [False, True], ids=["lidar", "planar"])
def test_check_names_a_tilt_and_does_not_blame_the_map(tmp_path, capfd, planar):
    bag = write_bag(
        tmp_path / "bag", recorded(WALK, None, planar, speed=0.3)[1] if planar else recorded(WALK, None, planar)[1]
    )
    assert main(["check", str(bag), "--map", str(OFFICE_MAP)]) == 1
    said = " ".join(capfd.readouterr().out.split())
    assert re.search("tilts by (about )?(9|1[0-5])°", said) and "The tilt varies" in said and "map again" not in said


def test_a_steady_tilt_is_attributed_to_the_mount():
    trial = played(*recorded(), grid=None, laser_mount=[0.1, 0, 0.5, 0, 0.14, 0])
    assert "tilts by 8°" in (said := problems(trial)["sensor_tilts"]) and "steady" in said


def test_replay_follows_a_mount_that_begins_with_a_pause(tmp_path, capfd):
    drive = office_drive(Route((4.5, 2.2, 0.0)).park(4).move(2, 0.5), sensors=[Lidar(sway=GIMBAL, **PLANAR)])
    records = each_cloud(GIMBAL.in_mount(drive, drive.records()), as_scan)
    paused = [record for record in records if not 0 < record.time - drive.start_stamp < 3.5e9]
    paused.insert(3, next(record for record in records if record.topic == "/scan"))
    words = [str(write_bag(tmp_path / "bag", paused)), "--map", str(OFFICE_MAP), "--initial-pose", "4.5", "2.2", "0"]
    assert main(["replay", *words, "--output", str(tmp_path / "poses.tum")]) == 0
    poses = read_tum(tmp_path / "poses.tum")[5:]
    assert np.abs(poses[:, 1:4] - drive.route.poses(poses[:, 0] - drive.start_stamp / 1e9)).max() < 0.05
    assert "as static" not in capfd.readouterr().err


def test_no_laser_timing_is_estimated_from_a_panning_mount():
    pan = Sway((0.0, 0.0, 1.0))
    drive = office_drive(slalom(), sensors=[Lidar(sway=pan, **PLANAR)])
    trial = played(drive, each_cloud(pan.in_mount(drive, drive.records()), as_scan))
    trial.assert_tracks(metres=0.05)
    assert trial.pipeline.examiner.learnt_timing() is None and not trial.complaints()
