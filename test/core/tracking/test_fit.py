"""The running averages of fit and conflict. Each observation here is its own (fit, conflict, unmapped share)."""

import pytest

from mcl_localizer.core.tracking.fit import Fit
from support.stubs import Laser, Sonar, about, motion, place, reading


def rate(fit, value, conflict=0.0, x=0.0, kind=Laser, weight=1.0, source=None, **fields):
    sensor = kind(rate=lambda _, observation: observation, evidence=lambda _: weight)
    fit.update(reading(sensor, (value, conflict, 0.1), source=source), motion(**fields), place(x))
    return fit


def test_before_any_scan_the_map_is_taken_to_be_poor():
    fit = Fit()
    assert (fit.value, fit.ratings, fit.scan_reliability(0.2)) == (0, (0, 0, 0.2, 0), 0.2)


def test_each_scan_moves_the_fit_by_half_and_the_conflict_by_a_fifth():
    fit = rate(Fit(), 0.8, 0.7)
    assert (fit.value, *fit.ratings) == about((0.8, 0.8, 0.7, 0.3, 0.1))
    assert (rate(fit, 0.4, 0.1, x=1).value, *fit.ratings) == about((0.6, 0.4, 0.1, 0.26, 0.1))
    assert rate(fit, 0.0, x=2).value == about(0.3)
    fit.restart()
    assert rate(fit, 0.9, x=2).value == about(0.9)


def test_light_observations_are_averaged_until_they_weigh_two_scans():
    fit = Fit()
    values = [rate(fit, value, kind=Sonar, weight=0.5, has_recent_scan=False).value for value in (0.9, 0.3, 0, 0, 0.7)]
    assert values == about([0.9, 0.6, 0.4, 0.3, 0.4])


@pytest.mark.parametrize(
    ("options", "rated"),
    [
        ({"x": 0.29, "path_m": 5.29}, False),
        ({"x": 0.31}, True),
        ({"path_m": 5.31}, True),
        ({"parked": True}, True),
        ({"kidnap_probability": 0.5}, True),
        ({"source": "rear"}, True),
        ({"x": 1, "kind": Sonar}, False),
    ],
)
def test_a_moving_laser_is_rated_every_30_cm_and_other_sensors_only_without_it(options, rated):
    assert rate(rate(Fit(), 1.0, path_m=5.0), 0.0, **{"path_m": 5.0, **options}).value == (0.5 if rated else 1)


@pytest.mark.parametrize(
    ("lowest", "value", "path_m", "recovered"),
    [
        (0.1, 0.61, 0.0, True),
        (0.1, 0.59, 0.0, False),
        (-0.5, 0.49, 0.0, False),
        (0.1, 0.71, 0.3, True),
        (0.1, 0.69, 0.3, False),
    ],
)
def test_a_recovery_is_a_rise_of_the_fit_by_a_half_and_by_a_third_for_each_metre(lowest, value, path_m, recovered):
    fit = rate(rate(Fit(), lowest), 0.4, parked=True)
    assert not fit.take_recovery()
    assert rate(fit, value, path_m=path_m, parked=True).take_recovery() is recovered
    assert not fit.take_recovery()


@pytest.mark.parametrize(("x", "recovered"), [(0.09, False), (0.11, True)])
def test_a_second_recovery_needs_another_pose(x, recovered):
    fit = rate(rate(Fit(), 0.1), 0.9, parked=True)
    assert fit.take_recovery()
    assert rate(rate(fit, 0.1, parked=True), 0.9, x=x, parked=True).take_recovery() is recovered


def test_after_a_reset_the_next_scan_is_rated():
    fit = rate(Fit(), 1.0)
    fit.reset()
    assert rate(fit, 0.0).ratings.fit == 0


def test_the_long_term_fit_begins_as_if_two_metres_had_not_fitted():
    fit = rate(rate(Fit(), 0.9, path_m=10.0), 0.9, path_m=13.0)  # 0.9 × 3 / 5 = 0.54, and 0.54⁴ = 0.0850306
    assert fit.scan_reliability(0.2) == about(0.268024)
    fit.reset()
    assert rate(fit, 0.9, path_m=20.0).scan_reliability(0) == 0


def test_the_long_term_fit_is_averaged_over_15_m():
    fit = rate(rate(Fit(), 1.0), 0.0, path_m=100.0)
    assert fit.scan_reliability(0) == 1
    assert rate(fit, 0.0, path_m=103.0).scan_reliability(0) == about(0.6561)  # 1 + 3 / 15 (0.5 - 1) = 0.9


def test_a_negative_fit_proves_nothing():
    fit = rate(rate(Fit(), -0.9), -0.9, path_m=100.0)
    assert fit.scan_reliability(0.2) == 0.2
