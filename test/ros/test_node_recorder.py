"""The flight recorder in the live node, whose files `replay` takes with no other argument."""

import csv
import sys
from pathlib import Path

import numpy as np
from mcap.reader import make_reader
from nav2_msgs.srv import SetInitialPose
from std_srvs.srv import Trigger

from mcl_localizer.cli.main import main
from mcl_localizer.offline.simulator import messages
from support import ros_faults
from support.ros_robot import SENT, to_ros

# As on a disk that has stopped answering.
HUNG_DISK = """
import sys, threading
from mcl_localizer.cli.main import node_main
from mcl_localizer.recording import folder, recorder
def hang(snapshot, path):
    print("The disk hangs.", flush=True)
    threading.Event().wait()
folder.save, recorder.AFTERMATH_S = hang, 0.0
sys.exit(node_main())
"""


def recordings(robot):
    return sorted(robot.localizer.home.rglob("*.mcap"))


def counts(path):
    with path.open("rb") as file:
        summary = make_reader(file).get_summary()
    return {summary.channels[key].topic: count for key, count in summary.statistics.channel_message_counts.items()}


def test_a_kidnapping_leaves_a_recording_whose_replay_shows_the_loss_and_the_jump(start_node, tmp_path):
    rig = ros_faults.start(start_node)
    robot = rig.robot
    ros_faults.try_a_carry(rig)
    robot.change("deactivate", "cleanup")  # This saves at once what is recorded so far.
    robot.wait_for_log("Saved the recording")
    (path,) = recordings(robot)
    assert path.parent == tmp_path / "mcl_localizer" / robot.namespace[1:] / "recordings"
    outputs = {"/amcl_pose", "/localization_state", "/localization_lock"}
    assert {"/map", "/tf_static", "/tf", "/odom", f"{robot.namespace}/rear", *outputs} <= set(counts(path))

    poses, status = tmp_path / "poses.tum", tmp_path / "status.csv"
    assert main(["replay", str(path), "--output", str(poses), "--status", str(status)]) == 0
    states = [row["state"] for row in csv.DictReader(status.read_text().splitlines())]
    assert "tracking" in states[: states.index("lost")] and states[-1] == "tracking"
    places = np.loadtxt(poses)[:, 1:3]
    assert np.linalg.norm(np.diff(places, axis=0), axis=1).max() > 5
    assert np.linalg.norm(places[-1] - rig.truth[:2]) < 0.2


def test_the_service_saves_and_answers_with_the_path_or_with_why_not(start_tracking):
    robot, player = start_tracking()
    player.play(5)
    robot.idle(0.3)  # A recording starts from a pose of the node's, and leaves out earlier initial poses.
    stamp = player.play(5)[-1]
    pose = messages.initial_pose(stamp, player.truth(stamp)).message
    robot.call(SetInitialPose, "set_initial_pose", pose=to_ros(pose, SENT["initialpose"][0]()))
    player.play(5)
    answer = robot.call(Trigger, "save_recording")
    robot.wait_for_log(f"Saved the recording {answer.message}")
    assert answer.success and recordings(robot) == [Path(answer.message)]
    recorded = counts(Path(answer.message))
    assert recorded[f"{robot.namespace}/scan"] >= 5 and recorded["/initialpose"] == 1
    assert robot.set(recording_seconds=0.0).successful
    answer = robot.call(Trigger, "save_recording")
    assert not answer.success and "recording_seconds" in answer.message


def test_a_recording_that_hangs_holds_up_neither_the_lock_nor_the_exit(start_node):
    rig = ros_faults.start(start_node, command=(sys.executable, "-c", HUNG_DISK))
    ros_faults.try_case(rig, ros_faults.CASES["tf", "odom"]["the lasers stop, and a sonar sends only NaN"])
    assert "The disk hangs" in rig.robot.localizer.log
    rig.robot.change("deactivate", "cleanup")
    assert rig.robot.localizer.stop() == 0
