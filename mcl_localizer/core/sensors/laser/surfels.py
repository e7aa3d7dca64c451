"""A scan as surfels: points spread evenly along the surfaces seen, each with the surface's normal.

Spread by angle, most points would fall on whatever is nearest, and a pallet could outvote the room.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import float32

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import kernel, subroutine

X, Y, NX, NY, CORNER = range(5)  # The rows of surfels.
HALF_A_SCAN = 60  # Surfels. A depth camera sees fewer, and a laser in a room more.
_SPACING = 0.15  # Metres between surfels.
_MOST = 240  # A long laser's surfels are spread further apart, which bounds the cost of a scan.
_FINEST = 0.035  # Metres. Points that are closer than this differ mostly by noise.
_SPECK = 0.04  # Metres between beams, below which anything solid stops two of them.
_SLANT = 3.0  # How much longer a slanting surface is taken to be than it looks, at most.
_CHORDS = (0.4, 0.15, 0.06)  # Metres to each side of a point. The longest that is straight gives the best normal.
_ROUGHNESS = 0.05  # How far a straight surface strays from its line, as a share of the chord.
_PLAIN = 0.45  # What more of a straight wall says about the place, where any detail says 1.


def inlier_weight(count: float) -> float:
    """Say how far so many surfels can be trusted, from 0 to 1. A few can all fit by chance."""
    return count**2 / (count**2 + HALF_A_SCAN**2)


@kernel
def surfels_of(points: Array, origin_x: float, origin_y: float) -> Array:
    """Return rows of x, y, the normal and a flag. The normal faces the laser, and is zero at a corner or a pole.

    The flag marks those of them that the beams are dense enough to find again. Any other may be anywhere on a wall.
    """
    xs, ys, sums, lengths, pitches = _spaced(points, origin_x, origin_y)
    count, total = len(xs), 0.0
    for length in lengths:
        total += min(length, _SPACING)
    spacing = _SPACING * max(1.0, total / (_SPACING * _MOST))
    surfels, kept, last, since = np.empty((5, count), float32), 0, 0, spacing
    for i in range(count):
        since += lengths[i]
        dx, dy = xs[i] - xs[last], ys[i] - ys[last]
        close = since < spacing or (kept > 0 and dx * dx + dy * dy < spacing**2)
        # A door's jamb is shorter than the spacing, yet all that a corridor has to say about progress.
        if close and min(since, abs(dx * surfels[2, kept - 1] + dy * surfels[3, kept - 1])) < 2 * _FINEST:
            continue
        x, y, nx, ny = _on_line(xs, ys, sums, i)
        side = 1.0 if nx * (origin_x - x) + ny * (origin_y - y) > 0 else -1.0
        surfels[0, kept], surfels[1, kept], surfels[2, kept], surfels[3, kept] = x, y, side * nx, side * ny
        surfels[4, kept] = nx == 0 and ny == 0 and pitches[i] < _SPACING and not _ends_a_wall(xs, ys, i)
        kept, last, since = kept + 1, i, 0.0
    chosen = np.empty((5, min(kept, _MOST)), float32)
    for row in range(5):
        for k in range(chosen.shape[1]):
            chosen[row, k] = surfels[row, k * kept // chosen.shape[1]]
    return chosen


@subroutine
def _spaced(points: Array, origin_x: float, origin_y: float) -> tuple[Array, Array, Array, Array, Array]:
    """Drop points that differ from the last mostly by noise.

    Return x, y, running sums for fitting lines, the surface that each point stands for, and the metres between beams.
    """
    sums, rows, count, swept = np.zeros((len(points) + 1, 5)), np.empty((4, len(points))), 0, 0.0
    for i in range(len(points)):
        x, y, pitch = points[i, 0], points[i, 1], math.inf
        for other in (i - 1, i + 1):
            if 0 <= other < len(points):
                u, v = points[other, 0] - origin_x, points[other, 1] - origin_y
                pitch = min(pitch, abs((x - origin_x) * v - (y - origin_y) * u) / math.sqrt(u * u + v * v + 1e-12))
        gap = math.sqrt((x - rows[0, count - 1]) ** 2 + (y - rows[1, count - 1]) ** 2) if count else _SPACING
        swept += pitch
        if gap > _FINEST and not (pitch < _SPECK and _is_speck(points, i, origin_x, origin_y, pitch)):
            # A speck close by, such as a leg, is no more surface than the beams that it stops.
            rows[0, count], rows[1, count], rows[2, count], rows[3, count] = x, y, min(gap, _SLANT * swept), pitch
            for j, term in enumerate((x, y, x * x, x * y, y * y)):
                sums[count + 1, j] = sums[count, j] + term
            count, swept = count + 1, 0.0
    return rows[0, :count], rows[1, :count], sums, rows[2, :count], rows[3, :count]


@subroutine
def _is_speck(points: Array, i: int, origin_x: float, origin_y: float, pitch: float) -> bool:
    """Say whether one beam alone was cut short, as by dust or rain. That would break up the surface behind it."""
    own, passed = math.sqrt((points[i, 0] - origin_x) ** 2 + (points[i, 1] - origin_y) ** 2), 0
    for side in (-1, 1):
        for other in range(i + side, min(max(i + 5 * side, -1), len(points)), side):
            behind = math.sqrt((points[other, 0] - origin_x) ** 2 + (points[other, 1] - origin_y) ** 2) - own
            if other == i + side and abs(behind) < _FINEST / 2 + pitch:
                return False
            if behind > 2 * _FINEST:
                passed += 1
                break
    return passed == 2


@subroutine
def _on_line(xs: Array, ys: Array, sums: Array, i: int) -> tuple[float, float, float, float]:
    """Return a point moved onto the line through its neighbours, and that line's normal."""
    x, y, end = xs[i], ys[i], len(xs) - 1
    for chord in _CHORDS:
        first, last = max(i - 1, 0), min(i + 1, end)
        while first > 0 and (xs[first - 1] - x) ** 2 + (ys[first - 1] - y) ** 2 < chord**2:
            first -= 1
        while last < end and (xs[last + 1] - x) ** 2 + (ys[last + 1] - y) ** 2 < chord**2:
            last += 1
        # A neighbour across a gap in depth is not on this surface, and would fake a line along the beam.
        before = math.sqrt((xs[first] - x) ** 2 + (ys[first] - y) ** 2)
        after = math.sqrt((xs[last] - x) ** 2 + (ys[last] - y) ** 2)
        first = i if before > max(3 * after, _CHORDS[0]) else first
        last = i if after > max(3 * before, _CHORDS[0]) else last
        if last - first < 2:
            break
        share = 1 / (last - first + 1)
        mean_x, mean_y = (sums[last + 1, 0] - sums[first, 0]) * share, (sums[last + 1, 1] - sums[first, 1]) * share
        xx = (sums[last + 1, 2] - sums[first, 2]) * share - mean_x * mean_x
        xy = (sums[last + 1, 3] - sums[first, 3]) * share - mean_x * mean_y
        yy = (sums[last + 1, 4] - sums[first, 4]) * share - mean_y * mean_y
        across = (xx + yy) / 2 - math.sqrt(((xx - yy) / 2) ** 2 + xy * xy)
        if across < (_ROUGHNESS * max(chord, _CHORDS[1])) ** 2:
            nx, ny = (xy, across - xx) if xx > yy else (across - yy, xy)
            scale = 1 / math.sqrt(nx * nx + ny * ny + 1e-30)
            nx, ny = nx * scale, ny * scale
            offset = (x - mean_x) * nx + (y - mean_y) * ny
            if offset * offset < 4 * (_ROUGHNESS * chord) ** 2 or chord == _CHORDS[-1]:
                return x - offset * nx, y - offset * ny, nx, ny
    return x, y, 0.0, 0.0


@subroutine
def _ends_a_wall(xs: Array, ys: Array, i: int) -> bool:
    """Say whether a point is in line with those to one side. Where a wall leaves the view, there is no corner."""
    for near, far in ((i - 1, i - 4), (i + 1, i + 4)):
        if 0 <= far < len(xs):
            dx, dy = xs[near] - xs[far], ys[near] - ys[far]
            length = math.sqrt(dx * dx + dy * dy)
            if length > 2 * _SPACING and abs((xs[i] - xs[near]) * dy - (ys[i] - ys[near]) * dx) < _FINEST * length:
                return True
    return False


@kernel
def detail_at(surfels: Array, k: int) -> bool:
    """Say whether a surfel is anything else than more of a straight wall."""
    x, y, nx, ny = surfels[0, k], surfels[1, k], surfels[2, k], surfels[3, k]
    for other in (max(k - 2, 0), min(k + 2, surfels.shape[1] - 1)):
        parallel = nx * surfels[2, other] + ny * surfels[3, other] > 0.97
        if not parallel or abs((surfels[0, other] - x) * nx + (surfels[1, other] - y) * ny) > _ROUGHNESS:
            return True
    return False


@kernel
def by_detail(surfels: Array) -> Array:
    """Return rows of x, y and how much each surfel says about the place."""
    rows = np.empty((3, surfels.shape[1]), float32)
    for k in range(surfels.shape[1]):
        rows[0, k], rows[1, k], rows[2, k] = surfels[0, k], surfels[1, k], 1.0 if detail_at(surfels, k) else _PLAIN
    return rows
