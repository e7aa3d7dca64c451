"""When the filter is spread over the map, and with what prior."""

from types import SimpleNamespace

import numpy as np
import pytest

from mcl_localizer.core.posterior.reinitializer import GlobalReinitializer
from support.stubs import Sonar, about, place, reading, variances

PROPOSING = reading(Sonar(propose=lambda observation, rng: np.array([(0.5, 0, 0), (0, 0, 1.5), (30, 0, 0)])))


def is_due(reinitializer, on_map=0.4, probability=0.1, bound=0.0, may_jump=True, evidence=1.0, **fields):
    reinitializer.area = "the map"
    summary = SimpleNamespace(probability=probability, on_map_probability=on_map)
    weights = {"total_log_weight": 2.0, "log_place_count": 5.0, "unseen_log_weight_bound": bound}
    posterior = SimpleNamespace(summary=summary, **weights, **{"history": [1], "search_requested": False, **fields})
    return reinitializer.area_if_due(reading(Sonar(evidence=lambda _: evidence)), posterior, may_jump) == "the map"


@pytest.mark.parametrize(
    ("inputs", "due"),
    [
        ({"on_map": 0.49}, True),
        ({"on_map": 0.51}, False),
        ({"may_jump": False}, False),
        ({"history": []}, False),
        ({"evidence": 0.0}, False),
        ({"on_map": 1.0, "may_jump": False, "search_requested": True}, True),
    ],
)
def test_a_spread_is_due_on_request_or_once_the_robot_is_probably_elsewhere(inputs, due):
    assert is_due(GlobalReinitializer(None), **inputs) == due


@pytest.mark.parametrize(
    ("inputs", "due"),
    [({"bound": 16.9}, False), ({"bound": 17.1}, True), ({"probability": 0.89}, False), ({"probability": 0.91}, True)],
)
def test_a_second_spread_needs_the_first_to_have_failed_or_succeeded(inputs, due):
    assert is_due(reinitializer := GlobalReinitializer(None))
    assert is_due(reinitializer, **inputs) == due  # It fails at 2 + 3 × 5.


@pytest.mark.parametrize(("probability", "shares"), [(0.5, (0.35, 0.15)), (0.0, (0.07, 0.03)), (1.0, (0.693, 0.297))])
def test_the_pose_keeps_its_probability_and_part_of_that_at_any_heading(probability, shares):
    near, turned = GlobalReinitializer(None).prior(PROPOSING, place(variance=0.01), probability)
    assert (near.share, turned.share) == about(shares)
    assert near.covariance == about(variances(0.17, 0.0625)) and turned.covariance == about(variances(0.5, 9))


def test_proposals_share_four_fifths_of_the_rest_and_near_ones_get_more():
    reinitializer = GlobalReinitializer(np.random.default_rng(0))
    assert [each.share for each in reinitializer.prior(PROPOSING, None, 0.5)] == about([0.8 / 3] * 3)
    _, _, *proposed = reinitializer.prior(PROPOSING, place(), 0.5)
    # 1 + 300 exp(-0.25) = 234.6402, 1 + 300 exp(-2.25) = 32.61977, and 1. Their sum is 268.26.
    assert [each.share * 268.26 / 0.4 for each in proposed] == about([234.6402, 32.61977, 1])
    assert proposed[0].covariance == about(variances(0.0009, 0.000225))
    assert reinitializer.prior(reading(Sonar()), None, 0.5) == []
