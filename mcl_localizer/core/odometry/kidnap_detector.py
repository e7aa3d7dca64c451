"""The probability of a kidnapping, from a fall in the share of a scan that matches the scans before it.

The map plays no part, so a changed world does not pass for a kidnapping.
"""

from __future__ import annotations

import math

from mcl_localizer.core.numerics import gaussian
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
        self.last_was_outlier = False
        self._usual_change = 2 * _MIN_USUAL_CHANGE
        self._pose: Array | None = None

    def probability(self, pose: Array, inlier_ratio: float, details: float, count: int) -> float:
        """Return the probability of a kidnapping, after a match of `count` surfels at this scan-odometry pose.

        `details` is the number of inliers that are not merely more of a straight wall.
        """
        if (turn := self._turn_if_overlapping(pose)) is None:
            return _MIN_PROBABILITY
        # To go unnoticed, a kidnapping would have to end where every matched detail looks the same.
        if (fall := 1 - inlier_ratio / self.inlier_ratio) <= 0:
            return math.exp(-(_PRIOR_LOG_ODDS + details))
        usual_change = max(self._usual_change, _MIN_USUAL_CHANGE, 1.5 / count, turn / 3)
        surprise = min(fall / usual_change / _FULL_SURPRISE, 1.0)
        # Most kidnappings leave few inliers, so a shallow fall is seldom one, however sudden.
        return min(math.exp(-(_PRIOR_LOG_ODDS + details) * (1 - surprise)), 0.9 * fall**3 + _MIN_PROBABILITY)

    def update(self, pose: Array, inlier_ratio: float) -> None:
        if self._turn_if_overlapping(pose) is not None:
            change = min(abs(1 - inlier_ratio / self.inlier_ratio), 10 * _MIN_USUAL_CHANGE)
            self._usual_change += 0.1 * (change - self._usual_change)
        self.inlier_ratio += (0.3 if self.inlier_ratio else 1.0) * (inlier_ratio - self.inlier_ratio)
        self._pose = pose

    def _turn_if_overlapping(self, pose: Array) -> float | None:
        if self._pose is None or not self.inlier_ratio:
            return None
        metres, radians = gaussian.separation(self._pose, pose)
        return radians if max(metres, radians) <= MAX_OVERLAP_DISTANCE else None
