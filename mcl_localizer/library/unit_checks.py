"""Detects input that is valid but probably in the wrong unit. It is used as given, with a warning in the log."""

from __future__ import annotations

import logging
import math
from functools import cache

import numpy as np

from mcl_localizer.core.numerics.se2 import Array

LOG = logging.getLogger("mcl_localizer")
_MAX_PLAUSIBLE_ANGLE_RAD = 1.1 * math.tau  # Chosen: some lasers sweep a little more than a full turn.
_MAX_YAW_RATE_RAD_S = 10.0  # Chosen: a yaw in degrees exceeds it from 10 degrees a second.
_FAST_TURNS_TO_WARN = 5  # Chosen: a single one may be an odometry reset.
_CELL_VALUES = "where 0 must be free, 100 occupied and -1 unknown"


def warn_if_degrees(name: str, radians: float) -> None:
    if abs(radians) > _MAX_PLAUSIBLE_ANGLE_RAD:
        looks_like_degrees(name, "is more than a full turn")


@cache  # Once is enough: the same mistake comes with every scan.
def looks_like_degrees(name: str, symptom: str) -> None:
    LOG.warning("%s %s, so it looks like degrees. Angles are in radians: convert it with np.radians.", name, symptom)


class YawRateCheck:
    """Detects odometry yaw in degrees by its rate. Its size is no proof, since yaw may be unwrapped."""

    def __init__(self) -> None:
        self._last_yaw = 0.0
        self._fast_turns = 0

    def add(self, yaw: float, seconds: float) -> None:
        turn = math.remainder(yaw - self._last_yaw, math.tau)
        self._last_yaw = yaw
        if abs(yaw) > _MAX_PLAUSIBLE_ANGLE_RAD and abs(turn) > max(min(_MAX_YAW_RATE_RAD_S * seconds, 1.5), 0.2):
            self._fast_turns += 1
            if self._fast_turns == _FAST_TURNS_TO_WARN:
                looks_like_degrees("The odometry's yaw", "turns faster than a robot can")


def cell_scale_problem(values: Array) -> str | None:
    """Say what a map's values look like, if not those of an OccupancyGrid."""
    max_value = np.fmax.reduce(values, axis=None)
    if 0 < max_value <= 1:
        return f"the Grid's cells go from 0 to 1, {_CELL_VALUES}; multiply them by 100"
    if 100 < max_value <= 255:
        stride = 1 + max(values.shape) // 500
        sample = values[::stride, ::stride]
        if np.mean((sample > 100) & (sample < 255)) > 0.3 or not any((row == 100).any() for row in values):
            return f"the Grid's cells look like an image's shades, {_CELL_VALUES}; read the image with load_map"
    return None
