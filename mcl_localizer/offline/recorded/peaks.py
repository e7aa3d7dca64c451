"""Keeps the observations at which two localizers differ most, so that a report can show their scans."""

from __future__ import annotations

import math
from typing import NamedTuple

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.recorded.poses import NumberedResult

_COUNT = 3  # Chosen: what fits on a report's first screen.
_SPACING_S = 5.0  # Chosen: the least time between two peaks.
_SPACING_M = 1.0  # Chosen: the least route between them, since a parked robot shows one difference again and again.
_ROUTE_STEP_M = 0.2  # Chosen: the route is summed in such steps, which the odometry's jitter does not reach.
_MAX_ROUTE_STEP_M = 5.0  # Chosen: a longer step is a jump of the odometry.


class _Peak(NamedTuple):
    metres: float
    route_metres: float
    numbered: NumberedResult


class DistancePeaks:
    """Non-maximum suppression along a drive, in constant memory."""

    def __init__(self) -> None:
        self.route_metres = 0.0
        self._odometry: Array | None = None  # At the end of the route so far.
        self._closed: list[_Peak] = []
        self._open: _Peak | None = None  # A larger distance nearby may still replace it.

    def add(self, numbered: NumberedResult, metres: float) -> None:
        _, seconds, result = numbered
        if result.odometry is not None:
            self._travel(result.odometry)
        last = self._open
        if last and seconds - last.numbered[1] >= _SPACING_S and self.route_metres - last.route_metres >= _SPACING_M:
            self._closed, last = self._largest(), None
        if last is None or metres > last.metres:
            self._open = _Peak(metres, self.route_metres, numbered)

    def _travel(self, odometry: Array) -> None:
        step = math.inf if self._odometry is None else math.dist(odometry[:2], self._odometry[:2])
        if step >= _ROUTE_STEP_M:
            self.route_metres += step if step < _MAX_ROUTE_STEP_M else 0.0
            self._odometry = odometry

    def _largest(self) -> list[_Peak]:
        peaks = [*self._closed, self._open] if self._open else []
        return sorted(peaks, key=lambda peak: -peak.metres)[:_COUNT]

    def largest(self) -> list[NumberedResult]:
        return [peak.numbered for peak in self._largest()]
