"""Random sequences of events and faults. `python -m benchmark.any_order` tries many more."""

from hypothesis import HealthCheck, settings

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
