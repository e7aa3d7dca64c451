"""Public recordings, as their owners published them."""

import csv
import json

import numpy as np
import pytest
from PIL import Image, ImageOps

from mcl_localizer.cli.main import main
from mcl_localizer.core.maps.grid import OCCUPIED
from mcl_localizer.files.maps import load_map
from mcl_localizer.offline.replay.trajectory import read_tum


@pytest.fixture
def states(tmp_path, mcl_data):
    def states(bag, map_file, start, *words):
        words = ["--initial-pose", *start.split(), "--status", str(tmp_path / "status.csv"), *words]
        assert main(["replay", str(mcl_data / "bags" / bag), "--map", str(mcl_data / "bags" / map_file), *words]) == 0
        with open(tmp_path / "status.csv") as file:
            return [row["state"] for row in csv.DictReader(file)]

    return states


def assert_tracks_to_the_end(states, scans):
    assert len(states) == scans
    assert states.count("tracking") > 0.95 * scans
    assert set(states[-20:-2]) == {"tracking"}  # The last scans can be newer than all odometry.


def test_db3_with_a_turned_laser_and_a_footprint_frame_aside(states):
    folder = "olin_turtlebot4_db3"
    assert_tracks_to_the_end(states(folder, f"{folder}/mac_1st_floor_9_23.yaml", "6.44 -8.86 1.70"), 357)


def test_ros1_with_another_localizer_recorded_and_an_end_wall_mapped_twice(states, tmp_path, mcl_data):
    bag, map_file = "birmingham_pioneer_ros1/trace1.bag", "birmingham_pioneer_ros1/meeting.yaml"
    found = states(bag, map_file, "19.71 2.27 0.87", "--output", str(tmp_path / "poses.tum"))
    assert len(found) == 906
    # At 70 s the robot nears the two end walls, and must not report tracking until it has chosen the right one.
    assert_tracks_to_the_end(found[:700], 700)
    assert set(found[800:-2]) == {"tracking"}
    with open(tmp_path / "status.csv") as file:
        assert all(float(row["fit"]) > 0 for row in csv.DictReader(file) if row["state"] == "tracking")
    path = read_tum(tmp_path / "poses.tum")[:, 1:3]
    assert not (load_map(mcl_data / "bags" / map_file).state_at(path) == OCCUPIED).any()


def test_ros1_without_a_laser_transform(states):
    folder, mount = "lisbon_pioneer_ros1", "laser_mount:=[0, 0, 0, 0, 0, 0]"
    assert_tracks_to_the_end(states(folder, f"{folder}/map.yaml", "-6.11 -5.97 -1.95", "-p", mount), 423)


def test_ros1_without_tf_and_with_the_laser_upside_down(states, mcl_data, tmp_path):
    folder, mount = "shanghaitech_upside_down_ros1", "laser_mount:=[0.2, 0, 0, 3.14159, 0, 3.14159]"
    with Image.open(mcl_data / "bags" / folder / "gridmap.png") as image:
        ImageOps.flip(image).save(tmp_path / "map.png")
    (tmp_path / "map.yaml").write_text("image: map.png\nresolution: 0.05\norigin: [-7.5, -9.5, 0]")
    assert_tracks_to_the_end(states(folder, tmp_path / "map.yaml", "0.60 -1.10 -1.02", "-p", mount), 554)


@pytest.mark.parametrize(("bag", "scans"), [("mtu_turtlebot3_mcap", 549), ("waterloo_gazebo_sim_time_mcap", 132)])
def test_bags_without_a_map_get_a_row_for_every_scan(states, bag, scans):
    tiny_map = "../maps/nav2_tb3_sandbox/tb3_sandbox.yaml"
    assert len(states(bag, tiny_map, "0.5 0.5 0", "-p", "recovery_enabled:=false")) == scans


def test_a_parked_robot_with_two_lasers_and_no_tf(states, tmp_path):
    mounts = "laser_mounts:=[front_scanner 0.23565 -0.0005 0 0 0 0, rear_scanner -0.23832 0.00542 0 0 0 3.14159]"
    words = "-p", "scan_topics:=[front_scan, rear_scan]", "-p", mounts, "--output", str(tmp_path / "poses.tum")
    assert_tracks_to_the_end(states("two_hokuyos_no_tf/run.bag", "two_hokuyos_no_tf/map.yaml", "0 0 0", *words), 661)
    assert np.hypot(*read_tum(tmp_path / "poses.tum")[:, 1:3].T).max() < 0.03


@pytest.mark.parametrize(
    ("bag", "map_file"),
    [("bags/birmingham_pioneer_ros1/trace1.bag", "meeting.yaml"), ("field/neato/run.bag", "map.yaml")],
)
def test_a_recorded_path_that_is_off_this_map_is_not_compared(mcl_data, capfd, bag, map_file):
    assert main(["replay", str(mcl_data / bag), "--map", str((mcl_data / bag).with_name(map_file))]) == 0
    first, _, rest = capfd.readouterr().out.partition("\n")
    assert "does not fit this map" in first and "recorded" not in rest.lower()


def test_the_comparison_with_a_working_amcl(mcl_data, tmp_path):
    folder, path = mcl_data / "bags" / "gazebo_nav2_amcl", tmp_path / "result.json"
    assert (
        main(["replay", str(folder / "bag"), "--map", str(folder / "map.yaml"), "--end", "30", "--json", str(path)])
        == 0
    )
    result = json.loads(path.read_text())
    assert result["released_at"] < 5 and result["halts"] == [] and result["comparison"]["largest_metres"] < 0.5
    assert result["comparison"]["differences"][0]["better"] == "ours"


def test_a_3d_lidar_on_a_car_that_is_already_moving_tracks_without_odometry(mcl_data, tmp_path):
    folder, status, output = mcl_data / "lidar3d" / "street", tmp_path / "status.csv", tmp_path / "poses.tum"
    reference = read_tum(folder / "reference.tum")
    words = [folder / "bag", "--map", folder / "map.yaml", "--status", status, "--output", output, "--seed", 0]
    words += ["--initial-pose", *reference[0, 1:], *(folder / "options").read_text().split()]
    assert main(["replay", *map(str, words)]) == 0
    with open(status) as file:
        assert np.mean([row["state"] == "tracking" for row in csv.DictReader(file)]) > 0.95
    poses = read_tum(output)
    errors = [poses[:, axis] - np.interp(poses[:, 0], reference[:, 0], reference[:, axis]) for axis in (1, 2)]
    assert np.hypot(*errors).max() < 0.5
