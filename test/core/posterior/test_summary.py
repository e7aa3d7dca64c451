"""The posterior's summary, from given probabilities. The first hypothesis is the published one."""

import numpy as np
import pytest

from mcl_localizer.core.posterior.hypotheses import PoseHypotheses
from mcl_localizer.core.posterior.summary import PosteriorSummary, summarize
from support.stubs import about, hypotheses, pose


def summary(poses, probabilities, readings=0.0, tolerance=0.5):
    shares = np.array(probabilities)
    return summarize(hypotheses(poses, np.log(shares)), shares, shares.sum(), readings, True, tolerance)


def test_without_hypotheses_nothing_is_probable():
    empty = PoseHypotheses.of(pose(), np.empty((0, 3)))
    assert summarize(empty, np.empty(0), 0.0, 0.0, True, 0.5) == (0, 0, 0, 0, None, False, False)


@pytest.mark.parametrize(("tolerance", "probability"), [(0.1, 0.6), (0.5, 0.6), (0.7, 0.7), (3.0, 0.75)])
def test_the_probability_sums_the_places_within_the_tolerance_that_face_the_same_way(tolerance, probability):
    poses = [0, (0.3, 0.3, -0.4), (0.4, 0.4), 1.1, (0, 0, 0.6)]
    result = summary(poses, [0.4, 0.2, 0.1, 0.05, 0.15], tolerance=tolerance)
    # The debiased probability always reaches 1 m.
    assert result[:4] == about((5, probability, 0.7, 0.9)) and result.is_starting


@pytest.mark.parametrize(
    ("readings", "probability"),
    [
        (10, 0.9),
        (30, 0.9),
        (120, 0.203759),  # exp(0.65 √30) = 35.1698, and 9 / (9 + 35.1698)
        (1000, 0.00301008),  # exp(8) = 2980.96
    ],
)
def test_the_selection_bias_grows_with_the_root_of_the_readings(readings, probability):
    assert summary([0], [0.9], readings).debiased_probability == about(probability)


@pytest.mark.parametrize(
    ("other", "probability", "distance"),
    [((3, 4, 0.4), 0.28, 5.0), ((0.3, 0.4, 0.75), 0.28, 0.75), ((3, 4, 0), 0.27, None)],  # e = 2.718
)
def test_a_better_place_is_e_times_as_likely(other, probability, distance):
    better = summary([0, 20, other], [0.1, 0.1, probability]).better
    assert better is None if distance is None else (better.row, *better.pose, better.distance) == (2, *other, distance)


@pytest.mark.parametrize(
    ("poses", "probabilities", "readings", "outweighed"),
    [
        ([0, 9], [0.005, 0.6], 0, True),
        ([0, 9], [0.001, 0.4], 0, False),  # Off the map is likelier.
        ([0, 9], [0.008, 0.6], 0, False),  # 75 to 1
        ([0, 9], [0.005, 0.6], 120, False),  # 120 to 35
        ([0, 9, 9.9], [0.005, 0.3, 0.3], 0, True),
        ([0, 9, 10.1], [0.005, 0.6, 0.3], 0, False),
        ([0, 0.8], [0.02, 0.98], 0, False),  # The pose keeps over 1 %.
    ],
)
def test_the_pose_is_outweighed_by_one_place_at_99_to_1(poses, probabilities, readings, outweighed):
    assert summary(poses, probabilities, readings).is_outweighed == outweighed


@pytest.mark.parametrize(
    ("on_map", "outweighed", "expected"), [(0.8, False, True), (0.6, False, False), (1, True, False)]
)
def test_several_places_are_likely_if_the_others_hold_half_and_none_wins(on_map, outweighed, expected):
    assert PosteriorSummary(3, 0.2, 0.2, on_map, None, outweighed).is_multimodal == expected
