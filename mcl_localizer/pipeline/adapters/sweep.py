"""De-skews a levelled sweep: removes the robot's planar motion between its first and last beam."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan

# The base's (x, y, yaw) at the first and the last beam, relative to its pose at a stamp.
SweepSteps = tuple[Array, Array]
Deskew = Callable[[SweepSteps | None], Scan]  # Returns one scan, corrected for that motion (None: uncorrected).


class Sweep(NamedTuple):
    """Beam endpoints, each in the base frame at its own time. Points and directions are complex numbers x + iy."""

    ends: Array
    fractions: Array  # Each endpoint's time: 0 at the first beam, 1 at the last.
    origin: tuple[float, float]  # The sensor's position in the base frame.
    max_range: float
    misses: Array = np.empty(0, complex)  # Unit directions of the beams with no return.

    def scan(self, steps: SweepSteps | None) -> Scan:
        ends = self.ends
        origin = self.origin
        misses = self.misses
        if steps is not None:
            x, y, yaw = steps[0].tolist()
            to_x, to_y, to_yaw = steps[1].tolist()
            start = complex(x, y)
            shift = complex(to_x - x, to_y - y)
            turn = math.remainder(to_yaw - yaw, math.tau)
            yaws = (yaw + turn * self.fractions).astype(np.float32)
            rotations = np.empty(len(ends), complex)
            # Several times quicker than a complex exponential.
            rotations.real = np.cos(yaws)
            rotations.imag = np.sin(yaws)
            ends = ends * rotations + (start + shift * self.fractions)
            heading = cmath.rect(1.0, yaw + turn / 2)
            sensor = complex(*origin) * heading + start + shift / 2
            origin, misses = (sensor.real, sensor.imag), misses * heading
        return Scan(_pairs(ends), origin, self.max_range, _pairs(misses))


def _pairs(points: Array) -> Array:
    return points.view(np.float64).reshape(-1, 2)
