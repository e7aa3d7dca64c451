"""A lower bound on the pose's covariance, along directions that no scan constrains.

Resampling narrows a cloud even where nothing is measured. So a Kalman filter's covariance is kept beside it, in which
the wheels' scale error is a consider parameter: its effect grows with the distance, and not with the root of that.
"""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.base.thresholds import KEY_SCAN_DISTANCE, KEYFRAME_DISTANCE, UNMODELLED_ERROR
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import Motion
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.kernels.jit import kernel

_NEGLIGIBLE_VARIANCE = float(UNMODELLED_ERROR[0, 0])  # m², by which the bound may exceed the pose's covariance.


class DriftBound:
    def __init__(self, covariance: Array) -> None:
        self.covariance = covariance.copy()
        self._scale_effect = np.zeros(3)  # The pose's error, if the scale is off by one standard deviation.
        self._corrected_at: Estimate | None = None

    def move(self, pose: Array, motion: Motion, scale_sigma: float) -> None:
        """Take a step from this pose."""
        _predict(self.covariance, self._scale_effect, pose.copy(), *motion.wheels, motion.scans.noise, scale_sigma)

    def correct(self, pose: Array, reading: Reading, conflict: float) -> None:
        """Take a scan at this pose. It counts only if the robot may have moved since the last, or its errors would."""
        if (last := self._corrected_at) is not None:
            growth = gaussian.max_position_variance(self.covariance) - gaussian.max_position_variance(last.covariance)
            if gaussian.pose_distance(last.pose, pose) < KEY_SCAN_DISTANCE and growth < KEYFRAME_DISTANCE**2:
                return
        refined = reading.sensor.refine(Estimate(pose, self.covariance), reading.observation, conflict)
        _shrink(self._scale_effect, self.covariance, refined.covariance)
        self.covariance = refined.covariance.copy()
        self._corrected_at = Estimate(pose, refined.covariance)

    def applied_to(self, estimate: Estimate) -> Estimate:
        """Return the estimate, widened to the bound along the direction in which that is widest."""
        if gaussian.max_position_variance(self.covariance) < _NEGLIGIBLE_VARIANCE:
            return estimate
        _widen(covariance := estimate.covariance.copy(), self.covariance)
        return Estimate(estimate.pose, covariance, estimate.share)


@kernel
def _predict(
    covariance: Array, effect: Array, pose: Array, move: Array, wheel_noise: Array, scan_noise: Array, sigma: float
) -> None:
    """Use the better odometry's noise. The scale error counts as far as scan odometry had to rely on the wheels."""
    by_wheels, by_scans = gaussian.max_position_variance(wheel_noise), gaussian.max_position_variance(scan_noise)
    reliance = min(by_scans / (by_wheels + 1e-12), 1.0) ** 2
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    dx, dy = cos * move[0] - sin * move[1], sin * move[0] + cos * move[1]
    gaussian.advance(pose, covariance, move, scan_noise if by_scans < by_wheels else wheel_noise)
    old = effect[0] - dy * effect[2], effect[1] + dx * effect[2], effect[2]
    effect[0], effect[1] = old[0] + reliance * sigma * dx, old[1] + reliance * sigma * dy
    for i in range(3):
        for j in range(3):
            covariance[i, j] += effect[i] * effect[j] - old[i] * old[j]


@kernel
def _shrink(effect: Array, prior: Array, posterior: Array) -> None:
    """Multiply the effect by I - KH, which is posterior @ inverse(prior)."""
    information, weighted = np.empty((3, 3)), np.zeros(3)
    gaussian.invert_into(prior, information)
    for i in range(3):
        for j in range(3):
            weighted[i] += information[i, j] * effect[j]
    for i in range(3):
        effect[i] = posterior[i, 0] * weighted[0] + posterior[i, 1] * weighted[1] + posterior[i, 2] * weighted[2]


@kernel
def _widen(covariance: Array, bound: Array) -> None:
    angle = 0.5 * math.atan2(2 * bound[0, 1], bound[0, 0] - bound[1, 1])
    axis = math.cos(angle), math.sin(angle)
    own = covariance[0, 0] * axis[0] ** 2 + 2 * covariance[0, 1] * axis[0] * axis[1] + covariance[1, 1] * axis[1] ** 2
    excess = max(gaussian.max_position_variance(bound) - own - _NEGLIGIBLE_VARIANCE, 0.0)
    for i in range(2):
        for j in range(2):
            covariance[i, j] += excess * axis[i] * axis[j]
