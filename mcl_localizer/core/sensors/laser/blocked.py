"""Tells a laser that is dead or covered from one that has nothing in range."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from mcl_localizer.core.maps.grid import OCCUPIED, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan

_SECTORS = 48  # Chosen: bins of bearing in a full turn.
_COVER_RANGE_M = 0.6  # Chosen: a nearer echo may come from a cover.
_STRAY_ECHO_SHARE = 0.02  # Chosen: the share of beams in which even a dead laser may report an echo.
_MIN_WALL_RANGE_M = 1.0  # Chosen: a nearer wall may look like a cover, or lie in the laser's blind zone.
_MAX_WALL_RANGE_M = 30.0  # Chosen.
_RELIABLE_RANGE_SHARE = 0.8  # Chosen: within this share of its range a laser sees a wall, despite a small pose error.
_ASSUMED_RANGE_M = 5.0  # Chosen: a driver's maximum range is believed up to here before any echo confirms it.
_MIN_WALL_SHARE = 0.2  # Chosen: the share of the field of view in which the map must predict an echo.
_HISTORY_SCANS = 12  # Chosen: scans kept to learn the field of view.
_HISTORY_STRIDE = 10  # Chosen: one scan in this many is kept.


class BlockedLaserDetector:
    """Learns one laser's field of view and range from its scans, since drivers often overstate the range."""

    def __init__(self) -> None:
        self._history: deque[Scan] = deque(maxlen=_HISTORY_SCANS)
        self._scan_count = self._beam_count = 0
        self._longest_range = 0.0

    def note(self, scan: Scan) -> None:
        """Record a scan that has valid echoes."""
        if self._scan_count % _HISTORY_STRIDE == 0:
            self._history.append(scan)
            self._beam_count = max(len(past.points) + len(past.misses) for past in self._history)
        self._scan_count = self._scan_count + 1
        self._longest_range = max(self._longest_range, scan.reach)

    def has_echoes(self, scan: Scan) -> bool:
        """Say whether a scan shows more than a cover or a few stray echoes."""
        far = np.count_nonzero(np.hypot(*(scan.points - scan.origin).T) >= _COVER_RANGE_M)
        return bool(far > _STRAY_ECHO_SHARE * max(self._beam_count, len(scan.points) + len(scan.misses)))

    def expects_echoes(self, scan: Scan, grid: Grid, pose: Array) -> bool:
        """Say whether the map predicts echoes for this laser, with the robot at `pose` in the map frame."""
        # A scan from a malformed message has neither the laser's origin nor its maximum range.
        laser = self._history[-1] if self._history else scan
        max_range = _RELIABLE_RANGE_SHARE * min(laser.max_range, scan.max_range)
        max_range = min(
            max_range, max(self._longest_range, _ASSUMED_RANGE_M) if self._history else math.inf, _MAX_WALL_RANGE_M
        )
        min_range = _MIN_WALL_RANGE_M if len(scan.points) else min(self._shortest_range() + 0.2, _MIN_WALL_RANGE_M)
        if max_range <= min_range:
            return False
        bearings = self._bearings(scan)
        ranges = np.arange(0.0, max_range, 0.7 * grid.resolution)
        ends = np.outer(np.exp(1j * bearings), ranges).ravel()
        points = se2.transform(pose, np.column_stack([ends.real, ends.imag]) + laser.origin)
        occupied = (grid.state_at(points) == OCCUPIED).reshape(len(bearings), -1)
        # A ray with no wall gives 0.
        return bool(np.mean(ranges[occupied.argmax(axis=1)] > min_range) >= _MIN_WALL_SHARE)

    def _shortest_range(self) -> float:
        return min((np.hypot(*(past.points - past.origin).T).min() for past in self._history), default=math.inf)

    def _bearings(self, scan: Scan) -> Array:
        """Return the centre of each sector in which the laser has had a beam, in radians. If none, return all."""
        x, y = np.vstack(
            [part for each in (*self._history, scan) for part in (each.points - each.origin, each.misses)]
        ).T
        sectors = np.unique(np.round(np.arctan2(y, x) * (_SECTORS / math.tau)) % _SECTORS)
        return (sectors if len(sectors) else np.arange(_SECTORS)) * (math.tau / _SECTORS)
