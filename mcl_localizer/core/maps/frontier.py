"""Whether a robot can be at a point, even if the map does not cover it. A frontier lies between free and unknown."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.maps.grid import FREE, UNKNOWN, Grid
from mcl_localizer.core.numerics.se2 import Array

_RAYS = 180  # Chosen.
_RANGE_M = 8.0  # Chosen.
_MIN_SHARE = 0.03  # Of the rays, that must reach free space. Chosen: a door at that range, but no gap in a wall.


def is_reachable(grid: Grid, point: Array) -> bool:
    """Say whether a point is free, or unknown with a straight way across a frontier to free space nearby."""
    if (state := grid.state_at(point[np.newaxis])[0]) != UNKNOWN:
        return bool(state == FREE)
    angles = np.linspace(0, math.tau, _RAYS, endpoint=False)
    lengths = np.arange(0, _RANGE_M, max(grid.resolution / 2, 0.01))
    offsets = np.column_stack([np.cos(angles), np.sin(angles)])[:, np.newaxis] * lengths[:, np.newaxis]
    states = grid.state_at(point + offsets.reshape(-1, 2)).reshape(_RAYS, -1)
    first_known = states[np.arange(_RAYS), (states != UNKNOWN).argmax(axis=1)]
    return bool((first_known == FREE).mean() > _MIN_SHARE)
