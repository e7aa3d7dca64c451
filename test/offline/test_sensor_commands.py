"""Replay, demo and the ceiling command, for robots without a laser."""

import os
from pathlib import Path

import numpy as np
import pytest

from mcl_localizer.cli.main import main
from mcl_localizer.core.maps.features import Landmarks
from mcl_localizer.core.numerics import se2
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.replay.trajectory import read_tum
from mcl_localizer.offline.simulator import CeilingSensor, Detector, Drift, Lamps, Laser, Route, SonarRing, office
from support.features import write_landmarks
from support.simulated import OFFICE_MAP, office_drive

ROUTE = Route((2.5, 2.2, 0.0)).move(8, forward=0.7)
START = ["--initial-pose", 2.5, 2.2, 0]


def record(folder, *sensors, **options):
    drive = office_drive(ROUTE, sensors=sensors, odometry_rate=10.0, **options)
    return drive, write_bag(folder / "bag", drive.records())


def run(*words):
    return main([str(word) for word in words])


def replay_errors(drive, bag, *words):
    assert run("replay", bag, "--output", bag.parent / "poses.tum", *words) == 0
    poses = read_tum(bag.parent / "poses.tum")
    return se2.separation(poses[:, 1:], drive.truth((poses[:, 0] * 1e9).astype(np.int64)))[0]


def test_replay_finds_a_sonar_ring_in_a_bag_without_scans(tmp_path):
    drive, bag = record(tmp_path, SonarRing(), odometry_error=Drift(0.1))
    errors = replay_errors(drive, bag, "--map", OFFICE_MAP, *START)
    assert len(errors) == 8 * 5 * 8 and errors[-20:].max() < 0.15


def test_replay_needs_only_the_landmark_file_for_reflectors(tmp_path, capsys):
    reflectors = office.landmarks(tagged=False)
    drive, bag = record(tmp_path, Laser(), Detector(reflectors, field_of_view=6.3))
    errors = replay_errors(drive, bag, "-p", f"landmarks_file:={write_landmarks(tmp_path, reflectors)}")
    assert len(errors) == 8 * 5 and errors[-10:].max() < 0.15
    assert "Scans and ranges are not used, since there is no map" in capsys.readouterr().err


def test_replay_refuses_ids_that_match_no_frame_and_lists_the_frames(tmp_path, capsys):
    _, bag = record(tmp_path, Detector(office.landmarks()))
    path = write_landmarks(tmp_path, Landmarks(np.zeros((1, 2)), ("tag36h11:1",)))
    assert run("replay", bag, "-p", f"landmarks_file:={path}") == 2
    assert "no tag of landmarks_file (tag36h11:1) is seen" in (said := capsys.readouterr().err)
    assert "camera -> tag_1" in said


def test_a_robot_with_tags_gets_no_advice_meant_for_a_laser(tmp_path, capsys):
    drive, bag = record(tmp_path, Detector(office.landmarks()))
    words = ["-p", f"landmarks_file:={write_landmarks(tmp_path, office.landmarks())}"]
    assert run("check", bag, *words, *START, "--end", 2) == 0
    assert "tracking" in (said := capsys.readouterr().out) and "--map" not in said
    assert run("calibrate", bag, *words) == 2 and "needs laser scans" in capsys.readouterr().err
    unmounted = write_bag(tmp_path / "unmounted", (each for each in drive.records() if each.topic != "/tf_static"))
    assert run("replay", unmounted, *words, "-p", "laser_mount:=[0, 0, 0, 0, 0, 0]") == 2
    assert "frame 'camera'. Publish it" in capsys.readouterr().err


def test_a_ceiling_built_with_a_camera_serves_a_light_sensor_at_dusk(tmp_path):
    lamps, output = Lamps(office.world()), tmp_path / "ceiling.yaml"
    _, bag = record(tmp_path, Laser(), CeilingSensor(lamps))
    assert run("ceiling", bag, "--map", OFFICE_MAP, "--output", output) == 0
    (later := tmp_path / "later").mkdir()

    def overscaled_odometry(wheels, rng):
        return 1.1 * wheels  # 0.56 m too far by the end.

    drive, bag = record(
        later, CeilingSensor(lamps, lux=True, gain=lambda seconds: 0.3), odometry_error=overscaled_odometry
    )
    assert np.median(replay_errors(drive, bag, "-p", f"ceiling_file:={output}", *START)[-20:]) < 0.25


def test_the_ceiling_command_refuses_a_bag_without_brightness_and_writes_nothing(tmp_path, capsys):
    _, bag = record(tmp_path, Laser(rate=1.0))
    assert run("ceiling", bag, "--map", OFFICE_MAP, "--output", tmp_path / "ceiling.yaml") == 2
    assert "sensor_msgs/Illuminance" in capsys.readouterr().err and list(tmp_path.iterdir()) == [bag]


def test_the_demo_runs_on_landmarks(tmp_path):
    poses, truth = tmp_path / "poses.tum", tmp_path / "truth.tum"
    assert run("demo", "--sensor", "landmarks", "--output", poses, "--truth", truth, "--picture", "") == 0
    errors = se2.separation(read_tum(poses)[:, 1:], read_tum(truth)[:, 1:])[0]
    assert np.median(errors[-len(errors) // 4 :]) < 0.1


@pytest.mark.skipif("MCL_DATA" not in os.environ, reason="needs MCL_DATA")
def test_held_out_real_sightings_match_their_landmarks(tmp_path):
    data, output = Path(os.environ["MCL_DATA"], "landmarks"), tmp_path / "poses.tum"
    assert (
        run("replay", data / "bag", "-p", f"landmarks_file:={data}/landmarks.yaml", "--end", 500, "--output", output)
        == 0
    )
    poses, withheld = read_tum(output), np.loadtxt(data / "withheld.csv", delimiter=",", skiprows=1)
    withheld = withheld[withheld[:, 0] < poses[-1, 0]]
    landed = se2.compose(poses[np.searchsorted(poses[:, 0], withheld[:, 0] - 0.002), 1:], withheld[:, [1, 2, 2]])
    errors = np.hypot(*(landed[:, :2] - withheld[:, 3:]).T)
    assert len(errors) > 100 and np.median(errors) < 0.18 and np.percentile(errors, 90) < 0.35
