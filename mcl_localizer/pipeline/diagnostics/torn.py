"""Detects corrupt scans: those that differ from both of their neighbours, while the neighbours agree with each other.

Motion cannot cause that, since it changes scans more the further apart they are.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.pipeline.base.findings import Finding

_BEAMS = 90  # Chosen: compared in each scan.
_MIN_BEAMS = 15  # Chosen: on which both neighbours agree.
_RANGE_RATIO = 1.15  # Chosen: two ranges differ if one exceeds the other by this factor.
_MIN_STEADY_SHARE = 0.6  # Chosen: of the beams with a return in both neighbours, for those to agree.
_MIN_TORN_SHARE = 0.3  # Chosen: of the same beams, that differ from two neighbours which agree.
_MIN_TORN_SCANS = 4  # Chosen.
_MIN_TORN_RATE = 0.015  # Chosen: of the scans compared.
_INITIAL_SCANS = 300  # Chosen: all of these are compared, and all later ones while the rate is suspect.
_BURST_EVERY_SCANS = 47  # Chosen: otherwise, one scan in this many.


class TornScanCheck:
    def __init__(self, name: str) -> None:
        self._name = name
        self._recent: deque[Array] = deque(maxlen=3)
        self._scans = 0
        self._compared = 0
        self._torn = 0

    def add(self, message: Any) -> None:
        self._scans += 1
        is_suspect = self._scans < _INITIAL_SCANS or self._torn > _MIN_TORN_RATE / 3 * self._compared
        if not (is_suspect or self._scans % _BURST_EVERY_SCANS < 3) or len(message.ranges) < _MIN_BEAMS:
            self._recent.clear()
            return
        ranges = np.asarray(message.ranges, dtype=np.float32)[np.arange(_BEAMS) * len(message.ranges) // _BEAMS]
        valid = (ranges > max(message.range_min, 0.0)) & (ranges < min(message.range_max, 1e6))
        self._recent.append(np.log(np.where(valid, ranges, np.nan)))
        if len(self._recent) < 3:
            return
        before, scan, after = self._recent
        tolerance = np.log(_RANGE_RATIO)
        steady = np.abs(before - after) < tolerance
        count = np.count_nonzero(np.isfinite(before + after))
        if np.count_nonzero(steady) >= max(_MIN_BEAMS, _MIN_STEADY_SHARE * count):
            self._compared += 1
            differs = np.abs(scan - (before + after) / 2) > 1.5 * tolerance
            self._torn += int(np.count_nonzero(steady & differs) > _MIN_TORN_SHARE * count)

    def findings(self) -> Iterator[Finding]:
        if self._torn >= max(_MIN_TORN_SCANS, _MIN_TORN_RATE * self._compared):
            yield Finding(
                "scans_torn",
                f"Some scans on {self._name} are corrupt: at least {self._torn / self._compared:.0%} differ from the "
                "scans just before and after, which agree with each other. Check the laser's cable and baud rate, "
                "whether its driver loses packets, and that only one driver publishes there.",
            )
