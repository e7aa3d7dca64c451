"""Places that are found late, weighed by the stored keyframes. One agreeing reading multiplies a weight by 1.43."""

import math

import numpy as np
import pytest

from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.posterior.trace_back import trace_back
from support.stubs import Laser, Sonar, Tag, about, hypotheses, keyframe, pose, reading, record, variances


def shifting(kind, metres):
    """A sensor that moves each pose along x."""
    return kind(agreement=lambda poses, covariances, _: (poses + (metres, 0, 0), covariances, np.ones(len(poses))))


def test_a_place_gets_the_weight_that_it_would_have_had():
    history = [record(keyframe(1.0, 1), math.log(2)), record(keyframe(None, 5)), record(keyframe(0.0, 1), -9.0)]
    # With r = 1 - exp(-0.01): 2 ((1 - r) 0.4435 + r × 1.43 × 0.355)
    assert np.exp(trace_back(hypotheses([0]), reading(), history).log_weights) == about([0.888277])


def test_each_keyframe_is_rated_where_the_place_then_was_with_the_noise_since():
    calls = []

    def agreement(poses, covariances, observation):
        calls.append((poses[0, 0], covariances[0, 0, 0]))
        return poses, covariances, np.ones(1)

    frames = [keyframe(sensor=Laser(agreement=agreement), x=x, noise=variances(0.01 * -x)) for x in (-3, -1)]
    trace_back(hypotheses([10]), reading(), [record(frame) for frame in frames])
    assert np.array(calls) == about([(9, 0), (7, 0.01)])


def test_the_entry_weight_near_the_pose_falls_by_1_2_for_each_deviation():
    near = Estimate(pose(1), variances(3.0, 1.0), 2.0)
    found = trace_back(hypotheses([1, 4, 50]), reading(), [record(keyframe(), -7.0, near)])
    assert found.log_weights == about([2, 0.8, -7])  # 2 + 1.2 (1 - √(1 + 9 / 3))


@pytest.mark.parametrize(
    ("agreements", "traced"),
    [
        ((1.0, 0.7), [True, True]),  # Scores of 10 (a - 0.6) / 0.4: 10 and 2.5.
        ((1.0, 0.66), [True, False]),  # 1.5 is over 8 behind.
        ((0.46, 0.42), [True, False]),  # -3.5, and -4.5, which is under -4.
        ((0.42, 0.42), [False, False]),
    ],
)
def test_tracing_stops_where_a_place_falls_behind(agreements, traced):
    history = [record(keyframe(), 100.0), record(keyframe(lambda x: agreements[int(x > 5)], 10))]
    assert (trace_back(hypotheses([0, 9]), reading(), history).log_weights > 50).tolist() == traced


@pytest.mark.parametrize(("kind", "x"), [(Laser, 3.0), (Sonar, 0.0)])
def test_a_scan_refines_the_places_three_times_and_equal_ones_merge(kind, x):
    assert trace_back(hypotheses([0, 0]), reading(shifting(kind, 1.0)), []).poses.tolist() == [[x, 0, 0]]


@pytest.mark.parametrize(("kind", "shift", "x"), [(Laser, 0.29, 5), (Laser, 0.31, 5.31), (Tag, 0.1, 5.1)])
def test_a_place_follows_the_last_tag_or_the_newest_keyframe_if_that_moves_it_far(kind, shift, x):
    history = [
        record(keyframe(sensor=shifting(Laser, 2.0), x=-2)),
        record(keyframe(sensor=shifting(kind, shift), x=-1)),
    ]
    assert trace_back(hypotheses([5]), reading(), history).poses == about([(x, 0, 0)])
