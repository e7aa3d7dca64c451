"""Model of the brightness overhead, against a ceiling mosaic (Dellaert, Burgard, Fox and Thrun, 1999).

It compares log brightness and estimates the gain from earlier readings, so neither the unit nor the overall brightness
matters.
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

# Chosen: share of the mean brightness added before the logarithm, so that noise in the dark is small.
_DARK_OFFSET = 0.1
_CONTRAST_ERROR = 0.15  # Chosen: relative error of a brightness change, as when daylight adds to the lamps.
_GAIN_JUMP_SIGMAS = 5  # Chosen: a residual this far from the mean means that the lighting has changed.
_OUTLIER_LIKELIHOOD = 0.04  # Chosen. A perfect match has 1.
_UNMAPPED_LIKELIHOOD = 0.3  # Chosen: used where the mosaic has no value.
_TEMPERING_EXPONENT = 0.8  # Chosen: consecutive readings have correlated errors.
_POSE_OFFSETS_M = 0.1 * np.array([(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)])  # Chosen: pose tolerance.


class BrightnessHistory(NamedTuple):
    """Recent brightness readings, newest first. `places` has their (n, 2) positions in the robot's frame, in metres."""

    places: Array
    values: Array


class CeilingModel(SensorModel[BrightnessHistory]):
    """Weighs the newest reading. At each pose, the older ones give the gain between the sensor and the mosaic."""

    chance = 0.3  # Chosen.
    readings_per_patch = 1.6  # Chosen.

    def __init__(self, ceiling: Ceiling, settings: CeilingSettings | None = None) -> None:
        self._mosaic = np.ascontiguousarray(ceiling.levels, dtype=np.float32)
        x, y, yaw = ceiling.origin
        self._frame = np.array([x, y, yaw, 1 / ceiling.resolution])
        self._sigma = (settings or CeilingSettings()).ceiling_sigma

    def evidence(self, observation: BrightnessHistory) -> float:
        return 0.15  # Chosen: a full laser scan counts as 1.

    def log_likelihood(self, poses: Array, observation: BrightnessHistory) -> Array:
        if len(observation.values) < 2:
            return np.zeros(len(poses))
        measured, expected = self._log_brightness(poses, observation)
        residuals = measured - expected
        # The log gain is the mean residual of the older readings, back to the last jump, such as a dimmed light.
        total = residuals[1].copy()
        count = np.ones_like(residuals[1])
        same_gain = np.ones(len(poses), bool)
        for older in residuals[2:]:
            same_gain &= np.abs(older - total / count) < _GAIN_JUMP_SIGMAS * self._sigma
            total, count = total + np.where(same_gain, older, 0), count + same_gain
        sigma = self._sigma + _CONTRAST_ERROR * float(abs(measured[0, 0] - measured[1:3].mean()))
        likelihood = np.exp(-0.5 * ((residuals[0] - total / count) / sigma) ** 2) + _OUTLIER_LIKELIHOOD
        return _TEMPERING_EXPONENT * np.log(np.where(np.isnan(likelihood), _UNMAPPED_LIKELIHOOD, likelihood))

    def align(self, poses: Array, covariances: Array, observation: BrightnessHistory) -> Alignment | None:
        """Compare the latest brightness change with the mosaic's. Return None if neither shows a change."""
        if len(observation.values) < 3:
            return None
        measured, mapped = self._log_brightness((poses[:, np.newaxis] + _POSE_OFFSETS_M).reshape(-1, 3), observation)
        change = measured[0, 0] - measured[2, 0]
        expected = (mapped[0] - mapped[2]).reshape(len(poses), -1)
        contrast = np.fmax(abs(change), np.abs(expected))
        if not (contrast[:, 0] > 2 * self._sigma).any():
            return None
        agrees = (np.abs(change - expected) < 0.5 * self._sigma + 0.35 * contrast).any(axis=1)
        unmapped = np.isnan(expected[:, 0])
        conflict = 0.6 * ~(agrees | unmapped)
        return Alignment(poses, covariances, agrees - conflict, conflict, 1.0 * unmapped)

    def _log_brightness(self, poses: Array, trail: BrightnessHistory) -> tuple[Array, Array]:
        """Return the log readings as a column, and the mosaic's log brightness by [reading, pose]."""
        measured = np.log(trail.values / (trail.values.mean() + 1e-30) + _DARK_OFFSET).astype(np.float32)
        mapped = _sample_mosaic(
            self._mosaic, self._frame, np.ascontiguousarray(poses), np.ascontiguousarray(trail.places)
        )
        return measured[:, np.newaxis], np.log(mapped)


@kernel
def _sample_mosaic(levels: Array, frame: Array, poses: Array, positions: Array) -> Array:
    """Return the bilinearly interpolated mosaic plus the dark offset, by [position, pose]. NaN means unknown.

    `frame` is the mosaic's origin (x, y, yaw) in the map frame, and its cells per metre.
    """
    brightness = np.full((len(positions), len(poses)), np.nan, np.float32)
    frame_cos = math.cos(frame[2])
    frame_sin = math.sin(frame[2])
    scale = frame[3]
    for i in range(len(poses)):
        dx, dy = poses[i, 0] - frame[0], poses[i, 1] - frame[1]
        x, y = frame_cos * dx + frame_sin * dy, frame_cos * dy - frame_sin * dx
        cos = math.cos(poses[i, 2] - frame[2])
        sin = math.sin(poses[i, 2] - frame[2])
        total = 0.0
        count = 0
        for k in range(len(positions)):
            u = (x + cos * positions[k, 0] - sin * positions[k, 1]) * scale - 0.5
            v = (y + sin * positions[k, 0] + cos * positions[k, 1]) * scale - 0.5
            if 0 <= u < levels.shape[1] - 1 and 0 <= v < levels.shape[0] - 1:
                column, row = int(u), int(v)
                low = levels[row, column] + (u - column) * (levels[row, column + 1] - levels[row, column])
                high = levels[row + 1, column] + (u - column) * (levels[row + 1, column + 1] - levels[row + 1, column])
                brightness[k, i] = level = low + (v - row) * (high - low)
                if level >= 0:
                    total, count = total + level, count + 1
        for k in range(len(positions)):
            brightness[k, i] += _DARK_OFFSET * total / max(count, 1) + 1e-6
    return brightness
