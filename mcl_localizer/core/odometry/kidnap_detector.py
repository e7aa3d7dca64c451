"""The probability of a kidnapping, from a fall in the share of a scan that matches the scans before it.

The map plays no part, so a changed world does not pass for a kidnapping.
"""

from __future__ import annotations

import math

from mcl_localizer.core.numerics.se2 import Array

MAX_OVERLAP_DISTANCE = 1.0  # Metres or radians between two scans, beyond which they need not overlap. Chosen.
_FULL_SURPRISE = 11.0  # A fall of this many times the usual change cancels the prior. Chosen.
_MIN_USUAL_CHANGE = 0.015  # As a share of the inlier ratio. Chosen.
_PRIOR_LOG_ODDS = 18.0  # Against a kidnapping that leaves a scan of plain walls unchanged. Chosen.
_MIN_PROBABILITY = math.exp(-_PRIOR_LOG_ODDS)


class KidnapDetector:
    """Holds one laser's usual inlier ratio, and its usual change from scan to scan."""

    def __init__(self) -> None:
        self.inlier_ratio = 0.0
        self._usual_change = 2 * _MIN_USUAL_CHANGE
        self._pose = [0.0, 0.0, 0.0]

    def update(self, pose: Array, inlier_ratio: float, details: float, count: int) -> float:
        """Return the probability of a kidnapping, after a match of `count` surfels at this scan-odometry pose.

        `details` is the number of inliers that are not merely more of a straight wall.
        """
        usual, (x, y, yaw) = self.inlier_ratio, self._pose
        self._pose = new_x, new_y, new_yaw = pose.tolist()
        self.inlier_ratio += (0.3 if usual else 1.0) * (inlier_ratio - usual)
        turn = abs(math.remainder(new_yaw - yaw, math.tau))
        if not usual or turn > MAX_OVERLAP_DISTANCE or math.hypot(new_x - x, new_y - y) > MAX_OVERLAP_DISTANCE:
            return _MIN_PROBABILITY
        fall, change = 1 - inlier_ratio / usual, self._usual_change
        self._usual_change += 0.1 * (min(abs(fall), 10 * _MIN_USUAL_CHANGE) - change)
        # To go unnoticed, a kidnapping would have to end where every matched detail looks the same.
        if fall <= 0:
            return math.exp(-(_PRIOR_LOG_ODDS + details))
        surprise = min(fall / max(change, _MIN_USUAL_CHANGE, 1.5 / count, turn / 3) / _FULL_SURPRISE, 1.0)
        # Most kidnappings leave few inliers, so a shallow fall is seldom one, however sudden.
        return min(math.exp(-(_PRIOR_LOG_ODDS + details) * (1 - surprise)), 0.9 * fall**3 + _MIN_PROBABILITY)
