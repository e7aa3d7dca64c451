"""Spreads a large correction over a few keyframes, so that the end of a corridor does not jolt the controller."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array

_MAX_STEP_M = 0.15  # Of correction at one keyframe. Chosen: 1.5 m/s, since keyframes come at up to 10 Hz meanwhile.
_MAX_LAG_M = 1.0  # A larger correction is published at once. Chosen.


class CorrectionRateLimiter:
    def __init__(self) -> None:
        self._lag: Array | None = None  # The part of the correction that is not published yet.
        self._last_variance = 0.0  # m², of the position at the keyframe before.

    @property
    def is_active(self) -> bool:
        return self._lag is not None

    def apply(self, estimate: Estimate, predicted: Array) -> Estimate:
        """`predicted` is the pose by dead reckoning. A correction beyond three deviations undoes a slip, at once."""
        limit, self._last_variance = 9 * self._last_variance, gaussian.max_position_variance(estimate.covariance)
        if self._lag is None and not _MAX_STEP_M**2 < gaussian.pose_distance(estimate.pose, predicted) ** 2 < limit:
            return estimate
        lag = (estimate.pose - predicted) * (1, 1, 0) + (0 if self._lag is None else self._lag)
        length = gaussian.step_size(lag)
        self._lag = lag * (1 - _MAX_STEP_M / length) if _MAX_STEP_M < length < _MAX_LAG_M else None
        if self._lag is None:
            return estimate
        return Estimate(estimate.pose - self._lag, estimate.covariance + np.outer(self._lag, self._lag))
