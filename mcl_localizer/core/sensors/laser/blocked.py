"""Tells a laser that is dead or covered from one that has nothing in range."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from mcl_localizer.core.maps.grid import OCCUPIED, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan

_SECTORS = 48
_COVER = 0.6  # Metres within which an echo may come from a cover.
_STRAY = 0.02  # The share of its beams in which even a dead laser may have an echo.
_NEAREST, _FARTHEST = 1.0, 30.0  # Metres. A nearer wall may pass for a cover, or lie in the laser's blind zone.
_SURE_RANGE = 0.8  # The share of its range within which a laser surely sees a wall, though the pose be a little off.
_LEAST_REACH = 5.0  # Metres that a laser is believed to reach, if it says so, before it has shown it.
_WALLED = 0.2  # The share of the field of view that must be wall.
_KEPT, _KEEP_EVERY = 12, 10  # Scans.


class BlockedLaserDetector:
    """One laser's field of view and reach, as its own scans have shown them. Drivers often claim more range."""

    def __init__(self) -> None:
        self._kept: deque[Scan] = deque(maxlen=_KEPT)
        self._scans = self._beams = 0
        self._reach = 0.0

    def note(self, scan: Scan) -> None:
        """Take a scan that sees something."""
        if self._scans % _KEEP_EVERY == 0:
            self._kept.append(scan)
            self._beams = max(len(kept.points) + len(kept.misses) for kept in self._kept)
        self._scans, self._reach = self._scans + 1, max(self._reach, scan.reach)

    def has_echoes(self, scan: Scan) -> bool:
        """Say whether a scan shows more than a cover or a few stray echoes."""
        far = np.count_nonzero(np.hypot(*(scan.points - scan.origin).T) >= _COVER)
        return bool(far > _STRAY * max(self._beams, len(scan.points) + len(scan.misses)))

    def should_see(self, scan: Scan, grid: Grid, pose: Array) -> bool:
        """Say whether the map has walls that this laser would see, with the robot at `pose`."""
        # A malformed message leaves a scan that knows neither the laser's place nor its range.
        laser = self._kept[-1] if self._kept else scan
        reach = _SURE_RANGE * min(laser.max_range, scan.max_range)
        reach = min(reach, max(self._reach, _LEAST_REACH) if self._kept else math.inf, _FARTHEST)
        nearest = _NEAREST if len(scan.points) else min(self._nearest() + 0.2, _NEAREST)
        if reach <= nearest:
            return False
        bearings, ranges = self._bearings(scan), np.arange(0.0, reach, 0.7 * grid.resolution)
        ends = np.outer(np.exp(1j * bearings), ranges).ravel()
        points = se2.transform(pose, np.column_stack([ends.real, ends.imag]) + laser.origin)
        walls = (grid.state_at(points) == OCCUPIED).reshape(len(bearings), -1)
        return bool(np.mean(ranges[walls.argmax(axis=1)] > nearest) >= _WALLED)  # A ray with no wall gives 0.

    def _nearest(self) -> float:
        return min((np.hypot(*(kept.points - kept.origin).T).min() for kept in self._kept), default=math.inf)

    def _bearings(self, scan: Scan) -> Array:
        """Return the middle of each sector in which the laser has had a beam or, if it has shown none, of all."""
        x, y = np.vstack([part for each in (*self._kept, scan) for part in (each.points - each.origin, each.misses)]).T
        sectors = np.unique(np.round(np.arctan2(y, x) * (_SECTORS / math.tau)) % _SECTORS)
        return (sectors if len(sectors) else np.arange(_SECTORS)) * (math.tau / _SECTORS)
