"""The robot's last key scans as a second map, which is never out of date, and how a scan is matched to it.

The map is a table of surfels that wraps around, so it follows the robot without being moved.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy import float32

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.surfels import CORNER, NX, NY, X, Y, detail_at
from mcl_localizer.kernels.jit import inline, kernel, subroutine

_CELL, _SIDE = 0.2, 128  # Metres, and cells. A cell has room for two surfaces that cross.
# The map's columns go on from a surfel's X, Y, NX and NY. The last two are where it was in the robot's frame.
_WEIGHT, _KEY, _AHEAD, _LEFT = range(4, 8)
_SLOT = 5  # A scan's pairs have rows of the partner's X to _WEIGHT, and then of its place in the table.
_KEYS = 25  # Key scans that the map holds.
_NOISE, _FAR = 0.03, 6.0  # Metres between two sightings of one surface, and the range at which that variance doubles.
_INLIER, _SAME = 9, 4  # Squared distances, in units of that noise.
_POINT, _NEW = 0.15, 0.2  # The weights of a surfel with no normal, and of one that the robot has not passed yet.
_FAKE = 0.05, 0.03  # Surfels, and so many for each squared residual, that noise in the normals fakes along a corridor.
_PLAY = 0.04  # Metres and radians that the guess may be off in any step, even one of zero.
_JITTER = 0.06  # Metres and radians that a scan which only half pins the step may be off.
_NO_SLIP = np.zeros(3)


@dataclass(slots=True)
class Match:
    move: Array
    noise: Array
    inliers: float
    details: float  # How many of them are not just more of a straight wall.
    score: float  # The inliers, each by how closely it fits.


class LocalMap:
    def __init__(self) -> None:
        self._table = np.zeros((_SIDE * _SIDE * 2, 8), float32)
        self._oldest, self._key = 1, 0

    def clear(self) -> None:
        self._oldest = self._key + 1

    def add(self, surfels: Array, pose: Array, weight: float = _NEW) -> None:
        """Add a key scan."""
        self._key += 1
        self._oldest = max(self._oldest, self._key - _KEYS)
        _insert(self._table, self._oldest, self._key, surfels, pose, weight)

    def match(
        self, surfels: Array, before: Array, guess: Array, noise: Array, slip: Array = _NO_SLIP, lasts: float = 0.0
    ) -> Match:
        """Return the step from `before` that puts the surfels on the map. The guess and its noise are the prior.

        `slip` is by how much recent steps have differed from their guess. The share that `lasts` is expected again.
        """
        move, noise = guess.copy(), noise.copy()
        return Match(move, noise, *_match(self._table, self._oldest, surfels, before, move, noise, slip, lasts))


def match_pair(first: Array, second: Array, step: Array) -> tuple[float, float]:
    """Match two scans' surfels, from a guess at the step between them. Return the share that matches, and the turn."""
    scans = LocalMap()
    scans.add(first, np.zeros(3), weight=1.0)
    match = scans.match(second, np.zeros(3), step, gaussian.isotropic(0.1, 0.1))
    return match.score / max(second.shape[1], 1), float(match.move[2])


@inline
def _precision(surfels: Array, k: int) -> float32:
    return float32(1) / (float32(1) + (surfels[X, k] ** 2 + surfels[Y, k] ** 2) * float32(_FAR**-2))


@inline
def _placed(surfels: Array, k: int, x: float, y: float, cos: float, sin: float) -> tuple[float, float, float, float]:
    ahead, left, nx, ny = surfels[X, k], surfels[Y, k], surfels[NX, k], surfels[NY, k]
    return x + cos * ahead - sin * left, y + sin * ahead + cos * left, cos * nx - sin * ny, sin * nx + cos * ny


@inline
def _slot(column: int, row: int) -> int:
    return ((row & (_SIDE - 1)) * _SIDE + (column & (_SIDE - 1))) * 2


@inline
def _nearest(table: Array, oldest: int, x: float, y: float, nx: float, ny: float) -> int:
    """Return the nearest surfel that could be the same surface, or -1."""
    column, row = int(math.floor(x / _CELL)), int(math.floor(y / _CELL))
    best, least = -1, (1.5 * _CELL) ** 2
    for near in range(9):
        first = _slot(column + near % 3 - 1, row + near // 3 - 1)
        for slot in (first, first + 1):
            squared = (table[slot, X] - x) ** 2 + (table[slot, Y] - y) ** 2
            if squared < least and table[slot, _KEY] >= oldest:
                facing = table[slot, NX] * nx + table[slot, NY] * ny
                squared += _CELL**2 / 4 * (facing == 0)
                if (facing == 0 or facing > 0.7) and squared < least:
                    best, least = slot, squared
    return best


@subroutine
def _pair(table: Array, oldest: int, surfels: Array, pose: Array, pairs: Array) -> None:
    """Write each surfel's partner, from the pose's position. One that has none gets a partner far away."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    for k in range(surfels.shape[1]):
        x, y, nx, ny = _placed(surfels, k, pose[0], pose[1], cos, sin)
        pairs[_SLOT, k] = slot = _nearest(table, oldest, x, y, nx, ny)
        if slot < 0:
            pairs[X, k], pairs[Y, k], pairs[NX, k], pairs[NY, k], pairs[_WEIGHT, k] = 1e3, 1e3, 0, 0, 0
            continue
        if table[slot, NX] != 0 or table[slot, NY] != 0:
            nx, ny = table[slot, NX], table[slot, NY]
        pairs[X, k], pairs[Y, k], pairs[NX, k], pairs[NY, k] = (
            table[slot, X] - pose[0],
            table[slot, Y] - pose[1],
            nx,
            ny,
        )
        pairs[_WEIGHT, k] = table[slot, _WEIGHT] * (nx != 0 or ny != 0 or surfels[CORNER, k] > 0)


@subroutine
def _residuals(surfels: Array, pairs: Array, at: tuple, squares: Array) -> None:
    """Write each surfel's squared distance from its partner, in units of the noise."""
    cos, sin, ox, oy = float32(math.cos(at[2])), float32(math.sin(at[2])), float32(at[0]), float32(at[1])
    for k in range(surfels.shape[1]):
        dx = ox + cos * surfels[X, k] - sin * surfels[Y, k] - pairs[X, k]
        dy = oy + sin * surfels[X, k] + cos * surfels[Y, k] - pairs[Y, k]
        point = float32(_POINT) * (float32(1) - pairs[NX, k] ** 2 - pairs[NY, k] ** 2 > float32(0.5))
        squared = (dx * pairs[NX, k] + dy * pairs[NY, k]) ** 2 + point * (dx * dx + dy * dy)
        squares[k] = squared * _precision(surfels, k) * float32(_NOISE**-2)


@subroutine
def _normal_equations(surfels: Array, pairs: Array, at: tuple, squares: Array, scale: float, out: Array) -> None:
    """Write the information about x, y and yaw, and in a fourth row the gradient."""
    cos, sin, ox, oy = float32(math.cos(at[2])), float32(math.sin(at[2])), float32(at[0]), float32(at[1])
    xx = xy = xt = yy = yt = tt = gx = gy = gt = residual = float32(0)
    softness = float32(1 / (_SAME * scale**2))
    for k in range(surfels.shape[1]):
        x, y = cos * surfels[X, k] - sin * surfels[Y, k], sin * surfels[X, k] + cos * surfels[Y, k]
        dx, dy, nx, ny = ox + x - pairs[X, k], oy + y - pairs[Y, k], pairs[NX, k], pairs[NY, k]
        w = pairs[_WEIGHT, k] * _precision(surfels, k) / (float32(1) + softness * squares[k]) ** 2
        point = float32(_POINT) * surfels[CORNER, k] * (float32(1) - nx * nx - ny * ny > float32(0.5))
        a, b, c, residual = w * (nx * nx + point), w * nx * ny, w * (ny * ny + point), residual + w * squares[k]
        u, v = b * x - a * y, c * x - b * y
        xx, xy, yy, xt, yt, tt = xx + a, xy + b, yy + c, xt + u, yt + v, tt + v * x - u * y
        gx, gy, gt = gx + a * dx + b * dy, gy + b * dx + c * dy, gt + u * dx + v * dy
    for i, row in enumerate(((xx, xy, xt), (xy, yy, yt), (xt, yt, tt), (gx, gy, gt))):
        for j in range(3):
            out[i, j] = row[j]
    gaussian.discount_weakest(out, _FAKE[0] + _FAKE[1] * float(residual))


@kernel
def _match(
    table: Array, oldest: int, surfels: Array, before: Array, move: Array, noise: Array, slip: Array, lasts: float
) -> tuple:
    """Robust Gauss-Newton steps, point to line. They mend move and noise. Return the other fields of a `Match`."""
    pose, wide, prior, kept = before.copy(), np.zeros((3, 3)), np.empty((3, 3)), np.empty((3, 3))
    for i in range(3):
        move[i] += lasts * slip[i]
        noise[i, i] += (3 * slip[i]) ** 2  # It adds up faster than noise.
        wide[i, i] = _PLAY**2 * (i < 2)
    gaussian.advance(pose, wide, move, noise)
    wide[2, 2] += _PLAY**2
    gaussian.invert_into(wide, prior)
    pairs, squares = np.empty((6, surfels.shape[1]), float32), np.empty(surfels.shape[1], float32)
    system, inverse, start, scale = np.empty((4, 3)), np.empty((3, 3)), (pose[0], pose[1], pose[2]), 4.0
    for _ in range(4):
        _pair(table, oldest, surfels, pose, pairs)
        origin = (pose[0], pose[1], pose[2])
        for _ in range(3):
            at = (pose[0] - origin[0], pose[1] - origin[1], pose[2])
            _residuals(surfels, pairs, at, squares)
            _normal_equations(surfels, pairs, at, squares, scale, system)
            for i in range(3):
                for j in range(3):
                    system[i, j] += _NOISE**2 * prior[i, j]
                    system[3, i] += _NOISE**2 * prior[i, j] * (pose[j] - start[j])
            gaussian.invert_into(system, inverse)
            for i in range(3):
                pose[i] -= inverse[i, 0] * system[3, 0] + inverse[i, 1] * system[3, 1] + inverse[i, 2] * system[3, 2]
            scale = max(scale / 2, 1.0)
        if abs(pose[0] - origin[0]) + abs(pose[1] - origin[1]) + 3 * abs(pose[2] - origin[2]) < 2 * _NOISE:
            break
    _residuals(surfels, pairs, (pose[0] - origin[0], pose[1] - origin[1], pose[2]), squares)
    inliers = details = score = 0.0
    for k in range(len(squares)):
        if squares[k] < _INLIER:
            inliers, details, score = inliers + 1, details + detail_at(surfels, k), score + math.exp(-0.5 * squares[k])

    # Where the scan says nothing, the guess's error is kept.
    for i in range(3):
        for j in range(3):
            product = inverse[i, 0] * prior[0, j] + inverse[i, 1] * prior[1, j] + inverse[i, 2] * prior[2, j]
            kept[i, j] = _NOISE**2 * product
    kept = gaussian.transform_covariance(gaussian.rotation(-before[2]), kept)
    covariance, moving = (
        gaussian.transform_covariance(kept, noise),
        min((abs(move[0]) + abs(move[2])) / (_CELL / 2), 1.0),
    )
    found = gaussian.between(before, pose)
    for i in range(3):
        covariance[i, i] += moving * max(kept[i, i] * (1 - kept[i, i]), 0.0) * _JITTER**2
        move[i], noise[i, 0], noise[i, 1], noise[i, 2] = found[i], covariance[i, 0], covariance[i, 1], covariance[i, 2]
    return inliers, details, score


@kernel
def _insert(table: Array, oldest: int, key: int, surfels: Array, pose: Array, new: float) -> None:
    """Add a key scan. A surface keeps its first sighting for as long as that is recent, so that errors add up slowly.

    Its weight is that of a `new` one until the robot has passed it, since it may be a cart that keeps pace.
    """
    pairs, squares = np.empty((6, surfels.shape[1]), float32), np.empty(surfels.shape[1], float32)
    _pair(table, oldest, surfels, pose, pairs)
    _residuals(surfels, pairs, (0.0, 0.0, pose[2]), squares)
    weights, cos, sin = pairs[_WEIGHT], math.cos(pose[2]), math.sin(pose[2])
    for k in range(surfels.shape[1]):
        weights[k] = max(weights[k] * (squares[k] < _SAME), new)
        if squares[k] < _SAME:
            known = table[int(pairs[_SLOT, k])]
            passed = (known[_AHEAD] - surfels[X, k]) ** 2 + (known[_LEFT] - surfels[Y, k]) ** 2 > _CELL**2
            known[_WEIGHT] = weights[k] = max(weights[k], 1.0 * passed)
    for k in range(surfels.shape[1]):
        x, y, nx, ny = _placed(surfels, k, pose[0], pose[1], cos, sin)
        slot = table[_slot(int(math.floor(x / _CELL)), int(math.floor(y / _CELL))) + (abs(nx) > abs(ny))]
        same = squares[k] < _SAME and abs(slot[X] - x) + abs(slot[Y] - y) < 2 * _CELL
        if not same or slot[_KEY] < max(oldest, key - _KEYS + 3):
            slot[X], slot[Y], slot[NX], slot[NY], slot[_KEY] = x, y, nx, ny, key
            slot[_WEIGHT], slot[_AHEAD], slot[_LEFT] = weights[k], surfels[X, k], surfels[Y, k]
