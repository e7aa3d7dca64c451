"""A scan's points as pieces of surface, and how far each is from the map's walls.

Loops over beams are split into arithmetic, which vectorizes, and look-ups, which do not.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.maps.distance import SCALE, YAW, to_table
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import inline, kernel

_CHORD, _BULGE = 0.15, 0.03  # A surface is straight where it keeps this close to a chord of this length each way.


@kernel
def describe(points: Array, limit: int, surfels: Array) -> Array:
    """Return the surfels, followed by points that are spread by angle. Off straight surfaces the normal is zero."""
    count, last = min(limit, len(points)), len(points) - 1
    both = np.zeros((5, surfels.shape[1] + count), float32)
    for row in range(5):
        for k in range(surfels.shape[1]):
            both[row, k] = surfels[row, k]
    features = both[:, surfels.shape[1] :]
    for k in range(count):
        i = (2 * k + 1) * len(points) // (2 * count)
        x, y = points[i, 0], points[i, 1]
        before = after = i
        while before > 0 and (points[before, 0] - x) ** 2 + (points[before, 1] - y) ** 2 < _CHORD**2:
            before = max(before - 1 - (i - before) // 2, 0)
        while after < last and (points[after, 0] - x) ** 2 + (points[after, 1] - y) ** 2 < _CHORD**2:
            after = min(after + 1 + (after - i) // 2, last)
        dx, dy = points[after, 0] - points[before, 0], points[after, 1] - points[before, 1]
        length = math.sqrt(dx * dx + dy * dy)
        features[0, k], features[1, k] = x, y
        bulge = abs(dx * (y - points[before, 1]) - dy * (x - points[before, 0]))
        if length > _CHORD and bulge < _BULGE * length:
            features[2, k], features[3, k] = -dy / length, dx / length
    return both


@kernel
def look_up(squared: Array, features: Array, place: tuple[float, ...], index: Array, work: Array) -> None:
    """Fill the first rows of `work` with each point's interpolated distance in cells, and its gradient."""
    table, width = squared.ravel(), int32(squared.shape[1])
    column, row, cos, sin = float32(place[0] - 0.5), float32(place[1] - 0.5), float32(place[2]), float32(place[3])
    right, top = float32(width - 2), float32(squared.shape[0] - 2)
    x, y, a, b, c, d, u, v = features[0], features[1], work[0], work[1], work[2], work[3], work[4], work[5]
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
        first, third = np.sqrt(a[k]), np.sqrt(c[k])
        below, above = np.sqrt(b[k]) - first, np.sqrt(d[k]) - third
        near, far = first + u[k] * below, third + u[k] * above
        a[k], b[k], c[k] = near + v[k] * (far - near), below + v[k] * (above - below), far - near


@inline
def place_in(frame: Array, x: float, y: float, yaw: float) -> tuple[float, float, float, float]:
    """Return a pose as column, row, and its cosine and sine in cells per metre."""
    column, row = to_table(frame, x, y)
    return column, row, math.cos(yaw - frame[YAW]) * frame[SCALE], math.sin(yaw - frame[YAW]) * frame[SCALE]
