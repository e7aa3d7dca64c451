"""Tells "I was carried" from "the world has changed", by how much of a scan the scans before it explain."""

from __future__ import annotations

import math

from mcl_localizer.core.numerics.se2 import Array

_BREAK = 11.0  # A fall by this many times the usual change is as likely a carry as its depth allows.
_STEADIEST = 0.015  # The least change that is expected, as a share.
_UNSEEN = 18.0  # The log odds against a carry that the scan does not show, in a bare corridor.
_LEAST = math.exp(-_UNSEEN)
OVERLAP = 1.0  # Metres, or radians, between two scans. Beyond, they need have nothing in common.


class KidnapDetector:
    """What is usual for one laser."""

    def __init__(self) -> None:
        self.inlier_ratio, self._change = 0.0, 2 * _STEADIEST
        self._pose = [0.0, 0.0, 0.0]

    def carried(self, pose: Array, inlier_ratio: float, details: float, count: int) -> float:
        """Return the probability of a carry, after a match of `count` surfels whose inliers have these `details`."""
        usual, (x, y, yaw) = self.inlier_ratio, self._pose
        self._pose = new_x, new_y, new_yaw = pose.tolist()
        self.inlier_ratio += (0.3 if usual else 1.0) * (inlier_ratio - usual)
        turn = abs(math.remainder(new_yaw - yaw, math.tau))
        if not usual or turn > OVERLAP or math.hypot(new_x - x, new_y - y) > OVERLAP:
            return _LEAST
        fall, change = 1 - inlier_ratio / usual, self._change
        self._change += 0.1 * (min(abs(fall), 10 * _STEADIEST) - change)
        if fall <= 0:
            return math.exp(-(_UNSEEN + details))
        surprise = min(fall / max(change, _STEADIEST, 1.5 / count, turn / 3) / _BREAK, 1.0)
        # To go unnoticed, a carry would have to end where every detail looks the same. And most leave nothing alike.
        return min(math.exp(-(_UNSEEN + details) * (1 - surprise)), 0.9 * fall**3 + _LEAST)
