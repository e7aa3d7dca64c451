"""Wheel odometry whose source holds its pose between updates."""

from mcl_localizer.core.odometry.held_odometry import HeldOdometry
from support.stubs import about, step


def holding():
    """A source that advances by 0.5 m once a second, just after an update."""
    held = HeldOdometry()
    for number in range(1, 41):
        held.update(step(0.5 * (number % 10 == 0)), number % 10 != 0, 0.1, parked=False)
    return held


def test_a_hold_is_bridged_at_the_speed_of_the_last_update():
    held = holding()
    assert held.is_coarse and held.velocity == about((0.5, 0, 0))


def test_a_second_reading_of_the_same_moment_is_no_hold():
    held = HeldOdometry()
    for _ in range(10):
        assert held.update(step(0.1), False, 0.25, parked=False) is not None
        assert held.update(step(), True, 0.0, parked=False) is not None
    assert not held.is_coarse


def test_the_step_across_a_gap_in_the_readings_is_used_as_it_is():
    held = holding()
    assert held.update(step(0.3), False, 9.0, parked=False) is not None and not held.is_bridging
