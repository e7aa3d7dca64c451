"""The points and normals that scan-to-map matching uses, and their look-up in the distance map.

Loops over beams are split into arithmetic, which vectorizes, and look-ups, which do not.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.maps.distance import SCALE, YAW, to_table
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import inline, kernel

_HALF_CHORD_M = 0.15  # Chosen: a point's normal comes from the chord between neighbours this far to each side.
_MAX_CHORD_DISTANCE_M = 0.03  # Chosen: a point farther from that chord is not on a straight surface.


@kernel
def matching_features(points: Array, limit: int, surfels: Array) -> Array:
    """Return the surfels, then up to `limit` points evenly spaced by angle, in the robot's frame.

    The rows are x, y, normal x and y, and corner flag. The normal is zero where the surface is not straight.
    """
    count, last = min(limit, len(points)), len(points) - 1
    combined = np.zeros((5, surfels.shape[1] + count), float32)
    for row in range(5):
        for k in range(surfels.shape[1]):
            combined[row, k] = surfels[row, k]
    features = combined[:, surfels.shape[1] :]
    for k in range(count):
        i = (2 * k + 1) * len(points) // (2 * count)
        x, y = points[i, 0], points[i, 1]
        before = after = i
        while before > 0 and (points[before, 0] - x) ** 2 + (points[before, 1] - y) ** 2 < _HALF_CHORD_M**2:
            before = max(before - 1 - (i - before) // 2, 0)
        while after < last and (points[after, 0] - x) ** 2 + (points[after, 1] - y) ** 2 < _HALF_CHORD_M**2:
            after = min(after + 1 + (after - i) // 2, last)
        dx, dy = points[after, 0] - points[before, 0], points[after, 1] - points[before, 1]
        length = math.sqrt(dx * dx + dy * dy)
        features[0, k], features[1, k] = x, y
        cross_product = abs(dx * (y - points[before, 1]) - dy * (x - points[before, 0]))
        if length > _HALF_CHORD_M and cross_product < _MAX_CHORD_DISTANCE_M * length:
            features[2, k], features[3, k] = -dy / length, dx / length
    return combined


@kernel
def interpolate_distances(
    squared: Array, features: Array, table_pose: tuple[float, ...], index: Array, work: Array
) -> None:
    """Interpolate the distance map bilinearly at each point.

    Rows 0 to 2 of `work` receive the distance in cells, and its gradient along the table's columns and rows. `index`
    receives the flat index of the first of the four cells. `table_pose` is from `pose_in_table`.
    """
    table, width = squared.ravel(), int32(squared.shape[1])
    column = float32(table_pose[0] - 0.5)
    row = float32(table_pose[1] - 0.5)
    cos = float32(table_pose[2])
    sin = float32(table_pose[3])
    right, top = float32(width - 2), float32(squared.shape[0] - 2)
    x = features[0]
    y = features[1]
    a = work[0]
    b = work[1]
    c = work[2]
    d = work[3]
    u = work[4]
    v = work[5]
    for k in range(len(x)):
        across, up = column + cos * x[k] - sin * y[k], row + sin * x[k] + cos * y[k]
        across, up = (across if across > 0 else float32(0)), (up if up > 0 else float32(0))
        across, up = (across if across < right else right), (up if up < top else top)
        index[k] = int32(up) * width + int32(across)
        u[k], v[k] = across - np.floor(across), up - np.floor(up)
    for k in range(len(x)):
        low, high = index[k], uint32(index[k] + uint32(width))
        a[k], b[k], c[k], d[k] = table[low], table[low + uint32(1)], table[high], table[high + uint32(1)]
    for k in range(len(x)):
        d00, d10 = np.sqrt(a[k]), np.sqrt(c[k])
        slope0, slope1 = np.sqrt(b[k]) - d00, np.sqrt(d[k]) - d10
        d0, d1 = d00 + u[k] * slope0, d10 + u[k] * slope1
        a[k], b[k], c[k] = d0 + v[k] * (d1 - d0), slope0 + v[k] * (slope1 - slope0), d1 - d0


@inline
def pose_in_table(frame: Array, x: float, y: float, yaw: float) -> tuple[float, float, float, float]:
    """Convert a pose from the map frame to the table's: column, row, and the yaw's cosine and sine times cells/m."""
    column, row = to_table(frame, x, y)
    return column, row, math.cos(yaw - frame[YAW]) * frame[SCALE], math.sin(yaw - frame[YAW]) * frame[SCALE]
