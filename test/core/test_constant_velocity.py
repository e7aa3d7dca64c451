"""The step that is predicted where the wheels give none. At 10 Hz a step changes by 0.01 + 2.5 × 0.1² = 0.035 m."""

import pytest

from mcl_localizer.core.odometry.constant_velocity import ConstantVelocity
from support.stubs import about, pose, step

VARIANCE = 0.035**2


def after(*steps):
    model = ConstantVelocity()
    for each in steps:
        model.advance(0.1)
        model.update(each, 0.1)
    return model


def test_a_measured_step_is_repeated_with_the_variance_of_one_acceleration():
    move, noise = after(step(0.0), step(0.1)).predict(0.1)
    assert move == about((0.1, 0, 0)) and noise[0, 0] == about(VARIANCE)


def test_a_step_that_no_scan_measured_reverts_to_the_mean_of_those_before():
    move, noise = after(*[step(0.03)] * 50, step(0.3, variance=1.0)).predict(0.1)
    assert move[0] == pytest.approx(0.03, abs=0.001) and noise[0, 0] == about(1 + VARIANCE)


def test_the_mean_is_of_the_last_seconds():
    model = after(*[step(0.0)] * 200, *[step(0.1)] * 11, step(variance=1.0))
    assert model.predict(0.1).move[0] == pytest.approx(0.0508, abs=0.0002)  # 0.1 × (1 - (1.5 / 1.6)¹¹)


def test_a_held_velocity_stands_for_the_mean_and_bounds_the_variance():
    move, noise = after(step(0.3, variance=VARIANCE)).predict(0.1, pose(1.0))
    assert move == about((0.2, 0, 0)) and noise[0, 0] == about(VARIANCE)


def test_during_a_hold_the_last_step_is_scaled_to_the_interval():
    assert after(step(0.1)).predict(0.02, pose(0.0)).move == about((0.02, 0, 0))


def at_1_m_s(stamped_s, true_s):
    model = ConstantVelocity()
    for stamped, true in zip(stamped_s, true_s, strict=True):
        model.advance(stamped)
        model.update(step(true), stamped)
    return model


def test_a_dropped_scan_doubles_the_step_and_only_that_one():
    intervals = [0.1] * 20
    assert at_1_m_s(intervals, intervals).predict(0.2).move == about((0.2, 0, 0))
    assert at_1_m_s([*intervals, 0.2], [*intervals, 0.2]).predict(0.1).move == about((0.1, 0, 0))


def test_jitter_in_the_stamps_does_not_change_the_step():
    model = at_1_m_s([0.16, 0.04] * 50, [0.1] * 100)
    assert [model.predict(seconds).move[0] for seconds in (0.04, 0.16)] == pytest.approx([0.1, 0.1], abs=0.005)


def test_the_steps_before_a_gap_predict_nothing():
    (model := after(*[step(0.1)] * 20)).advance(2.0)
    assert not model.predict(2.0).move.any() and model.predict(2.0).noise[0, 0] > 0.2**2
