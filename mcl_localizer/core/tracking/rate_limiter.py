"""Spreads a large correction over a few scans, so that the end of a corridor does not jolt the controller."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array

_STEP = 0.15  # Metres for each scan.


class CorrectionRateLimiter:
    def __init__(self) -> None:
        self._lag: Array | None = None
        self._widest = 0.0  # The variance that the last scan left.

    def apply(self, estimate: Estimate, expected: Array) -> Estimate:
        """`expected` is the pose by dead reckoning. A correction that the covariance gave no warning of is a slip."""
        warned, self._widest = 9 * self._widest, gaussian.max_position_variance(estimate.covariance)
        if self._lag is None and not _STEP**2 < gaussian.pose_distance(estimate.pose, expected) ** 2 < warned:
            return estimate
        lag = (estimate.pose - expected) * (1, 1, 0) + (0 if self._lag is None else self._lag)
        length = gaussian.step_size(lag)
        self._lag = lag * (1 - _STEP / length) if _STEP < length < 1 else None
        if self._lag is None:
            return estimate
        return Estimate(estimate.pose - self._lag, estimate.covariance + np.outer(self._lag, self._lag))
