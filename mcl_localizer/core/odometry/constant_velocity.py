"""Predicts a step from the ones before it, where the wheels give none."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.base.thresholds import MIN_GAP_S
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import ZERO_STEP, Step
from mcl_localizer.kernels.jit import kernel

_MAX_ACCELERATION = 2.5  # m/s² and rad/s². Chosen.
_MEAN_WINDOW_S = 1.5  # Time constant of the mean step. Chosen.
_MIN_INTERVAL_S = 1e-3  # Chosen: a sensor's clock may stand.
_FIRST_STEP_NOISE = gaussian.isotropic(0.4, 0.05)  # Without wheel odometry the first step is unknown, not zero. Chosen.
_UNKNOWN_STEP = Step(ZERO_STEP.move, gaussian.isotropic(0.2, 0.2))  # At a gap or a reset of the clock. Chosen.


class ConstantVelocity:
    """Along a direction that no scan measures, the step reverts to its recent mean. Else one error would last."""

    def __init__(self) -> None:
        self.last = Step(ZERO_STEP.move, _FIRST_STEP_NOISE)
        self.period_s = 0.1  # Averaged, since stamps jitter.
        self._last_seconds = self.period_s
        self._mean = np.zeros(3)  # Of the steps, weighted by how well each was measured.
        self._weights = np.zeros(3)

    @property
    def _sigma(self) -> float:
        """Metres or radians by which a step may differ from the one before."""
        return 0.01 + _MAX_ACCELERATION * self.period_s**2

    def advance(self, seconds: float) -> None:
        """Take the time since the reading before."""
        self.period_s += 0.1 * (min(seconds, 1.0) - self.period_s)
        if seconds >= MIN_GAP_S:
            self._weights[:] = 0

    def predict(self, seconds: float, velocity: Array | None = None) -> Step:
        """Return the next step. A `velocity` by the wheels, in m/s and rad/s, takes the place of the mean."""
        noise = gaussian.isotropic(self._sigma, self._sigma)
        last = self.last if seconds < MIN_GAP_S else _UNKNOWN_STEP
        if velocity is not None:
            ratio = seconds / max(self._last_seconds, _MIN_INTERVAL_S)  # Several sensors' readings come unevenly.
            move = _reverted(last.move * ratio, last.noise * ratio**2, self._sigma, velocity * seconds, np.ones(3))
            return Step(move, noise)
        return Step(_reverted(*last, self._sigma, self._mean, self._weights), last.noise + noise)

    def update(self, step: Step, seconds: float) -> None:
        self.last, self._last_seconds = step if seconds < MIN_GAP_S else _UNKNOWN_STEP, seconds
        _average(*self.last, self._sigma, _MEAN_WINDOW_S / (_MEAN_WINDOW_S + self.period_s), self._mean, self._weights)

    def extend(self, step: Step, is_whole: bool) -> None:
        """Add a step that shares the last one's stamp. A scan's `is_whole`: it has measured both anew."""
        self.last = Step(self.last.then(step).move, step.noise if is_whole else self.last.noise)

    def forget(self) -> None:
        """Note that an unknown time has passed, so the last step predicts little of the next."""
        self.last = Step(self.last.move, _UNKNOWN_STEP.noise)


@kernel
def _average(move: Array, noise: Array, sigma: float, decay: float, mean: Array, weights: Array) -> None:
    for i in range(3):
        weight = (sigma**2 / (sigma**2 + noise[i, i])) ** 2
        weights[i] = (1 + (decay - 1) * weight) * weights[i] + weight
        mean[i] += weight / weights[i] * (move[i] - mean[i])


@kernel
def _reverted(move: Array, noise: Array, sigma: float, mean: Array, weights: Array) -> Array:
    reverted = np.empty(3)
    for i in range(3):
        unmeasured = noise[i, i] / (sigma**2 + noise[i, i]) * min(weights[i], 1.0)
        reverted[i] = move[i] + unmeasured * (mean[i] - move[i])
    return reverted
