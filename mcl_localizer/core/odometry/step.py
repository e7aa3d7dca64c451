"""The robot's motion between two readings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.base.thresholds import DISCONTINUITY_PROBABILITY
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array


class Step(NamedTuple):
    """A move (forward, left, turn) in metres and radians, and its covariance, in the robot's frame at its start."""

    move: Array
    noise: Array

    @classmethod
    def zero(cls) -> Step:
        return cls(np.zeros(3), np.zeros((3, 3)))

    def extend(self, other: Step) -> None:
        """Compose another step onto this one, in place."""
        gaussian.advance(self.move, self.noise, other.move, other.noise)


ZERO_STEP = Step.zero()  # Shared, so never extend it.


@dataclass(slots=True)
class Motion:
    """All that the robot can tell of its motion without the map."""

    wheels: Step  # By wheel odometry or, where that is missing, by scan odometry.
    scans: Step  # By scan odometry or, where there is no scan, by wheel odometry.
    selected: Step  # Whichever of the two has been the more reliable of late.
    pose: Array  # The dead-reckoning pose: the sum of the selected steps. It never jumps.
    kidnap_probability: float  # That the robot was moved elsewhere, instead of making this step.
    has_recent_scan: bool  # The next scan will overlap the last, so it would reveal a kidnapping.
    inlier_weight: float = 0.0  # From 0 to 1, rising with the number of surfels that scan odometry matched.
    parked: bool = False  # The average speed over the last second or so is near zero.
    wheels_still: bool = False  # Wheel odometry is in use, and reports no motion in this step.

    @property
    def is_discontinuous(self) -> bool:
        """Whether earlier observations may be of another place."""
        return self.kidnap_probability > DISCONTINUITY_PROBABILITY
