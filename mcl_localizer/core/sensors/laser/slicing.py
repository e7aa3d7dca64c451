"""Deskews a 3D point cloud, and reduces a horizontal slice of it to a planar scan."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import inline, kernel

DIRECTIONS = 720  # Chosen: bins of bearing, about half a degree each.
_BINS_PER_OCTANT = DIRECTIONS // 8
_SURFACE_DEPTH_M = 0.12  # Chosen: points this far behind a bin's nearest one belong to the same surface.


@inline
def _bearing_bin(x: float32, y: float32) -> int32:
    """Return the bin of a bearing, from -pi. The approximate arctangent is monotonic, and good to half a bin."""
    abs_y, abs_x = abs(y), abs(x)
    slope = abs_y / abs_x if abs_y < abs_x else abs_x / abs_y
    bins = slope * (float32(_BINS_PER_OCTANT) + float32(0.35 * _BINS_PER_OCTANT) * (float32(1) - slope))
    bins = bins if abs_y < abs_x else float32(2 * _BINS_PER_OCTANT) - bins
    bins = bins if x > 0 else float32(4 * _BINS_PER_OCTANT) - bins
    bins = float32(4 * _BINS_PER_OCTANT) + (bins if y > 0 else -bins)
    return int32(bins if bins < float32(DIRECTIONS - 1) else float32(DIRECTIONS - 1))  # Also for NaN.


@inline
def _row_coefficients(motion: Array, row: int) -> tuple[float32, ...]:
    """Return one row of each of the three matrices as scalars, which a loop can keep in registers."""
    (a, b, c, d), (e, f, g, h), (i, j, k, m) = motion[0, row], motion[1, row], motion[2, row]
    return a, b, c, d, e, f, g, h, i, j, k, m


@inline
def _transform_coordinate(
    terms: tuple[float32, ...], share: float32, x: float32, y: float32, z: float32, echo: float32
) -> float32:
    """Return one coordinate of (M0 + share M1 + share² M2) (x, y, z, echo), given that row of each matrix."""
    a, b, c, d, e, f, g, h, i, j, k, m = terms
    linear, square = e * x + f * y + g * z + h * echo, i * x + j * y + k * z + m * echo
    return a * x + b * y + c * z + d * echo + share * (linear + share * square)


@kernel
def deskew(points: Array, times: Array, motion: Array, first: float, last: float) -> None:
    """Deskew the points in place: transform each by the sensor's pose at the time of its measurement.

    `points` has float32 rows of x, y and z. `motion` has three float32 3 x 4 matrices: the coefficients of that
    transform as a quadratic in (time - first) / (last - first). A point at the origin means no echo, and stays there.
    """
    x, y, z = points[0], points[1], points[2]
    scale = 1 / (last - first)
    ahead = _row_coefficients(motion, 0)
    left = _row_coefficients(motion, 1)
    up = _row_coefficients(motion, 2)
    for i in range(len(x)):
        u = x[i]
        v = y[i]
        w = z[i]
        share = float32((times[i] - first) * scale)
        echo = float32(1) if (u != 0) | (v != 0) | (w != 0) else float32(0)
        x[i] = _transform_coordinate(ahead, share, u, v, w, echo)
        y[i] = _transform_coordinate(left, share, u, v, w, echo)
        z[i] = _transform_coordinate(up, share, u, v, w, echo)


@kernel
def nearest_surfaces(points: Array, times: Array, rotation: Array, limits: tuple[float, ...]) -> Array:
    """Return (x, y, time) of the nearest surface in each bin of bearing that has one, in order of bearing.

    `points` has float32 rows of x, y and z in the sensor's frame, and is overwritten. `rotation` levels that frame.
    `limits` are the minimum and maximum of z and of horizontal range in it, in metres. `times` may be empty.

    A surface is the mean of its points, since the minimum of a dozen noisy ranges is biased short by centimetres.
    """
    x, y, distance = points[0], points[1], points[2]
    min_z = float32(limits[0])
    max_z = float32(limits[1])
    min_range = float32(limits[2])
    max_range = float32(limits[3])
    (a, b, c), (d, e, f), (g, h, k) = rotation[0], rotation[1], rotation[2]
    directions = np.empty(len(x), int32)
    for i in range(len(x)):
        u, v, w = x[i], y[i], distance[i]
        ahead, left, up = a * u + b * v + c * w, d * u + e * v + f * w, g * u + h * v + k * w
        planar_range = np.sqrt(ahead * ahead + left * left)
        # False for NaN.
        in_slice = (up >= min_z) & (up <= max_z) & (planar_range > min_range) & (planar_range < max_range)
        x[i], y[i], distance[i] = ahead, left, planar_range if in_slice else float32(math.inf)
        directions[i] = _bearing_bin(ahead, left)
    nearest = np.full(DIRECTIONS, max_range, float32)
    for i in range(len(x)):
        if distance[i] < nearest[directions[i]]:
            nearest[directions[i]] = distance[i]
    sums = np.zeros((DIRECTIONS, 4))
    for i in range(len(x)):
        index = directions[i]
        if distance[i] <= nearest[index] + float32(_SURFACE_DEPTH_M):
            sums[index, 0] += x[i]
            sums[index, 1] += y[i]
            sums[index, 2] += times[i] if len(times) else 0.0
            sums[index, 3] += 1
    surfaces, count = np.empty((DIRECTIONS, 3)), 0
    for index in range(DIRECTIONS):
        if sums[index, 3]:
            for column in range(3):
                surfaces[count, column] = sums[index, column] / sums[index, 3]
            count += 1
    return surfaces[:count]
