"""Keeps a bounded sample of one laser's scans, spread evenly over a drive."""

from __future__ import annotations

import math
from typing import Generic, NamedTuple, TypeVar

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.pipeline.base.results import Result

_Item = TypeVar("_Item")
_MIN_BEAMS = 20  # Chosen: valid beams in a scan that is kept.
_KEYFRAME_M = 0.3  # Chosen: of odometry between keyframes.
_KEYFRAME_RAD = 0.25  # Chosen: the same for a turn.
_MAX_PAIR_M = 0.9  # Chosen: scans that are further apart overlap too little.
_MAX_PAIR_RAD = 0.7  # Chosen: the same for a turn.
_MAX_STRAIGHT_RAD = 0.1  # Chosen: a pair that turns less is straight.
_MIN_TURN_RAD = 0.15  # Chosen: a pair that turns more measures the turn.
_MAX_PAIRS = 80  # Chosen: of each kind.
_MAX_KEYFRAMES = 40  # Chosen.
_MAX_SEGMENTS = 6  # Chosen.
_SEGMENT_KEYFRAMES = 10  # Chosen.


class Keyframe(NamedTuple):
    odometry: Array
    scan: Scan
    pose: Array | None  # The replay's best guess.


class ScanPair(NamedTuple):
    first: Scan
    second: Scan
    step: Array  # By odometry.


class EvenSample(Generic[_Item]):
    """Holds every n-th item, and doubles n whenever it is full."""

    def __init__(self, capacity: int) -> None:
        self.items: list[_Item] = []
        self._capacity = capacity
        self._stride = 1
        self._count = 0

    def add(self, item: _Item) -> None:
        if self._count % self._stride == 0:
            self.items.append(item)
            if len(self.items) > self._capacity:
                self.items = self.items[::2]
                self._stride *= 2
        self._count += 1


class LaserSamples:
    def __init__(self) -> None:
        self.straight: EvenSample[ScanPair] = EvenSample(_MAX_PAIRS)
        self.turning: EvenSample[ScanPair] = EvenSample(_MAX_PAIRS)
        self.keyframes: EvenSample[Keyframe] = EvenSample(_MAX_KEYFRAMES)
        self.metres = 0.0  # Of odometry, without its jumps.
        self._segments: EvenSample[list[Keyframe]] = EvenSample(_MAX_SEGMENTS)
        self._segment: list[Keyframe] = []
        self._last: Keyframe | None = None

    @property
    def segments(self) -> list[list[Keyframe]]:
        """Runs of consecutive keyframes."""
        return self._segments.items or [self._segment] * bool(self._segment)

    def add(self, result: Result) -> None:
        """Add a result that has a scan."""
        if result.odometry is None or len(result.observation.points) < _MIN_BEAMS:
            return
        if (last := self._last) is not None:
            step = gaussian.between(last.odometry, result.odometry)
            metres, radians = math.hypot(step[0], step[1]), abs(step[2])
            if metres < _KEYFRAME_M and radians < _KEYFRAME_RAD:
                return
            self.metres += min(metres, _MAX_PAIR_M)
            if metres < _MAX_PAIR_M and radians < _MAX_STRAIGHT_RAD:
                self.straight.add(ScanPair(last.scan, result.observation, step))
            elif metres < _MAX_PAIR_M and _MIN_TURN_RAD < radians < _MAX_PAIR_RAD:
                self.turning.add(ScanPair(last.scan, result.observation, step))
        self._last = Keyframe(result.odometry, result.observation, result.pose)
        self.keyframes.add(self._last)
        self._segment.append(self._last)
        if len(self._segment) == _SEGMENT_KEYFRAMES:
            self._segments.add(self._segment)
            self._segment = []
