"""Predicts a step from the ones before it, where the wheels give none."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.base.thresholds import MIN_GAP_S
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import ZERO_STEP, Step
from mcl_localizer.kernels.jit import inline, kernel

_MAX_ACCELERATION = 2.5  # m/s² and rad/s². Chosen.
_MEAN_WINDOW_S = 1.5  # Time constant of the mean velocity. Chosen.
_MIN_INTERVAL_S = 1e-3  # Chosen: a sensor's clock may stand.
_MIN_INTERVAL_SHARE = 0.2  # Of the period. A shorter step says too little of the velocity. Chosen.
_REGRESSION_PRIOR = 0.05**2  # m², for steps that follow their stamps. Chosen.
_REGRESSION_DECAY = 0.99  # At each step. Chosen.
_FIRST_STEP_NOISE = gaussian.isotropic(0.4, 0.05)  # Without wheel odometry the first step is unknown, not zero. Chosen.
_UNKNOWN_STEP = Step(ZERO_STEP.move, gaussian.isotropic(0.2, 0.2))  # At a gap or a reset of the clock. Chosen.


class ConstantVelocity:
    """Along a direction that no scan measures, the velocity reverts to its recent mean. Else one error would last.

    An uneven interval may be a dropped scan, or only jitter in the stamps. A regression of the steps on the intervals
    says how much of it is real.
    """

    def __init__(self) -> None:
        self.last = Step(ZERO_STEP.move, _FIRST_STEP_NOISE)
        self.period_s = 0.1  # Averaged, since stamps jitter.
        self._last_interval_s = self.period_s
        self._mean = np.zeros(3)  # m/s and rad/s, weighted by how well each step was measured.
        self._weights_s = np.zeros(3)
        self._regression = np.zeros(2)  # The sums of xy and x².

    def _sigma(self, interval_s: float) -> float:
        """Return the metres or radians by which a step may differ from the one before."""
        return 0.01 + _MAX_ACCELERATION * self.period_s * max(interval_s, self.period_s)

    def _interval(self, seconds: float) -> float:
        """Return the seconds that have likely passed, given those between the stamps."""
        xy, xx = self._regression.tolist()
        slope = min(max((xy + _REGRESSION_PRIOR) / (xx + _REGRESSION_PRIOR), 0.0), 1.0) * (seconds < MIN_GAP_S)
        interval_s = self.period_s + slope * (seconds - self.period_s)
        return max(interval_s, _MIN_INTERVAL_SHARE * self.period_s, _MIN_INTERVAL_S)

    def advance(self, seconds: float) -> None:
        """Take the time since the reading before."""
        self.period_s += 0.1 * (min(seconds, 1.0) - self.period_s)
        if seconds >= MIN_GAP_S:
            self._weights_s[:] = 0

    def predict(self, seconds: float, velocity: Array | None = None) -> Step:
        """Return the next step. A `velocity` by the wheels, in m/s and rad/s, takes the place of the mean."""
        sigma = self._sigma(interval_s := self._interval(seconds))
        ratio, noise = interval_s / self._last_interval_s, gaussian.isotropic(sigma, sigma)
        last = Step(self.last.move * ratio, self.last.noise * ratio**2) if seconds < MIN_GAP_S else _UNKNOWN_STEP
        if velocity is not None:
            return Step(_reverted(*last, sigma, velocity * interval_s, np.ones(3)), noise)
        return Step(_reverted(*last, sigma, self._mean * interval_s, self._weights_s / interval_s), last.noise + noise)

    def update(self, step: Step, seconds: float) -> None:
        self.last = step if seconds < MIN_GAP_S else _UNKNOWN_STEP
        sigma, period_s = self._sigma(self.period_s), max(self.period_s, _MIN_INTERVAL_S)
        if seconds < MIN_GAP_S:
            _regress(*step, sigma, self._mean * period_s, seconds / period_s, self._regression)
        self._last_interval_s = self._interval(seconds)
        _average(*self.last, sigma, self._mean, self._last_interval_s, self._weights_s)

    def extend(self, step: Step, is_whole: bool) -> None:
        """Add a step that shares the last one's stamp. A scan's `is_whole`: it has measured both anew."""
        self.last = Step(self.last.then(step).move, step.noise if is_whole else self.last.noise)

    def forget(self) -> None:
        """Note that an unknown time has passed, so the last step predicts little of the next."""
        self.last = Step(self.last.move, _UNKNOWN_STEP.noise)


@inline
def _weight(variance: float, sigma: float) -> float:
    """From 1 for a step that was measured, to 0 for one that was guessed."""
    return (sigma**2 / (sigma**2 + variance)) ** 2


@kernel
def _regress(move: Array, noise: Array, sigma: float, mean: Array, periods: float, sums: Array) -> None:
    """x is the move that the interval's deviation from one period would add, and y is the move that was added."""
    sums[0], sums[1] = _REGRESSION_DECAY * sums[0], _REGRESSION_DECAY * sums[1]
    for i in range(3):
        x, y, weight = mean[i] * (periods - 1), move[i] - mean[i], _weight(noise[i, i], sigma)
        sums[0], sums[1] = sums[0] + weight * x * y, sums[1] + weight * x * x


@kernel
def _average(move: Array, noise: Array, sigma: float, mean: Array, seconds: float, weights_s: Array) -> None:
    for i in range(3):
        weight = _weight(noise[i, i], sigma)
        weights_s[i] = weights_s[i] * (1 - weight * seconds / (_MEAN_WINDOW_S + seconds)) + weight * seconds
        mean[i] += weight * (move[i] - mean[i] * seconds) / weights_s[i]


@kernel
def _reverted(move: Array, noise: Array, sigma: float, mean: Array, weights: Array) -> Array:
    reverted = np.empty(3)
    for i in range(3):
        unmeasured = noise[i, i] / (sigma**2 + noise[i, i]) * min(weights[i], 1.0)
        reverted[i] = move[i] + unmeasured * (mean[i] - move[i])
    return reverted
