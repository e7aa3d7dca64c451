"""Sightings of reflectors: the centres of narrow runs of bright beams."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import kernel, subroutine

_MAX_WIDTH_M = 0.2  # Chosen: strips and posts are 5 to 15 cm wide, and a safety vest is wider.
_BLOOM_BEAMS = 1.0  # Chosen: a beam that only touches a reflector is bright too, which widens a run by this many.
_MIXED_PIXEL_M = 0.15  # Chosen: a run's outer beam that ends this far from the next lies between two surfaces.
_MAX_SIGHTINGS = 16  # Chosen: the nearest are kept, which bounds the cost of a scan.
_NEAR_SIGMA_M = 0.025  # Derived: one beam may end anywhere on a strip of 10 cm.
_SIGMA_RAD = 0.003  # Derived: a bearing that is rounded to half a degree.


def sighting_sigma(range_m: float | Array) -> float | Array:
    """Return the standard deviation of a sighting's position along each axis, in metres."""
    return np.hypot(_NEAR_SIGMA_M, _SIGMA_RAD * range_m)


@kernel
def sighting_variance(x: float, y: float) -> float:
    """The square of `sighting_sigma`, for a point in the robot's frame."""
    return _NEAR_SIGMA_M**2 + _SIGMA_RAD**2 * (x * x + y * y)


@kernel
def beams_with_echoes(ranges: Array, min_range: float, max_range: float) -> Array:
    """Return the index in the sweep of each point that `Scan.from_ranges` makes of these float32 ranges."""
    beams, count = np.empty(len(ranges) + 1, np.int64), 0
    for i in range(len(ranges)):
        beams[count] = i
        count += (ranges[i] < np.float32(max_range)) & (ranges[i] > max(min_range, 0.0))
    return beams[:count]


@kernel
def bright_runs(points: Array, beams: Array, is_bright: Array, x: float, y: float, increment: float) -> Array:
    """Return the (n, 2) centres of the runs that may be reflectors, nearest first.

    `points` are a scan's, `beams` has each one's index in the sweep, and `is_bright` has an entry for each beam. The
    laser is at (x, y), and its beams are `increment` radians apart.
    """
    centres, count, first = np.empty((_MAX_SIGHTINGS + 1, 2)), 0, 0
    while first < len(points):
        last = first
        if is_bright[beams[first]]:
            # A detector that a reflector saturates may drop a beam, so one may be missing.
            while last + 1 < len(points) and is_bright[beams[last + 1]] and beams[last + 1] - beams[last] <= 2:
                last += 1
            pitch = increment * math.hypot(points[first, 0] - x, points[first, 1] - y)
            if _centre(points[first : last + 1], _MAX_WIDTH_M + _BLOOM_BEAMS * pitch, centres[count]):
                _sort_in(centres, count)
                count = min(count + 1, _MAX_SIGHTINGS)
        first = last + 1
    return centres[:count].copy()


@subroutine
def _sort_in(points: Array, i: int) -> None:
    """Move point i to its place among those before it, which are sorted by their distance from the robot."""
    while i and points[i, 0] ** 2 + points[i, 1] ** 2 < points[i - 1, 0] ** 2 + points[i - 1, 1] ** 2:
        for axis in range(2):
            points[i, axis], points[i - 1, axis] = points[i - 1, axis], points[i, axis]
        i -= 1


@subroutine
def _centre(run: Array, max_width: float, centre: Array) -> bool:
    """Write the mean of a run's points to `centre`. Say whether the run is narrow enough."""
    first, last = 0, len(run) - 1
    if len(run) > 3:
        first += _distance(run, 0, 1) > _MIXED_PIXEL_M
        last -= _distance(run, last, last - 1) > _MIXED_PIXEL_M
    centre[0] = centre[1] = 0.0
    for i in range(first, last + 1):
        if _distance(run, first, i) > max_width:
            return False
        centre[0] += run[i, 0] / (last - first + 1)
        centre[1] += run[i, 1] / (last - first + 1)
    return True


@subroutine
def _distance(points: Array, i: int, j: int) -> float:
    return math.hypot(points[i, 0] - points[j, 0], points[i, 1] - points[j, 1])
