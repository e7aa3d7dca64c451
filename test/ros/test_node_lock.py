"""Each input fails in turn, over DDS. `python -m benchmark.node_lock` runs the same cases on the wall clock."""

import sys

import numpy as np
import pytest

from mcl_localizer.offline.simulator import World, box
from support import ros_faults
from support.ros_faults import CASES, try_a_carry, try_a_full_log, try_case
from support.ros_robot import office_map

# As on a disk that has stopped answering.
HUNG_DISK = """
import os, sys, threading
from mcl_localizer.cli.main import node_main
def hang(source, target, replace=os.replace):
    if str(target).endswith("pose.yaml"):
        print("The disk hangs.", flush=True)
        threading.Event().wait()
    replace(source, target)
os.replace = hang
sys.exit(node_main())
"""


@pytest.mark.parametrize("wheels", CASES, ids=["TF and topic", "topic only", "no wheels"])
def test_the_lock_and_the_diagnostics_follow_each_fault(start_node, wheels):
    rig = ros_faults.start(start_node, wheels)
    for case in CASES[wheels].values():
        try_case(rig, case)
    if "tf" in wheels:
        assert f"well again: {rig.robot.namespace}/rear" in rig.robot.localizer.log
        assert try_a_carry(rig)[2] < 0.5


def test_with_no_time_on_the_clock_the_lock_stays_shut(start_node):
    rig = ros_faults.start(start_node)
    rig.clock_runs = False
    assert rig.run_until(lambda: rig.robot.corrections and rig.names("clock", "no time has come"), 5) is not None
    assert all(lock.data for lock in rig.robot.heard["localization_lock"])
    rig.mend()
    assert rig.run_until(lambda: not rig.locked, 2) is not None


def test_a_bag_without_use_sim_time_gives_poses_and_the_lock_says_why_it_stays_shut(start_tracking):
    robot, player = start_tracking()
    robot.listen("/diagnostics")
    while not any(status.message.startswith("tracking") for status in robot.statuses()):
        assert player.tracks(player.play(1))
        robot.idle(0.05)
    assert "set use_sim_time" in robot.statuses()[-1].message
    assert all(lock.data for lock in robot.heard["localization_lock"])


def test_the_diagnostics_and_the_log_say_when_only_the_tolerance_holds_the_robot(start_node):
    rig = ros_faults.start(start_node)
    assert rig.run_until(lambda: not rig.locked, 10) is not None
    assert rig.robot.set(tracking_tolerance=0.05).successful
    rig.world = World(box(-50, -50, 50, 50), [])  # Nothing is in range.
    rig.robot.send("map", office_map(np.pad(np.zeros((400, 400), np.int8), 1, constant_values=100), 0.1, (-20, -20, 0)))
    held = "within tracking_tolerance (0.05 m), since the pose may be off by"
    assert rig.run_until(lambda: rig.locked and rig.names("localization", held), 30) is not None, rig.complaints()
    rig.robot.wait_for_log(held)


def test_a_log_that_nothing_reads_holds_up_neither_the_lock_nor_the_exit(start_node, tmp_path):
    try_a_full_log(start_node, tmp_path, simulated=True)


def test_a_hung_write_of_the_pose_holds_up_neither_deactivation_nor_the_exit(start_node):
    rig = ros_faults.start(start_node, command=(sys.executable, "-c", HUNG_DISK))
    assert rig.run_until(lambda: "The disk hangs" in rig.robot.localizer.log, 10) is not None
    rig.robot.change("deactivate")
    assert "the disk does not answer" in rig.robot.localizer.log
    assert rig.robot.localizer.stop() == 0


def test_a_change_of_filter_type_is_refused_before_anything_is_loaded_for_it(start_node):
    robot = start_node(environment={"PYTHONPROFILEIMPORTTIME": "1"})
    robot.change("configure")
    assert "cannot change" in robot.set(filter_type="grid").reason
    assert "filters.particle" in robot.localizer.log and "filters.markov" not in robot.localizer.log
