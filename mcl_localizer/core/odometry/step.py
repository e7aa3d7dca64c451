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

    def then(self, other: Step) -> Step:
        return Step(*gaussian.predict(self.move, self.noise, other.move, other.noise))


ZERO_STEP = Step.zero()  # Shared, so never extend it.


def is_discontinuous(kidnap_probability: float, displacement_probability: float) -> bool:
    return kidnap_probability + displacement_probability > DISCONTINUITY_PROBABILITY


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
    path_m: float = 0.0  # The odometer. It stands still while the robot is parked.
    wheels_measured: bool = True  # `wheels` is wheel odometry's own step, and no substitute.
    inlier_ratio: float | None = None  # The share of the scan that matched. None if there was none, or an outlier.
    displacement_probability: float = 0.0  # That the robot was moved a little, during a gap in the scans.
    may_reverse: bool = True  # The wheels were slow enough, at some moment, for the robot to change direction.

    @property
    def is_discontinuous(self) -> bool:
        """Whether earlier observations may be of another place."""
        return is_discontinuous(self.kidnap_probability, self.displacement_probability)

    @property
    def wheels_still(self) -> bool:
        return self.wheels_measured and not gaussian.step_size(self.wheels.move)

    def prepend(self, earlier: Motion) -> None:
        """Make this the motion since the start of an earlier one."""
        wheels, scans = earlier.wheels.then(self.wheels), earlier.scans.then(self.scans)
        self.selected = scans if self.selected is self.scans else wheels
        self.wheels, self.scans = wheels, scans
        self.kidnap_probability = max(self.kidnap_probability, earlier.kidnap_probability)
        self.displacement_probability = max(self.displacement_probability, earlier.displacement_probability)
        self.wheels_measured &= earlier.wheels_measured
        self.may_reverse |= earlier.may_reverse
