"""The Kalman covariance beside the cloud, with the wheels' scale as a consider parameter."""

import math

import numpy as np
import pytest

from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.tracking.drift import DriftBound, _predict, _shrink
from support.stubs import Laser, about, motion, place, pose, reading, step, variances

HALVING = reading(Laser(refine=lambda prior, *_: Estimate(prior.pose, prior.covariance / 2)))


@pytest.mark.parametrize(
    ("scan_variance", "along", "across"),
    [
        (0.01, 0.2, 0.04),  # 4 × 0.01 + (4 × 0.1)²
        (0.04, 0.2, 0.04),  # The wheels are the better odometry.
        (0.005, 0.03, 0.02),  # 4 × 0.005 + (4 × 0.1 × 0.5²)²
    ],
)
def test_the_scale_s_error_grows_with_the_distance_as_far_as_the_wheels_are_relied_on(scan_variance, along, across):
    bound = DriftBound(variances())
    for x in range(4):
        bound.move(pose(x), motion(step(1, variance=0.01), step(1, variance=scan_variance)), 0.1)
    assert bound.covariance == about(np.diag([along, across, 0]))


def test_the_scale_s_error_lies_along_the_step_in_the_map_s_frame():
    bound = DriftBound(variances())
    bound.move(pose(yaw=math.atan2(3, 4)), motion(step(2, 1, variance=0.01)), 0.1)  # The step is (1, 2) on the map.
    assert bound.covariance[:2, :2] == about([(0.02, 0.02), (0.02, 0.05)])


def test_an_error_in_heading_turns_the_effect():
    covariance, effect, noise = variances(0, 0.01), pose(yaw=0.1), variances(0.01)
    _predict(covariance, effect, pose(), pose(2, 3), noise, noise, 0.1)
    assert effect == about([-0.1, 0.5, 0.1])  # (-0.3, 0.2, 0.1) + 0.1 (2, 3, 0)
    assert covariance == about([(0.02, -0.05, -0.01), (-0.05, 0.26, 0.05), (-0.01, 0.05, 0.01)])  # Q + g gᵀ


def test_a_scan_multiplies_the_effect_by_the_posterior_over_the_prior():
    effect = pose(1, 4, 12)
    _shrink(effect, np.diag([1.0, 2, 4]), np.array([(0.5, 0.1, 0.2), (0.1, 0.6, 0.3), (0.2, 0.3, 0.7)]))
    assert effect == about([1.3, 2.2, 2.9])  # The posterior times (1, 2, 3).


def test_after_a_scan_the_error_grows_from_what_is_left():
    bound, ahead = DriftBound(variances()), motion(step(2, variance=0.01))
    bound.move(pose(), ahead, 0.1)
    bound.correct(pose(2), HALVING, 0.0)
    bound.move(pose(2), ahead, 0.1)
    assert bound.covariance[0, 0] == about(0.115)  # 0.05 / 2 + 0.01 + 0.3² - 0.1²


@pytest.mark.parametrize(
    ("metres", "growth", "variance"), [(0.24, 0, 0.5), (0.26, 0, 0.25), (0, 0.009, 0.509), (0, 0.011, 0.2555)]
)
def test_a_second_scan_counts_only_after_25_cm_of_motion_or_10_cm_of_drift(metres, growth, variance):
    (bound := DriftBound(variances(1.0))).correct(pose(), HALVING, 0.0)
    bound.move(pose(), motion(step(variance=growth)), 0.0)
    bound.correct(pose(metres), HALVING, 0.0)
    assert bound.covariance[0, 0] == about(variance)


def test_an_estimate_is_widened_to_within_5_cm_of_the_bound_along_its_widest_direction():
    bound = DriftBound(np.outer((0.8, 0.6, 0), (0.8, 0.6, 0)))
    narrow = Estimate(pose(1), np.array([(0.1, 0.05, 0), (0.05, 0.2, 0), (0, 0, 0.3)]), 0.5)
    # Its own variance along (0.8, 0.6) is 0.184, which leaves 1 - 0.184 - 0.0025 = 0.8135 to add.
    widened = bound.applied_to(narrow)
    assert widened.covariance == about([(0.62064, 0.44048, 0), (0.44048, 0.49286, 0), (0, 0, 0.3)])
    assert widened.share == 0.5 and narrow.covariance[0, 0] == 0.1
    assert bound.applied_to(place(variance=2.0)).covariance == about(variances(2.0))
