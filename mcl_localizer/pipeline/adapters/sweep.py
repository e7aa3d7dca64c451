"""Levelled beam ends, each as the robot saw it at its own time."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan

Steps = tuple[Array, Array]  # The robot's steps from a stamp to the first beam, and to the last.
View = Callable[[Steps | None], Scan]  # Gives one scan with those steps taken out.


class Sweep(NamedTuple):
    """Points and directions are complex numbers."""

    ends: Array
    shares: Array  # For each end, how far its time is from the first beam's to the last's.
    origin: tuple[float, float]
    longest: float
    misses: Array = np.empty(0, complex)

    def scan(self, steps: Steps | None) -> Scan:
        ends, origin, misses = self.ends, self.origin, self.misses
        if steps is not None:
            (x, y, yaw), (to_x, to_y, to_yaw) = steps[0].tolist(), steps[1].tolist()
            start, shift, turn = complex(x, y), complex(to_x - x, to_y - y), math.remainder(to_yaw - yaw, math.tau)
            yaws, turns = (yaw + turn * self.shares).astype(np.float32), np.empty(len(ends), complex)
            turns.real, turns.imag = np.cos(yaws), np.sin(yaws)  # Several times quicker than a complex exponential.
            ends, heading = ends * turns + (start + shift * self.shares), cmath.rect(1.0, yaw + turn / 2)
            eye = complex(*origin) * heading + start + shift / 2
            origin, misses = (eye.real, eye.imag), misses * heading
        return Scan(_pairs(ends), origin, self.longest, _pairs(misses))


def _pairs(points: Array) -> Array:
    return points.view(np.float64).reshape(-1, 2)
