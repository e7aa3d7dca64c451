"""Random sequences of events and faults. `python -m benchmark.any_order` tries many more."""

import pytest
from hypothesis import HealthCheck, settings

from mcl_localizer.core.numerics.se2 import separation
from support.any_order import AnyOrder

TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(max_examples=120, stateful_step_count=12, suppress_health_check=list(HealthCheck))


def test_a_stationary_robot_recovers_after_losing_both_laser_and_wheel_odometry():
    robot = AnyOrder()
    robot.switch_on(place=(0, 0), told=False, delay=0)
    robot.switch_faults({"tf": "stop"}, 1)
    robot.jump_the_clock(-1000)
    robot.set_parameter({"sigma_hit": 0.1})
    robot.switch_faults({"tf": "good"}, 1)
    robot.blind_the_laser("zeros", 1)
    robot.switch_faults({"tf": "stop"}, 10)
    assert not robot.is_safe()
    robot.recover()
    assert robot.is_safe()


def test_readings_that_waited_for_the_odometry_do_not_add_the_way_that_the_scans_measured():
    robot = AnyOrder()
    robot.switch_on(place=(0, 0), told=True, delay=0, sonar=True)
    robot.switch_faults({"tf": "stop"}, 10, moving=True)
    robot.mend_everything()
    assert robot.is_right() and robot.is_safe()


def test_without_a_clock_a_lagging_laser_does_not_upset_the_other():
    robot = AnyOrder()
    robot.switch_on(place=(2, 1), told=False, delay=3, lasers=2, wheels=())
    robot.switch_the_clock("absent", 16, moving=True)
    robot.switch_faults({"front": "lag"}, 16)
    assert robot.is_right() or robot.result.state == "ambiguous"
    assert robot.pipeline.statistics.dropped["a stray stamp"] == 16


def test_the_lock_opens_once_tf_has_interpolated_far_enough_across_a_gap():
    robot = AnyOrder()
    robot.switch_on(place=(0, 0), told=True, delay=12, wheels=())
    robot.take_the_lift(exact=False, gap=0, map_first=False, place=(2, 1), stamped=False, wait=0)
    robot.mend_everything()
    robot.set_parameter({"transform_tolerance": 3.0})
    robot.send_one_stray(moving=True, name="front", stamp=False, then="good", ticks=10)
    robot.jump_the_clock(3)
    robot.send_one_stray(moving=True, name="front", stamp=False, then="good", ticks=1)
    robot.switch_faults({"front": "stop"}, 10, moving=True)
    robot.switch_faults({"front": "freeze"}, 16, moving=True)
    robot.recover()
    assert robot.is_right() and robot.is_safe()


def test_a_pose_that_comes_while_the_laser_is_dead_follows_the_wheels():
    robot = AnyOrder()
    robot.switch_on(place=(1, 0), told=False, delay=0)
    robot.switch_faults({"front": "stop"}, 1)
    robot.send_pose(exact=True, stamped=False)
    robot.drive_or_park(48, moving=True)  # For longer than TF's history.
    robot.switch_faults({"front": "good"}, 1)
    assert robot.is_right()


def test_the_way_driven_with_a_dead_laser_survives_a_reset_of_the_clock():
    robot = AnyOrder()
    robot.switch_on(place=(3, 0), told=True, delay=0)
    robot.switch_faults({"front": "stop"}, 16, moving=True)
    robot.jump_the_clock(-1000)
    robot.switch_faults({"front": "good"}, 1)
    assert robot.is_right()


def test_without_wheels_a_laser_that_repeats_while_the_other_changes_is_frozen():
    robot = AnyOrder()
    robot.switch_on(place=(3, 1), told=True, delay=0, lasers=2)
    robot.drive_or_park(1, moving=True)
    robot.set_parameter({"odom_source": "laser"})  # So its noise has not been seen at a halt.
    robot.drive_or_park(3, moving=True)
    robot.switch_faults({"rear": "freeze"}, 10, moving=True)
    assert robot.pipeline.statistics.dropped["frozen ranges"] == 10
    assert robot.is_right()


def test_a_view_that_was_weighed_at_a_wrong_pose_counts_again_at_the_right_one():
    robot = AnyOrder()
    robot.switch_on(place=(1, 0), told=False, delay=0, wheels=("odom",), sonar=True)
    robot.switch_faults({"front": "stop", "odom": "repeat"}, 1, moving=True)
    robot.switch_the_clock("ahead", 10)
    robot.mend_everything()
    robot.drive_or_park(3, moving=True)
    robot.drive_or_park(10, moving=False)
    robot.call_a_service(search=True)
    robot.switch_faults({"front": "lag"}, 16)
    robot.call_a_service(search=False)
    robot.send_map(0.08)
    robot.drive_or_park(3, moving=True)
    robot.recover()
    assert robot.is_right() and robot.is_safe()


def test_without_wheels_one_healthy_laser_of_two_keeps_tracking():
    robot = AnyOrder()
    robot.switch_on(place=(3, 0), told=True, delay=0, lasers=2, wheels=())
    robot.drive_or_park(3, moving=True)
    robot.switch_faults({"front": "malformed"}, 40, moving=True)
    assert robot.is_right() and not {"lost", "in_doubt"} & {finding.code for finding in robot.findings}


def test_a_step_that_a_reset_of_the_clock_hides_does_not_decide_between_twin_rooms():
    robot = AnyOrder()
    robot.switch_on(place=(2, 1), told=False, delay=1, lasers=2, wheels=("tf", "odom"))
    robot.drive_or_park(3, moving=False)
    robot.send_one_stray(moving=True, name="rear", stamp=True, then="stop", ticks=1)
    robot.jump_the_clock(1000)
    robot.drive_or_park(10, moving=True)
    robot.jump_the_clock(-1000)
    robot.switch_faults({"rear": "good"}, 10, moving=True)
    assert robot.result.state == "ambiguous"


def test_a_first_move_at_a_reset_of_the_clock_does_not_rule_out_the_twin_room():
    robot = AnyOrder()
    robot.switch_on(place=(2, 0), told=False, delay=0, lasers=2, wheels=("tf", "odom"), sonar=True)
    robot.drive_or_park(32, moving=False)
    robot.jump_the_clock(-1000)
    robot.send_one_stray(moving=True, name="front", stamp=True, then="good", ticks=1)
    robot.jump_the_clock(1000)
    robot.drive_or_park(10, moving=False)
    assert robot.result.state == "ambiguous"


def test_the_way_that_the_scans_measured_during_an_outage_is_not_taken_for_a_hold():
    robot = AnyOrder()
    robot.switch_on(place=(2, 0), told=False, delay=3, lasers=2, sonar=True)
    robot.blind_the_laser("malformed", 16)
    robot.take_the_lift(exact=True, gap=1, map_first=False, place=(0, 0), stamped=True, wait=1)
    robot.jump_the_clock(-2)
    for ticks in (1, 16):
        robot.send_one_stray(moving=True, name="rear", stamp=True, then="good", ticks=ticks)
    robot.jump_the_clock(3)
    robot.send_one_stray(moving=True, name="tf", stamp=False, then="stop", ticks=16)
    robot.send_map(0.08)
    robot.send_one_stray(moving=True, name="tf", stamp=False, then="stop", ticks=16)
    robot.blind_the_laser("no echo", 16)
    robot.mend_everything()
    assert robot.is_right()


def test_a_fit_that_falls_while_frozen_wheels_and_the_scans_miss_a_step_ends_tracking():
    robot = AnyOrder()
    robot.switch_on(place=(3, 0), told=True, delay=12, wheels=("tf", "odom"))
    robot.blind_the_laser("covered", 1)
    robot.drive_or_park(10, moving=True)
    robot.send_a_bad_map(1)
    robot.drive_or_park(3, moving=True)
    robot.send_a_bad_map(10)
    robot.switch_faults({"front": "good", "tf": "stop", "odom": "freeze"}, 10, moving=True)
    robot.drive_or_park(3, moving=False)
    assert robot.is_right() or robot.result.state != "tracking"


@pytest.mark.parametrize("place", [(3, 0), (2, 1), (0, 0)])
def test_the_first_scans_measure_a_turn_that_frozen_wheels_miss(place):
    robot = AnyOrder()
    robot.switch_on(place=place, told=True, delay=12, wheels=("tf", "odom"))
    robot.blind_the_laser("covered", 1)
    robot.drive_or_park(5, moving=True)
    robot.switch_faults({"front": "good", "tf": "stop", "odom": "freeze"}, 10, moving=True)
    robot.drive_or_park(3, moving=False)
    assert robot.is_right() and robot.result.state == "tracking"


def test_a_pose_that_comes_while_the_clock_stands_follows_the_wheels():
    robot = AnyOrder()
    robot.switch_on(place=(2, 1), told=True, delay=1, wheels=("tf", "odom"))
    robot.switch_the_clock("stop", 16, moving=True)
    robot.switch_faults({"front": "stop"}, 16)
    robot.send_pose(exact=True, stamped=False)
    robot.drive_or_park(16, moving=True)
    robot.switch_the_clock("ahead", 1)
    robot.recover()
    assert robot.is_right() and robot.is_safe()


@pytest.mark.parametrize("delay", [0, 12])  # With the longer one, the pose still waits for its first scan.
def test_the_way_driven_with_a_dead_laser_between_two_resets_of_the_clock_is_kept(delay):
    robot = AnyOrder()
    robot.switch_on(place=(2, 1), told=True, delay=delay, wheels=("odom",))
    for _ in range(2):
        robot.switch_faults({"front": "stop"}, 10, moving=True)
        robot.jump_the_clock(-2)
        robot.drive_or_park(1, moving=False)
    robot.drive_or_park(10, moving=True)
    robot.switch_faults({"front": "good"}, 16)
    assert robot.is_right()


@pytest.mark.parametrize("lasers", [1, 2])
def test_after_a_reset_of_the_clock_earlier_stamps_are_not_out_of_order(lasers):
    robot = AnyOrder()
    robot.switch_on(place=(2, 0), told=True, delay=0, lasers=lasers, wheels=())
    robot.drive_or_park(10, moving=True)
    robot.jump_the_clock(-3)
    robot.switch_the_clock("ahead", 10, moving=True)
    assert robot.is_right() and not robot.pipeline.statistics.dropped["a stray stamp"]


def test_a_halted_robot_that_fits_its_place_is_not_held_by_a_click_at_one_that_does_not():
    robot = AnyOrder()
    robot.switch_on(place=(0, 0), told=True, delay=1, wheels=())
    robot.switch_faults({"front": "stop"}, 16)
    robot.send_pose(exact=False, stamped=True)
    robot.drive_or_park(16, moving=True)  # To the opposite side of the room, where the outer walls look the same.
    robot.switch_faults({"front": "good"}, 16)
    assert robot.is_right() and robot.is_safe()


def test_a_sonar_s_reading_does_not_replace_the_pose_that_a_scan_refined_by_the_mean_of_a_wide_cloud():
    robot = AnyOrder()
    robot.switch_on(place=(0, 0), told=False, delay=3, sonar=True)
    robot.send_pose(exact=False, stamped=True)
    for _ in range(12):
        robot.drive_or_park(1, moving=False)  # The sonar's result comes last.
        assert max(separation(robot.result.pose, robot.truth)) < 0.05


def test_odometry_that_has_stopped_on_tf_is_still_awaited_after_a_change_of_the_source():
    robot = AnyOrder()
    robot.switch_on(place=(3, 0), told=True, delay=0, wheels=("tf", "odom"))
    robot.switch_faults({"tf": "stop"}, 16)
    robot.set_parameter({"odom_source": "topic"})
    robot.jump_the_clock(-1000)
    robot.drive_or_park(10, moving=False)
    assert not robot.is_safe()


def test_a_carry_just_after_a_stop_is_not_taken_for_odometry_that_hangs():
    robot = AnyOrder()
    robot.switch_on(place=(0, 0), told=True, delay=12, lasers=2)
    robot.blind_the_laser("covered", 16)
    robot.drive_or_park(10, moving=True)
    robot.take_the_lift(exact=False, gap=0, map_first=True, place=(0, 0), stamped=False, wait=0)
    robot.switch_faults({"front": "good"}, 24)
    assert robot.is_right() and robot.is_safe()
