"""Estimates the velocity of a robot without wheel odometry, and extrapolates its pose from the last scan."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array

_BASELINE_NS = 150_000_000  # Chosen: over a shorter time, as between two lasers' scans, scan matching noise dominates.
_MAX_GAP_NS = 2_000_000_000  # Chosen: a longer gap between poses resets the estimate.


class Velocity:
    """`twist` is the constant base-frame velocity (x and y in m/s, yaw in rad/s) that joins the recent poses."""

    def __init__(self) -> None:
        self.twist = np.zeros(3)
        self._poses: deque[tuple[int, Array]] = deque(maxlen=100)

    @property
    def stamp(self) -> int | None:
        """The newest pose's stamp, in nanoseconds."""
        return self._poses[-1][0] if self._poses else None

    def add(self, stamp: int, pose: Array) -> None:
        poses = self._poses
        if poses and abs(stamp - poses[-1][0]) > _MAX_GAP_NS:  # An outage, or a jump of the clock.
            poses.clear()
            self.twist = np.zeros(3)
        if poses and stamp <= poses[-1][0]:
            return
        poses.append((stamp, pose))
        while len(poses) > 2 and stamp - poses[1][0] >= _BASELINE_NS:
            poses.popleft()
        if (span := stamp - poses[0][0]) >= _BASELINE_NS / 2:
            x, y, turn = se2.between(poses[0][1], pose).tolist()
            arc = complex(x, y) / _chord(turn)
            self.twist = np.array([arc.real, arc.imag, turn]) * (1e9 / span)

    def pose_at(self, stamp: int) -> Array:
        """Return the newest pose, extrapolated to `stamp` at constant twist."""
        then, pose = self._poses[-1]
        forward, left, turn = (self.twist * ((stamp - then) / 1e9)).tolist()
        chord = complex(forward, left) * _chord(turn)
        return se2.compose(pose, (chord.real, chord.imag, turn))


def _chord(turn: float) -> complex:
    """Return the chord of an arc of unit length that sets off along the real axis."""
    half = turn / 2
    return complex(math.cos(half), math.sin(half)) * (math.sin(half) / half if half else 1.0)
