"""Merging, pruning, moving and weighing hypotheses. test_emission.py has the likelihood ratios."""

import math

import numpy as np
import pytest

from mcl_localizer.core.posterior.hypotheses import PoseHypotheses
from mcl_localizer.core.sensors.base import Alignment
from support.stubs import Laser, Tag, about, hypotheses, keyframe, pose, reading, record, variances


def test_a_place_that_a_search_returns_has_no_weight_and_the_search_grid_s_covariance():
    found = PoseHypotheses.of(pose(), np.zeros((1, 3)))
    assert found.log_weights[0] == -math.inf and found.covariances[0] == about(variances(0.0484, 0.0016))


def test_publishing_moves_a_row_to_the_front_with_all_that_belongs_to_it():
    places = hypotheses([0, 5, 9], [1, 2, 3])
    places.validities["laser"] = np.eye(4)[:3]
    moved = places.with_published(2)
    assert moved.poses[:, 0].tolist() == [9, 0, 5] and moved.log_weights.tolist() == [3, 1, 2]
    assert moved.validities["laser"].argmax(axis=1).tolist() == [2, 0, 1]
    assert moved.only_published().poses.tolist() == [[9, 0, 0]]


def test_pruning_keeps_the_published_place_and_sorts_those_near_the_best():
    assert hypotheses([0, 1, 2, 3, 4], [-50, 3, 1, 12, 7]).pruned(10.0).poses[:, 0].tolist() == [0, 3, 4, 1]


@pytest.mark.parametrize(
    ("other", "log_weights"),
    [
        ((1.06, 2.06, 1.05), [5, 2]),  # Within 0.1 m and 0.06 rad of the published place.
        ((1.08, 2.08, 1), [1, 2, 5]),
        ((1, 2, 1.07), [1, 2, 5]),
        ((9.2, 3.2, -3.02), [1, 5]),  # Within 0.3 m and 0.18 rad of another, across the wrap.
        ((9.22, 3.22, 3.1), [1, 2, 5]),
        ((9, 3, 2.9), [1, 2, 5]),
    ],
)
def test_merged_places_have_the_first_pose_and_the_largest_weight(other, log_weights):
    merged = hypotheses([(1, 2, 1), (9, 3, 3.1), other], [1, 2, 5]).merged()
    assert merged.log_weights.tolist() == log_weights and merged.poses[:2, 0].tolist() == [1, 9]


def test_at_most_300_places_are_kept():
    assert len(hypotheses(range(302)).merged()) == 300


def test_only_places_beyond_two_metres_and_three_deviations_or_one_radian_are_limited():
    places = hypotheses([0, 3.4, 3.6, (0, 0, 0.9), (0, 0, 1.1), 20], [2, 9, 9, 9, 9, -7], variance=0.25)
    places.limit_distant(-5.0)
    assert places.log_weights.tolist() == [2, 9, -3, 9, -3, -7]


def test_joined_places_without_a_validity_get_the_prior():
    first, second = hypotheses([0], [1]), hypotheses([5], [2])
    second.validities["laser"] = np.eye(4)[:1]
    joined = first.joined(second)
    assert joined.log_weights.tolist() == [1, 2]
    assert joined.validities["laser"] == about([(0.1, 0.2, 0.3, 0.4), (1, 0, 0, 0)])


def test_each_place_takes_the_odometry_s_step_in_its_own_frame():
    places = hypotheses([0, (5, 0, math.pi / 2)])
    places.move_to(pose(1))
    places.move_to(pose(3), np.diag([0.04, 0.01, 0.0]))
    assert places.poses[:, :2] == about([(3, 0), (5, 3)]) and places.covariances[:, 0, 0] == about([0.04, 0.01])


def test_refining_takes_the_sensor_s_poses():
    places, sensor = hypotheses([1]), Laser(agreement=lambda poses, covariances, _: (2 * poses, covariances + 1, [0.7]))
    assert places.refine(keyframe(None)) is None
    assert places.refine(keyframe(sensor=sensor)) == [0.7] and places.poses[0, 0] == 2 and places.covariances.min() == 1


@pytest.mark.parametrize(("has_recent_scan", "weights"), [(True, [1.43, 0.358036]), (False, [1.43, 1.43])])
def test_a_tag_counts_only_where_the_scans_fit(has_recent_scan, weights):
    places = hypotheses([0, 9], [0, 0])
    places.validities[Laser, False] = np.eye(4)[[3, 0]]
    tag = keyframe(readings=1, sensor=Tag(), has_recent_scan=has_recent_scan)
    places.weigh(record(tag), np.ones(2))
    # The second agreement is 0, and 0.01 with the tie: 0.1 + 0.130835 + 0.106491 + 0.020710.
    assert np.exp(places.log_weights) == about(weights)


def test_a_scan_counts_in_full_where_earlier_ones_did_not_fit():
    places = hypotheses([0], [0])
    places.validities[Laser, False] = np.eye(4)[:1]
    places.weigh(record(keyframe(readings=1)), np.ones(1), np.log([2.0]))
    assert np.exp(places.log_weights) == about([2 * 1.43])


def test_a_misfit_is_a_rival_whose_observed_and_mapped_beams_fit_poorly():
    places = hypotheses([0, 5, 10, 15, 20])
    fit, unmapped = np.array([0.0, 0.61, 0.59, 0.1, 0.0]), np.array([0.0, 0.0, 0.0, 0.51, 0.0])
    sensor = Laser(
        align=lambda poses, covariances, _: Alignment(poses, covariances, fit, np.zeros(5), unmapped),
        observed_shares=lambda *_: np.array([1, 1, 1, 1, 0.39]),
    )
    assert places.without_misfits(reading(sensor), 0.6).poses[:, 0].tolist() == [0, 5, 15, 20]
