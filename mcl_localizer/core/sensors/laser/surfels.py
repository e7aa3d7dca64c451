"""Surfels (surface elements): points evenly spaced along the scanned surfaces, each with the surface's normal.

Spaced by angle, most points would fall on the nearest object, and a pallet could outweigh the room. Coordinates are in
metres in the robot's frame.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import float32

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import kernel, subroutine

X, Y, NX, NY, CORNER = range(5)  # The rows of a surfel array: position, unit normal and corner flag.
_HALF_WEIGHT_SURFELS = 60  # Chosen: a depth camera gives fewer, and a laser in a room more.
_SPACING_M = 0.15  # Chosen: between surfels.
_MAX_SURFELS = 240  # Chosen: bounds the cost of a scan. A long-range laser's surfels are spaced more widely.
_MIN_POINT_GAP_M = 0.035  # Chosen: closer points differ mostly by noise.
_SPECKLE_PITCH_M = 0.04  # Chosen: where beams are closer than this, any solid object stops at least two.
_MAX_OBLIQUITY = 3.0  # Chosen: the largest ratio of a surface's length to its width as seen from the laser.
_FIT_RADII_M = (0.4, 0.15, 0.06)  # Chosen: the largest neighbourhood that is straight gives the normal.
_ROUGHNESS = 0.05  # Chosen: a straight surface's RMS distance from its line, as a share of that radius.
_MAX_COPLANAR_DISTANCE_M = 0.05  # Chosen: a neighbour farther from a surfel's line is on another surface.
_PLAIN_WALL_WEIGHT = 0.45  # Chosen: how well a surfel inside a straight wall identifies the place. Any other has 1.


def inlier_weight(count: float) -> float:
    """Return the reliability of a match with `count` inlier surfels, from 0 to 1. A few can all fit by chance."""
    return count**2 / (count**2 + _HALF_WEIGHT_SURFELS**2)


@kernel
def extract_surfels(points: Array, origin_x: float, origin_y: float) -> Array:
    """Return rows of x, y, normal x and y, and corner flag. The normal faces the laser; at a corner or pole it is zero.

    The flag marks corners that are repeatable. Where the beams are sparse, a point with no normal may be anywhere on a
    wall.
    """
    xs, ys, sums, lengths, pitches = _thin_points(points, origin_x, origin_y)
    count, total = len(xs), 0.0
    for length in lengths:
        total += min(length, _SPACING_M)
    spacing = _SPACING_M * max(1.0, total / (_SPACING_M * _MAX_SURFELS))
    surfels = np.empty((5, count), float32)
    kept = 0
    last = 0
    since_last = spacing
    for i in range(count):
        since_last += lengths[i]
        dx, dy = xs[i] - xs[last], ys[i] - ys[last]
        close = since_last < spacing or (kept > 0 and dx * dx + dy * dy < spacing**2)
        # Keep steps in depth: a door jamb is shorter than the spacing, but fixes the position along a corridor.
        if close and min(since_last, abs(dx * surfels[2, kept - 1] + dy * surfels[3, kept - 1])) < 2 * _MIN_POINT_GAP_M:
            continue
        x, y, nx, ny = _fit_line(xs, ys, sums, i)
        side = 1.0 if nx * (origin_x - x) + ny * (origin_y - y) > 0 else -1.0
        surfels[0, kept], surfels[1, kept], surfels[2, kept], surfels[3, kept] = x, y, side * nx, side * ny
        surfels[4, kept] = nx == 0 and ny == 0 and pitches[i] < _SPACING_M and not _ends_a_wall(xs, ys, i)
        kept, last, since_last = kept + 1, i, 0.0
    chosen = np.empty((5, min(kept, _MAX_SURFELS)), float32)
    for row in range(5):
        for k in range(chosen.shape[1]):
            chosen[row, k] = surfels[row, k * kept // chosen.shape[1]]
    return chosen


@subroutine
def _thin_points(points: Array, origin_x: float, origin_y: float) -> tuple[Array, Array, Array, Array, Array]:
    """Drop speckle, and points within noise of the previous one.

    Return x, y, prefix sums of (x, y, x², xy, y²) for line fitting, the length of surface that each point represents,
    and the pitch: the distance between neighbouring beams at the point's range.
    """
    sums = np.zeros((len(points) + 1, 5))
    rows = np.empty((4, len(points)))
    count = 0
    swept = 0.0
    for i in range(len(points)):
        x = points[i, 0]
        y = points[i, 1]
        pitch = math.inf
        for other in (i - 1, i + 1):
            if 0 <= other < len(points):
                u, v = points[other, 0] - origin_x, points[other, 1] - origin_y
                pitch = min(pitch, abs((x - origin_x) * v - (y - origin_y) * u) / math.sqrt(u * u + v * v + 1e-12))
        gap = math.sqrt((x - rows[0, count - 1]) ** 2 + (y - rows[1, count - 1]) ** 2) if count else _SPACING_M
        swept += pitch
        if gap > _MIN_POINT_GAP_M and not (
            pitch < _SPECKLE_PITCH_M and _is_speckle(points, i, origin_x, origin_y, pitch)
        ):
            # A small near object, such as a leg, must not be credited with the gap in depth around it.
            rows[0, count], rows[1, count], rows[2, count], rows[3, count] = (
                x,
                y,
                min(gap, _MAX_OBLIQUITY * swept),
                pitch,
            )
            for j, term in enumerate((x, y, x * x, x * y, y * y)):
                sums[count + 1, j] = sums[count, j] + term
            count, swept = count + 1, 0.0
    return rows[0, :count], rows[1, :count], sums, rows[2, :count], rows[3, :count]


@subroutine
def _is_speckle(points: Array, i: int, origin_x: float, origin_y: float, pitch: float) -> bool:
    """Say whether a single beam was cut short, as by dust or rain. It would split the surface behind it."""
    own_range = math.sqrt((points[i, 0] - origin_x) ** 2 + (points[i, 1] - origin_y) ** 2)
    sides_behind = 0
    for side in (-1, 1):
        for other in range(i + side, min(max(i + 5 * side, -1), len(points)), side):
            behind = math.sqrt((points[other, 0] - origin_x) ** 2 + (points[other, 1] - origin_y) ** 2) - own_range
            if other == i + side and abs(behind) < _MIN_POINT_GAP_M / 2 + pitch:
                return False
            if behind > 2 * _MIN_POINT_GAP_M:
                sides_behind += 1
                break
    return sides_behind == 2


@subroutine
def _fit_line(xs: Array, ys: Array, sums: Array, i: int) -> tuple[float, float, float, float]:
    """Fit a total-least-squares line around point i. Return its projection, and the normal or zero if none fits."""
    x, y, end = xs[i], ys[i], len(xs) - 1
    for radius in _FIT_RADII_M:
        first, last = max(i - 1, 0), min(i + 1, end)
        while first > 0 and (xs[first - 1] - x) ** 2 + (ys[first - 1] - y) ** 2 < radius**2:
            first -= 1
        while last < end and (xs[last + 1] - x) ** 2 + (ys[last + 1] - y) ** 2 < radius**2:
            last += 1
        # A neighbour across a gap in depth is on another surface, and would give a false line along the beam.
        before = math.sqrt((xs[first] - x) ** 2 + (ys[first] - y) ** 2)
        after = math.sqrt((xs[last] - x) ** 2 + (ys[last] - y) ** 2)
        first = i if before > max(3 * after, _FIT_RADII_M[0]) else first
        last = i if after > max(3 * before, _FIT_RADII_M[0]) else last
        if last - first < 2:
            break
        inverse_count = 1 / (last - first + 1)
        mean_x = (sums[last + 1, 0] - sums[first, 0]) * inverse_count
        mean_y = (sums[last + 1, 1] - sums[first, 1]) * inverse_count
        xx = (sums[last + 1, 2] - sums[first, 2]) * inverse_count - mean_x * mean_x
        xy = (sums[last + 1, 3] - sums[first, 3]) * inverse_count - mean_x * mean_y
        yy = (sums[last + 1, 4] - sums[first, 4]) * inverse_count - mean_y * mean_y
        min_eigenvalue = (xx + yy) / 2 - math.sqrt(((xx - yy) / 2) ** 2 + xy * xy)
        if min_eigenvalue < (_ROUGHNESS * max(radius, _FIT_RADII_M[1])) ** 2:
            nx, ny = (xy, min_eigenvalue - xx) if xx > yy else (min_eigenvalue - yy, xy)
            scale = 1 / math.sqrt(nx * nx + ny * ny + 1e-30)
            nx, ny = nx * scale, ny * scale
            offset = (x - mean_x) * nx + (y - mean_y) * ny
            if offset * offset < 4 * (_ROUGHNESS * radius) ** 2 or radius == _FIT_RADII_M[-1]:
                return x - offset * nx, y - offset * ny, nx, ny
    return x, y, 0.0, 0.0


@subroutine
def _ends_a_wall(xs: Array, ys: Array, i: int) -> bool:
    """Say whether a point is collinear with those to one side: a wall leaving the view, and not a corner."""
    for near, far in ((i - 1, i - 4), (i + 1, i + 4)):
        if 0 <= far < len(xs):
            dx, dy = xs[near] - xs[far], ys[near] - ys[far]
            length = math.sqrt(dx * dx + dy * dy)
            if (
                length > 2 * _SPACING_M
                and abs((xs[i] - xs[near]) * dy - (ys[i] - ys[near]) * dx) < _MIN_POINT_GAP_M * length
            ):
                return True
    return False


@kernel
def is_distinctive(surfels: Array, k: int) -> bool:
    """Say whether surfel k is distinctive: not parallel to and in line with its neighbours on both sides."""
    x, y, nx, ny = surfels[0, k], surfels[1, k], surfels[2, k], surfels[3, k]
    for other in (max(k - 2, 0), min(k + 2, surfels.shape[1] - 1)):
        parallel = nx * surfels[2, other] + ny * surfels[3, other] > 0.97
        if not parallel or abs((surfels[0, other] - x) * nx + (surfels[1, other] - y) * ny) > _MAX_COPLANAR_DISTANCE_M:
            return True
    return False


@kernel
def weighted_points(surfels: Array) -> Array:
    """Return rows of x, y and a weight for how well each surfel identifies the place."""
    rows = np.empty((3, surfels.shape[1]), float32)
    for k in range(surfels.shape[1]):
        rows[0, k], rows[1, k], rows[2, k] = (
            surfels[0, k],
            surfels[1, k],
            1.0 if is_distinctive(surfels, k) else _PLAIN_WALL_WEIGHT,
        )
    return rows
