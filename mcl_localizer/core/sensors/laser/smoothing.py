"""Averages neighbouring endpoints where the ranges are noisy, as with a cheap laser or a depth camera.

Otherwise a plain wall would have no normals, and each of its points would pass for a corner. The noise is measured in
the scan itself, by the second differences of the ranges.
"""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import inline, kernel, subroutine

_TARGET_SIGMA_M = 0.016  # Of an averaged endpoint. Chosen: a line fit then finds a wall's normal.
_MAX_GAP_M = 0.24  # Between a pair of neighbours, beyond their noise. Chosen: under twice the spacing of the surfels.
_NOISE_BEAMS = 18  # To each side, over which the noise is measured. Chosen.
_MAX_NOISE_SHARE = 0.03  # Of the range. A rougher surface is clutter. Chosen: depth cameras have up to 2 %.
_MAX_NEAR_NOISE_M = 0.06  # The same at short range. Chosen: some lasers have 3 cm at any range.
# A bend is the size of a second difference. These are in standard deviations of one range.
_MEAN_ROOT_BEND = 0.975  # The mean square root of the lesser of two independent ones. Derived, by sampling.
_MAX_BEND = 7.5  # On a straight surface. Derived: 3 sqrt(6).


@kernel
def smoothed(points: Array, origin_x: float, origin_y: float) -> Array:
    """Return (n, 2) points in sweep order, each averaged with the pairs of neighbours that are in line with it."""
    count = len(points)
    ranges, result = np.empty(count), points.copy()
    for i in range(count):
        ranges[i] = math.sqrt((points[i, 0] - origin_x) ** 2 + (points[i, 1] - origin_y) ** 2)
    sigmas = _noise_sigmas(ranges)
    for i in range(count):
        x, y, used = points[i, 0], points[i, 1], 1
        pairs = math.ceil(((sigmas[i] / _TARGET_SIGMA_M) ** 2 - 1) / 2)
        for j in range(1, min(pairs, i, count - 1 - i) + 1):
            before, after = points[i - j], points[i + j]
            squared_gap = (after[0] - before[0]) ** 2 + (after[1] - before[1]) ** 2
            is_near = squared_gap < _MAX_GAP_M**2 + (3 * sigmas[i]) ** 2
            if is_near and _bend(ranges, i, j) < _MAX_BEND * sigmas[i]:
                x, y, used = x + before[0] + after[0], y + before[1] + after[1], used + 2
        result[i, 0], result[i, 1] = x / used, y / used
    return result


@inline
def _bend(ranges: Array, i: int, gap: int) -> float:
    """Return a second difference in metres. It is of the inverse ranges, which are nearly linear on any plain wall."""
    before, after = ranges[i - gap], ranges[i + gap]
    return 2 * abs(2 * before * after / (before + after + 1e-9) - ranges[i])


@subroutine
def _noise_sigmas(ranges: Array) -> Array:
    """Return each range's standard deviation, or 0 where it cannot be told from clutter."""
    count = len(ranges)
    bends, sums, sigmas = np.zeros(count), np.zeros(count + 1), np.zeros(count)
    for i in range(count if count > 2 else 0):
        bends[i] = _bend(ranges, min(max(i, 1), count - 2), 1)
    # An edge bends only the two beams beside it, so the lesser of two others is noise. The root damps thin objects.
    for i in range(count):
        sums[i + 1] = sums[i] + math.sqrt(min(bends[max(i - 1, 0)], bends[min(i + 2, count - 1)]))
    for i in range(count):
        first, end = max(i - _NOISE_BEAMS, 0), min(i + _NOISE_BEAMS + 1, count)
        sigma = ((sums[end] - sums[first]) / ((end - first) * _MEAN_ROOT_BEND)) ** 2
        sigmas[i] = sigma * (sigma < max(_MAX_NOISE_SHARE * ranges[i], _MAX_NEAR_NOISE_M))
    return sigmas
