"""A large correction is published in steps of 0.15 m."""

import numpy as np
import pytest

from mcl_localizer.core.tracking.rate_limiter import CorrectionRateLimiter
from support.stubs import about, place, pose


def limiter_after(variance):
    (limiter := CorrectionRateLimiter()).apply(place(variance=variance), pose())
    return limiter


def test_the_lag_shrinks_by_15_cm_a_keyframe_and_is_stated_as_covariance():
    limiter, corrected = limiter_after(0.04), place(1.24, 0.32, 0.1)
    first = limiter.apply(corrected, pose(1))  # 0.4 m along (0.6, 0.8).
    assert first.pose == about((1.09, 0.12, 0.1))
    assert first.covariance == about(np.outer((0.15, 0.2, 0), (0.15, 0.2, 0)))
    assert limiter.apply(corrected, corrected.pose).pose == about((1.18, 0.24, 0.1)) and limiter.is_active
    assert limiter.apply(corrected, corrected.pose) is corrected and not limiter.is_active


@pytest.mark.parametrize(
    ("variance", "correction", "published"),
    [(0.04, 0.14, 0.14), (0.04, 0.16, 0.15), (0.04, 0.59, 0.15), (0.04, 0.61, 0.61), (1, 0.99, 0.15), (1, 1.01, 1.01)],
)
def test_a_correction_beyond_three_deviations_or_a_metre_is_published_at_once(variance, correction, published):
    assert limiter_after(variance).apply(place(correction), pose()).pose[0] == about(published)


def test_the_first_correction_is_published_at_once():
    assert CorrectionRateLimiter().apply(place(0.5, variance=1.0), pose()).pose[0] == 0.5
