"""The brightness straight overhead, against an image of the ceiling (Dellaert, Burgard, Fox and Thrun, 1999).

Only ratios between readings count, so neither the unit nor the overall brightness matters.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.base.settings import CeilingSettings
from mcl_localizer.core.maps.features import Ceiling
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import Alignment, SensorModel
from mcl_localizer.kernels.jit import kernel

_DARK = 0.1  # The share of the mean brightness below which differences are noise.
_SLACK = 0.15  # The share of a contrast that may be off, as when daylight adds to the lamps.
_BREAK = 5  # Deviations.
_FLOOR, _UNKNOWN = 0.04, 0.3  # Likelihoods of an outlier and of an unmapped place, where a perfect match has 1.
_INDEPENDENCE = 0.8
_SHIFTS = 0.1 * np.array([(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)])


class Trail(NamedTuple):
    """A reading and some before it, newest first, with the (n, 2) `places` of them in the robot's frame."""

    places: Array
    values: Array


class CeilingModel(SensorModel[Trail]):
    """Weighs the newest reading. The older ones give the scale between readings and image, at each pose."""

    chance, readings_per_patch = 0.3, 1.6

    def __init__(self, ceiling: Ceiling, settings: CeilingSettings | None = None) -> None:
        self._levels = np.ascontiguousarray(ceiling.levels, dtype=np.float32)
        x, y, yaw = ceiling.origin
        self._frame = np.array([x, y, yaw, 1 / ceiling.resolution])
        self._sigma = (settings or CeilingSettings()).ceiling_sigma

    def evidence(self, observation: Trail) -> float:
        return 0.15

    def log_likelihood(self, poses: Array, observation: Trail) -> Array:
        if len(observation.values) < 2:
            return np.zeros(len(poses))
        seen, mapped = self._compare(poses, observation)
        residuals = seen - mapped
        # The scale comes from the older readings, back to where it breaks, as it does when the lights are dimmed.
        total, count, unbroken = residuals[1].copy(), np.ones_like(residuals[1]), np.ones(len(poses), bool)
        for older in residuals[2:]:
            unbroken &= np.abs(older - total / count) < _BREAK * self._sigma
            total, count = total + np.where(unbroken, older, 0), count + unbroken
        sigma = self._sigma + _SLACK * float(abs(seen[0, 0] - seen[1:3].mean()))
        likelihood = np.exp(-0.5 * ((residuals[0] - total / count) / sigma) ** 2) + _FLOOR
        return _INDEPENDENCE * np.log(np.where(np.isnan(likelihood), _UNKNOWN, likelihood))

    def align(self, poses: Array, covariances: Array, observation: Trail) -> Alignment | None:
        """Rate the last change in brightness. Where there is none, and the image has none, there is nothing to rate."""
        if len(observation.values) < 3:
            return None
        seen, mapped = self._compare((poses[:, np.newaxis] + _SHIFTS).reshape(-1, 3), observation)
        change, expected = seen[0, 0] - seen[2, 0], (mapped[0] - mapped[2]).reshape(len(poses), -1)
        size = np.fmax(abs(change), np.abs(expected))
        if not (size[:, 0] > 2 * self._sigma).any():
            return None
        agrees = (np.abs(change - expected) < 0.5 * self._sigma + 0.35 * size).any(axis=1)
        unmapped = np.isnan(expected[:, 0])
        conflict = 0.6 * ~(agrees | unmapped)
        return Alignment(poses, covariances, agrees - conflict, conflict, 1.0 * unmapped)

    def _compare(self, poses: Array, trail: Trail) -> tuple[Array, Array]:
        """Return the logarithms of the readings, as a column, and of the image at each [reading, pose]."""
        seen = np.log(trail.values / (trail.values.mean() + 1e-30) + _DARK).astype(np.float32)
        mapped = _look_up(self._levels, self._frame, np.ascontiguousarray(poses), np.ascontiguousarray(trail.places))
        return seen[:, np.newaxis], np.log(mapped)


@kernel
def _look_up(levels: Array, frame: Array, poses: Array, places: Array) -> Array:
    """Return the interpolated image at each [place, pose], lifted out of the dark. It is NaN where unknown."""
    found = np.full((len(places), len(poses)), np.nan, np.float32)
    frame_cos, frame_sin, scale = math.cos(frame[2]), math.sin(frame[2]), frame[3]
    for i in range(len(poses)):
        dx, dy = poses[i, 0] - frame[0], poses[i, 1] - frame[1]
        x, y = frame_cos * dx + frame_sin * dy, frame_cos * dy - frame_sin * dx
        cos, sin, total, count = math.cos(poses[i, 2] - frame[2]), math.sin(poses[i, 2] - frame[2]), 0.0, 0
        for k in range(len(places)):
            u = (x + cos * places[k, 0] - sin * places[k, 1]) * scale - 0.5
            v = (y + sin * places[k, 0] + cos * places[k, 1]) * scale - 0.5
            if 0 <= u < levels.shape[1] - 1 and 0 <= v < levels.shape[0] - 1:
                column, row = int(u), int(v)
                low = levels[row, column] + (u - column) * (levels[row, column + 1] - levels[row, column])
                high = levels[row + 1, column] + (u - column) * (levels[row + 1, column + 1] - levels[row + 1, column])
                found[k, i] = level = low + (v - row) * (high - low)
                if level >= 0:
                    total, count = total + level, count + 1
        for k in range(len(places)):
            found[k, i] += _DARK * total / max(count, 1) + 1e-6
    return found
