"""Learns the factor between a laser's ranges and the map's distances. Either may be a few percent out of scale.

Opposite walls then cannot both fit, and matching follows one of them, off by that share of its range.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import scaled
from mcl_localizer.core.sensors.reading import Reading

_STEP = 0.02  # Between the factors that are compared. Chosen: the agreement hardly shows less.
_OFFSETS = -1, 1, -2, 2  # In steps. Chosen: across a hall, half of the correction gains nothing.
_MAX_STEPS = 5  # Chosen: a larger error is for the user to mend.
_RAMP = 0.002  # The most that the factor changes from scan to scan, so that scan odometry sees no break. Chosen.
_TEST_INTERVAL_M = 1.0  # Chosen.
_IDLE_INTERVAL_M = 3.0  # While nothing speaks for another factor. Chosen.
_PRIOR = gaussian.isotropic(0.3, 0.02)  # Of the pose for another factor. Chosen: two steps, at 8 m.
_MARGIN = 0.05  # The gain in agreement that speaks neither for nor against another factor. Chosen.
_MAX_GAIN = 0.2  # That one scan counts for, since a moved wall can give any. Chosen.
_THRESHOLD = 0.35  # Of the sum of the gains. Measured: thick walls and old maps give up to 0.2 at the right scale.


class RangeScale:
    """One laser's factor. It stays exactly 1 until a cumulative sum test favours a neighbouring one."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._factor = 1.0
        self.reset()

    def reset(self) -> None:
        self._steps = 0
        self._sums = np.zeros(len(_OFFSETS))
        self._tested_at_m = -math.inf

    def apply(self, reading: Reading) -> Reading:
        """Return the reading with its ranges at the map's scale."""
        target = 1 + _STEP * self._steps
        self._factor = min(max(target, self._factor - _RAMP), self._factor + _RAMP)
        return reading if self._factor == 1 else replace(reading, observation=scaled(reading.observation, self._factor))

    def learn(self, reading: Reading, pose: Array, path_m: float) -> None:
        """Take a reading that `apply` returned, with a pose at the right place and the odometer."""
        interval_m = _TEST_INTERVAL_M if self._sums.any() else _IDLE_INTERVAL_M
        if path_m < self._tested_at_m + interval_m or self._factor != 1 + _STEP * self._steps:
            return
        self._tested_at_m = path_m
        present, *others = (_agreement(reading, pose, 1 + _STEP * offset) for offset in (0, *_OFFSETS))
        gains = np.subtract(others, present)
        self._sums = np.maximum(self._sums + np.clip(gains, -_MAX_GAIN, _MAX_GAIN) - _MARGIN, 0.0)
        if self._sums.max() > _THRESHOLD:
            best = np.where(self._sums > _THRESHOLD, gains, -math.inf).argmax()
            self._steps = min(max(self._steps + _OFFSETS[best], -_MAX_STEPS), _MAX_STEPS)
            self._sums[:] = 0
            if self._steps:
                message = (
                    f"The scans fit the map better with their ranges multiplied by {1 + _STEP * self._steps:.2f}, so "
                    "that is done. Check the map's resolution and the laser against a distance that you know."
                )
                self._report(Finding("range_scale", message))


def _agreement(reading: Reading, pose: Array, factor: float) -> float:
    result = reading.sensor.agreement(pose[np.newaxis], _PRIOR[np.newaxis], scaled(reading.observation, factor))
    return 0.0 if result is None else float(result[2][0])
