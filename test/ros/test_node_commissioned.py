"""The live node with a mask and with reflectors, and the replay of its recordings."""

import copy
from pathlib import Path

import numpy as np
from nav_msgs.msg import OccupancyGrid
from std_srvs.srv import Trigger

from mcl_localizer.cli.main import main
from mcl_localizer.offline.simulator import Drive, Route
from support.features import write_grid, write_landmarks
from support.ros_robot import LATCHED, Player, office_map
from support.trial import drawn_grid
from support.worlds import BARE_CORRIDOR, LISTED_STRIPS, STOCK, corridor_drive, mask_of, stocked_hall, with_intensities


def message_of(grid):
    return office_map(grid.cells, grid.resolution, grid.origin)


def start(start_node, drive, grid, pose, **parameters):
    pose = dict(zip(("x", "y", "yaw"), pose, strict=True))
    robot = start_node({"set_initial_pose": True, "initial_pose": pose, **parameters})
    robot.send("map", message_of(grid))
    robot.change("configure", "activate")
    player = Player(robot, drive)
    player.start()
    return robot, player


def error_after(player, scans):
    """Play some scans, and return the median error of the last few."""
    stamps = player.play_unhurried(2) + player.play(scans)
    return np.median([np.hypot(*(player.estimate(stamp) - player.truth(stamp))[:2]) for stamp in stamps[-7:]])


def replayed_error(robot, drive, folder):
    """Have the node save a recording, and return the median error at the end of its replay."""
    path = robot.call(Trigger, "save_recording").message
    robot.change("deactivate", "cleanup")
    robot.wait_for_log("Saved the recording")
    assert main(["replay", path, "--output", str(folder / "poses.tum")]) == 0
    poses = np.loadtxt(folder / "poses.tum")[-7:]
    return np.median(np.hypot(*(poses[:, 1:3] - drive.truth((poses[:, 0] * 1e9).astype(np.int64))[:, :2]).T))


def test_a_mask_is_changed_while_driving_by_topic_and_by_file_and_is_recorded(start_node, tmp_path):
    drive = Drive(stocked_hall(0.2), Route((5.0, 4.0, 0.0)).move(12, 0.5))
    robot, player = start(start_node, drive, drawn_grid(stocked_hall()), (4.85, 4.0, 0.0), ignore_mask_topic="mask")
    robot.wait_for_log("No mask has come")
    assert error_after(player, 25) > 0.12
    robot.advertise("mask", OccupancyGrid, LATCHED)
    robot.send("mask", message_of(STOCK))
    robot.wait_for_log("Using a mask")
    assert error_after(player, 25) < 0.02

    everything = mask_of((-6, -1, 20, 9))
    robot.send("mask", message_of(everything))
    robot.wait_for_log("Refused a mask")
    assert "hides 100%" in robot.set(ignore_mask_file=str(write_grid(tmp_path, "all", everything))).reason
    assert error_after(player, 10) < 0.02

    path = write_grid(tmp_path, "mask", STOCK)
    assert robot.set(ignore_mask_topic="", ignore_mask_file=str(path)).successful
    assert error_after(player, 10) < 0.02 and robot.last("localization_state") == "tracking"
    path.unlink()
    assert replayed_error(robot, drive, tmp_path) < 0.02


def test_reflectors_in_the_intensities_are_used_and_recorded(start_node, tmp_path):
    drive, listed = corridor_drive(), write_landmarks(tmp_path, LISTED_STRIPS)
    bright = copy.copy(drive)
    object.__setattr__(bright, "records", lambda: with_intensities(drive, drive.records()))
    settings = {"landmarks_file": listed, "reflector_min_intensity": 130.0}
    robot, player = start(start_node, bright, drawn_grid(BARE_CORRIDOR), (19.0, 1.2, 0.0), **settings)
    assert error_after(player, 60) < 0.03 and robot.last("localization_state") == "tracking"
    Path(listed).unlink()
    assert replayed_error(robot, drive, tmp_path) < 0.03
