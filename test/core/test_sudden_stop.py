"""The extrapolation of the velocity after the wheels have stopped."""

from mcl_localizer.core.odometry.sudden_stop import SuddenStop
from support.stubs import about, pose


def test_the_velocity_at_the_stop_is_extrapolated_for_1_2_seconds_less_what_the_scans_have_followed():
    (stop := SuddenStop()).reset(is_driving=True)
    assert stop.extrapolate(pose(1.0), pose(0.8), 0.5) == about((0.4, 0, 0))
    assert stop.extrapolate(pose(1.1), pose(0.3), 0.5) == about((0.7, 0, 0))
    assert stop.extrapolate(pose(1.1), pose(0.1), 0.25) is None


def test_a_robot_that_was_not_driving_has_no_sudden_stop():
    assert (stop := SuddenStop()).extrapolate(pose(), pose(0.8), 0.1) is None
    stop.reset(is_driving=False)
    assert stop.extrapolate(pose(), pose(0.8), 0.1) is None


def test_a_way_under_12_cm_says_nothing_yet():
    (stop := SuddenStop()).reset(is_driving=True)
    assert stop.extrapolate(pose(), pose(0.5), 0.2) is None
    assert stop.extrapolate(pose(), pose(0.2), 0.1) == about((0.15, 0, 0))
