"""Endpoints on a surface that the map lacks, as missing data.

Where a mapped wall ends at a frontier, the real one may go on. Its endpoints would draw the particles back along it,
until all of them lie on the mapped part.
"""

from __future__ import annotations

import numpy as np
from numpy import float32, int32

from mcl_localizer.core.maps.distance import MARGIN, SCALE, DistanceMap, index_of
from mcl_localizer.core.maps.grid import FREE
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns
from mcl_localizer.core.particles.clusters import mean_and_compactness
from mcl_localizer.core.sensors.laser.surfaces import pose_in_table
from mcl_localizer.kernels.jit import inline, kernel

_FRONTIER_WIDTH_M = 0.15  # To each side of the boundary between free and unknown cells. Chosen.
_MIN_WALL_DISTANCE_M = 0.45  # Chosen: half of a door, whose gap in the wall is real.
_RADIUS_M = 1.0  # Around such an endpoint. Chosen: that distance, and two deviations of a cloud in a corridor.


def mapped_points(distance_map: DistanceMap, poses: Array, points: Array) -> Array:
    """Return the (n, 2) points in the robot's frame, without those that a compact cloud puts near a frontier."""
    points = np.ascontiguousarray(points, dtype=float)
    return _mapped_points(distance_map.squared, distance_map.grid.cells, distance_map.frame, columns(poses), points)


@kernel
def _mapped_points(squared: Array, cells: Array, frame: Array, poses: Array, points: Array) -> Array:
    pose, is_compact = mean_and_compactness(poses)
    if not is_compact:
        return points
    x, y, cos, sin = pose_in_table(frame, pose[0], pose[1], pose[2])
    width = max(round(_FRONTIER_WIDTH_M * frame[SCALE]), 1)
    min_squared = max(_MIN_WALL_DISTANCE_M * frame[SCALE], width) ** 2
    dropped = np.zeros(len(points), np.bool_)
    for k in range(len(points)):
        ahead, left = points[k, 0], points[k, 1]
        across, up = float32(x + cos * ahead - sin * left), float32(y + sin * ahead + cos * left)
        index = np.int64(index_of(across, up, int32(squared.shape[1]), int32(squared.shape[0])))
        row, column = index // squared.shape[1], index % squared.shape[1]
        if squared[row, column] > min_squared and _is_frontier(cells, row - MARGIN, column - MARGIN, width):
            for other in range(len(points)):
                dropped[other] |= (points[other, 0] - ahead) ** 2 + (points[other, 1] - left) ** 2 < _RADIUS_M**2
    kept, count = np.empty((len(points) + 1, 2)), 0
    for k in range(len(points)):
        kept[count, 0], kept[count, 1] = points[k, 0], points[k, 1]
        count += not dropped[k]
    return kept[:count]


@inline
def _is_frontier(cells: Array, row: int, column: int, width: int) -> bool:
    """Say whether some, but not all, of four cells around one are free. No obstacle is that near."""
    free = 0
    for i, j in ((row + width, column), (row - width, column), (row, column + width), (row, column - width)):
        if 0 <= i < cells.shape[0] and 0 <= j < cells.shape[1]:
            free += cells[i, j] == FREE
    return 0 < free < 4
