"""Makes a planar scan of points in space."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import inline, kernel

DIRECTIONS = 720
_EIGHTH = DIRECTIONS // 8
_SURFACE = 0.12  # Metres behind the nearest point within which others are taken to be of the same surface.


@inline
def _direction(x: float32, y: float32) -> int32:
    """Return the number of a bearing, from -pi. It is good to half a step, which only has to keep the order."""
    across, along = abs(y), abs(x)
    slope = across / along if across < along else along / across
    steps = slope * (float32(_EIGHTH) + float32(0.35 * _EIGHTH) * (float32(1) - slope))
    steps = steps if across < along else float32(2 * _EIGHTH) - steps
    steps = steps if x > 0 else float32(4 * _EIGHTH) - steps
    steps = float32(4 * _EIGHTH) + (steps if y > 0 else -steps)
    return int32(steps if steps < float32(DIRECTIONS - 1) else float32(DIRECTIONS - 1))  # Also for NaN.


@inline
def _terms(motion: Array, row: int) -> tuple[float32, ...]:
    """Return one row of each matrix as plain numbers, which a loop need not load again."""
    (a, b, c, d), (e, f, g, h), (i, j, k, m) = motion[0, row], motion[1, row], motion[2, row]
    return a, b, c, d, e, f, g, h, i, j, k, m


@inline
def _moved(terms: tuple[float32, ...], share: float32, x: float32, y: float32, z: float32, echo: float32) -> float32:
    a, b, c, d, e, f, g, h, i, j, k, m = terms
    linear, square = e * x + f * y + g * z + h * echo, i * x + j * y + k * z + m * echo
    return a * x + b * y + c * z + d * echo + share * (linear + share * square)


@kernel
def steady(points: Array, times: Array, motion: Array, first: float, last: float) -> None:
    """Move each point by the sensor's pose at the time of measuring it.

    `points` has float32 rows of x, y and z. `motion` has three float32 3 x 4 matrices: the terms of a quadratic in the
    share of the way from time `first` to `last`. A point at the sensor itself stands for no echo, and stays there.
    """
    x, y, z = points[0], points[1], points[2]
    scale = 1 / (last - first)
    ahead, left, up = _terms(motion, 0), _terms(motion, 1), _terms(motion, 2)
    for i in range(len(x)):
        u, v, w, share = x[i], y[i], z[i], float32((times[i] - first) * scale)
        echo = float32(1) if (u != 0) | (v != 0) | (w != 0) else float32(0)
        x[i] = _moved(ahead, share, u, v, w, echo)
        y[i] = _moved(left, share, u, v, w, echo)
        z[i] = _moved(up, share, u, v, w, echo)


@kernel
def nearest_surfaces(points: Array, times: Array, rotation: Array, limits: tuple[float, ...]) -> Array:
    """Return rows of x, y and time for the nearest surface in each direction that has one, in the order of bearing.

    `points` has float32 rows of x, y and z in the sensor's frame, and is used up. `rotation` levels that frame, and
    `limits` are the lowest and highest z and the shortest and longest level distance in it. `times` may be empty.

    A surface is the mean of its points. The nearest of a dozen noisy ones would be centimetres too near.
    """
    x, y, distance = points[0], points[1], points[2]
    low, high, shortest, longest = float32(limits[0]), float32(limits[1]), float32(limits[2]), float32(limits[3])
    (a, b, c), (d, e, f), (g, h, k) = rotation[0], rotation[1], rotation[2]
    directions = np.empty(len(x), int32)
    for i in range(len(x)):
        u, v, w = x[i], y[i], distance[i]
        ahead, left, up = a * u + b * v + c * w, d * u + e * v + f * w, g * u + h * v + k * w
        level = np.sqrt(ahead * ahead + left * left)
        wanted = (up >= low) & (up <= high) & (level > shortest) & (level < longest)  # NaN is none of these.
        x[i], y[i], distance[i] = ahead, left, level if wanted else float32(math.inf)
        directions[i] = _direction(ahead, left)
    nearest = np.full(DIRECTIONS, longest, float32)
    for i in range(len(x)):
        if distance[i] < nearest[directions[i]]:
            nearest[directions[i]] = distance[i]
    sums = np.zeros((DIRECTIONS, 4))
    for i in range(len(x)):
        at = directions[i]
        if distance[i] <= nearest[at] + float32(_SURFACE):
            sums[at, 0] += x[i]
            sums[at, 1] += y[i]
            sums[at, 2] += times[i] if len(times) else 0.0
            sums[at, 3] += 1
    surfaces, count = np.empty((DIRECTIONS, 3)), 0
    for at in range(DIRECTIONS):
        if sums[at, 3]:
            for column in range(3):
                surfaces[count, column] = sums[at, column] / sums[at, 3]
            count += 1
    return surfaces[:count]
