"""The cumulative sum test for the ranges' scale, on a sensor whose agreement depends on that scale alone."""

import numpy as np
import pytest

from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.core.sensors.laser.scan import Scan, add_reflectors, scaled
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.core.tracking.range_scale import RangeScale

SCAN = Scan(np.array([[10.0, 0.0]]))


class Peaked(SensorModel):
    """The agreement falls by `slope` for each percent by which the range misses the right one."""

    def __init__(self, right_factor, slope):
        self.right_factor, self.slope, self.calls = right_factor, slope, 0

    def log_likelihood(self, poses, observation):
        return np.zeros(len(poses))

    def agreement(self, poses, covariances, observation):
        self.calls += 1
        assert np.sqrt(covariances[0].diagonal()) == pytest.approx([0.3, 0.3, 0.02])
        return poses, covariances, np.array([1 - self.slope * 100 * abs(observation.reach / 10 - self.right_factor)])


def drive(scale, sensor, metres, start=0):
    """Return the factor at every quarter of a metre."""
    factors = []
    for step in range(4 * start, 4 * (start + metres)):
        reading = scale.apply(Reading(None, sensor, SCAN))
        scale.learn(reading, np.zeros(3), step / 4)
        factors.append(reading.observation.reach / 10)
    return np.array(factors)


@pytest.mark.parametrize(
    ("right_factor", "slope", "metres"),
    [
        (0.96, 0.045, 2),  # 3 × (0.18 - 0.05) > 0.35
        (1.04, 0.04, 3),  # 4 × (0.16 - 0.05)
        (0.98, 0.5, 2),  # A gain counts for at most 0.2: 3 × 0.15.
        (1.02, 0.045, 8),  # 9 × (0.09 - 0.05)
    ],
)
def test_the_factor_ramps_to_the_right_one_once_the_sum_is_enough(right_factor, slope, metres):
    factors = drive(RangeScale((said := []).append), Peaked(right_factor, slope), 20)
    assert np.flatnonzero(factors != 1)[0] == 4 * metres + 1
    assert np.abs(np.diff(factors)).max() == pytest.approx(0.002) and factors[-1] == pytest.approx(right_factor)
    assert [it.code for it in said] == ["range_scale"] and f"by {right_factor:.2f}" in said[0].message


@pytest.mark.parametrize("sensor", [Peaked(1.0, 0.1), Peaked(0.96, 0.012)])
def test_without_a_clear_gain_the_scans_stay_as_they_are_and_are_tested_every_three_metres(sensor):
    assert (drive(scale := RangeScale(pytest.fail), sensor, 30) == 1).all() and sensor.calls == 10 * 5
    assert scale.apply(reading := Reading(None, sensor, SCAN)) is reading


def test_a_parked_robot_learns_nothing_more_from_the_same_view():
    scale, reading = RangeScale(pytest.fail), Reading(None, Peaked(0.96, 0.5), SCAN)
    for _ in range(50):
        scale.learn(reading, np.zeros(3), 7.0)
    assert scale.apply(reading) is reading and reading.sensor.calls == 5


@pytest.mark.parametrize(("right_factor", "limit"), [(0.7, 0.9), (1.3, 1.1)])
def test_the_factor_stays_within_a_tenth_and_ramps_back_after_a_reset(right_factor, limit):
    assert drive(scale := RangeScale(lambda _: None), Peaked(right_factor, 0.05), 60)[-1] == pytest.approx(limit)
    scale.reset()
    factors = drive(scale, Peaked(1.0, 0.05), 15, start=60)
    assert abs(factors[0] - limit) == pytest.approx(0.002) and factors[-1] == 1


@pytest.mark.parametrize("has_surfels", [False, True])
def test_a_scan_is_scaled_about_its_laser(has_surfels):
    scan = Scan(np.c_[np.full(41, 3.0), np.linspace(-1, 1, 41)], origin=(1.0, 0.5), max_range=5.0)
    add_reflectors(scan, np.array([[3.0, 1.5]]))
    assert not has_surfels or scan.surfels.size
    longer = scaled(scan, 1.5)
    assert longer.points[0] == pytest.approx([4.0, -1.75]) and longer.reflectors[0] == pytest.approx([4.0, 2.0])
    assert longer.surfels[0] == pytest.approx(4.0) and scan.surfels[0] == pytest.approx(3.0)
    assert longer.origin == scan.origin and longer.max_range == 7.5


def test_a_scan_whose_points_are_a_list_is_scaled_too():
    assert scaled(Scan([(2.0, 0.0), (0.0, 4.0)]), 0.5).points.tolist() == [[1.0, 0.0], [0.0, 2.0]]
