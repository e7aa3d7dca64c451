"""Input that is valid, but more likely a slip of units. It is used as given, with a warning in the log."""

from __future__ import annotations

import logging
import math
from functools import cache

import numpy as np

from mcl_localizer.core.numerics.se2 import Array

LOG = logging.getLogger("mcl_localizer")
_FULL_TURN = 1.1 * math.tau  # Some lasers sweep a little more than one.
_FASTEST_TURN, _TIMES = 10.0, 5  # Radians a second, which is as many degrees a second, and how often.
_CELL_VALUES = "where 0 must be free, 100 occupied and -1 unknown"


def heed_angle(name: str, radians: float) -> None:
    if abs(radians) > _FULL_TURN:
        looks_like_degrees(name, "is more than a full turn")


@cache  # Once is enough: the same slip comes with every scan.
def looks_like_degrees(name: str, sign: str) -> None:
    LOG.warning("%s %s, so it looks like degrees. Angles are in radians: convert it with np.radians.", name, sign)


class Headings:
    """Odometry may count whole turns, so only the speed of its yaw gives degrees away."""

    def __init__(self) -> None:
        self._last, self._too_fast = 0.0, 0

    def add(self, yaw: float, seconds: float) -> None:
        turn, self._last = math.remainder(yaw - self._last, math.tau), yaw
        if abs(yaw) > _FULL_TURN and abs(turn) > max(min(_FASTEST_TURN * seconds, 1.5), 0.2):
            self._too_fast += 1
            if self._too_fast == _TIMES:
                looks_like_degrees("The odometry's yaw", "turns faster than a robot can")


def in_cells(values: Array) -> str | None:
    """Say what a map's values look like, if not those of an OccupancyGrid."""
    top = np.fmax.reduce(values, axis=None)
    if 0 < top <= 1:
        return f"the Grid's cells go from 0 to 1, {_CELL_VALUES}; multiply them by 100"
    if 100 < top <= 255:
        stride = 1 + max(values.shape) // 500
        sample = values[::stride, ::stride]
        if np.mean((sample > 100) & (sample < 255)) > 0.3 or not any((row == 100).any() for row in values):
            return f"the Grid's cells look like an image's shades, {_CELL_VALUES}; read the image with load_map"
    return None
