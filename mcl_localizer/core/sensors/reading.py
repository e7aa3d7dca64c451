"""The values that pass through the localizer: what the robot sensed, and how it moved."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import SensorModel

SAME_PLACE = 0.5  # Metres, and radians, within which a pose is right.
SPACING = 0.25  # Metres, or radians, after which a laser's view is worth a new look.
SLIDE = gaussian.isotropic(0.05, 0.02)  # How far a track may be off beyond its covariance.
BEYOND_DOUBT = 0.99
BREAK = 0.003  # At this probability of a carry, what was seen before may be of somewhere else.


@dataclass(slots=True)
class Reading:
    """An observation, and the wheels' step since the one before it, which may have been another sensor's."""

    step: Array | None  # None if there is no odometry.
    sensor: SensorModel[Any]
    observation: Any
    source: Hashable = None  # Tells one sensor from another of its kind.
    update: bool = True  # The robot has moved enough for a filter update.
    seconds: float = 0.1  # Since the one before.
    plausible: bool = True  # A robot could have made this step.
    is_scan: bool = field(init=False)  # It is a scan that sees enough to pin the pose.

    def __post_init__(self) -> None:
        self.is_scan = self.sensor.pins(self.observation)


class Step(NamedTuple):
    """A move (forward, left, turn) and its covariance, in the robot's frame at its start."""

    move: Array
    noise: Array

    @classmethod
    def none(cls) -> Step:
        return cls(np.zeros(3), np.zeros((3, 3)))

    def extend(self, other: Step) -> None:
        """Add a step to this one, in place."""
        gaussian.advance(self.move, self.noise, other.move, other.noise)


STILL = Step.none()


@dataclass(slots=True)
class Motion:
    """How the robot moved since the reading before, by all that it can tell without the map."""

    wheels: Step
    scans: Step
    step: Step  # Whichever of the two has been the more reliable of late.
    end: Array  # Where those steps have led. This frame never jumps.
    carried: float  # The probability that the robot was carried off instead.
    watched: bool  # A scan came lately, so the next one would show a carry.
    inlier_weight: float = 0.0  # How far the scan can be trusted by itself, from 0 to 1, by the surfels that matched.
    parked: bool = False  # Those steps have led nowhere in the last second or so.

    @property
    def broken(self) -> bool:
        return self.carried > BREAK


def within(variance: float) -> float:
    """Return the probability that a pose with this variance is at the same place as the truth."""
    return math.erf(SAME_PLACE / math.sqrt(2 * variance + 1e-12))
