"""Detects laser returns from the robot's own body."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.diagnostics.suggestion import Suggestion

_MAX_SELF_RANGE_M = 0.4  # Chosen: a shorter reading may be a return from the robot.
_SECTORS = 72  # Chosen: bearing bins across the scan.
_MAX_SAMPLES = 100  # Chosen: scans, each from a different pose.


class SelfReturnCheck:
    """A short return that persists at one bearing as the robot moves is from the robot itself."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._near_counts = np.zeros(_SECTORS)
        self._max_near_range = np.zeros(_SECTORS)
        self._samples = 0
        self._near_fraction_sum = 0.0

    @property
    def needs_samples(self) -> bool:
        return self._samples < _MAX_SAMPLES

    def add(self, ranges: Array) -> None:
        """Add evenly spaced ranges, measured at a new pose. Unused readings are NaN."""
        near = np.flatnonzero(ranges < _MAX_SELF_RANGE_M)
        self._samples += 1
        if len(near):
            sectors = near * _SECTORS // len(ranges)
            self._near_counts[sectors] += 1
            self._near_fraction_sum += len(near) / len(ranges)
            np.maximum.at(self._max_near_range, sectors, ranges[near])

    def findings(self) -> Iterator[Suggestion]:
        persistent = self._near_counts > 0.7 * self._samples
        if self._samples >= 10 and persistent.any():
            reach = math.ceil(self._max_near_range[persistent].max() * 20) / 20
            facts = (
                f"About {self._near_fraction_sum / self._samples:.1%} of the beams on {self._name} end within "
                f"{reach:g} m and move with the robot: the laser sees its body."
            )
            advice = f"Set laser_min_range to {reach:g}."
            yield Suggestion(Finding("scan_sees_robot", facts), advice, {"laser_min_range": reach})
