"""The robot's last key scans as a second map, which is never out of date, and how a scan is matched to it.

The map is a table of surfels that wraps around, so it follows the robot without being moved.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import discount_weakest, invert_into
from mcl_localizer.core.numerics.jit import inline, kernel, subroutine
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.surfels import detail_at

_CELL, _SIDE = 0.2, 128  # Metres, and cells. A cell has room for two surfaces that cross.
_X, _Y, _NX, _NY, _KEY, _SAY, _AHEAD, _LEFT = range(8)  # The last two: where it was in the robot's frame.
_NOISE = 0.03  # Metres between two sightings of one surface.
_FAR = 6.0  # Metres at which that variance has doubled.
_CORNER = 0.15  # The worth of a surfel with no normal, which is seldom seen at the same spot twice.
_FAKE = 0.05, 0.03  # Surfels, and a share of all, that noise in the normals fakes along a corridor.
_STATIC = 0.55  # The say of a surface that stayed put while the robot moved. One that is on the map has 1.
UNPAIRED = 1e4  # A squared distance from the map that only a surfel with no partner exceeds.
_KEYS = 25  # Key scans that the map holds.


_PLAY = 0.04  # Metres and radians that the wheels may be off in any step, even one of zero.
_JITTER = 0.06  # Metres and radians that a scan which only half pins the step may be off. The map should mend that.
_NEW = 0.2


class Match(NamedTuple):
    move: Array
    noise: Array
    inliers: float
    details: float  # How many of them are not just more of a straight wall.
    measured: bool  # The scan pins the step in every direction.
    sharp: float


class LocalMap:
    def __init__(self) -> None:
        self.table, self.oldest = np.zeros((_SIDE * _SIDE * 2, 8), float32), 1
        self._key = 0

    def clear(self) -> None:
        self.oldest = self._key + 1

    def add(self, surfels: Array, pose: Array) -> None:
        """Add a key scan."""
        self._key += 1
        self.oldest = max(self.oldest, self._key - _KEYS)
        _insert(self.table, self.oldest, self._key, surfels, pose, _NEW)

    def match(self, surfels: Array, before: Array, guess: Array, noise: Array) -> Match:
        """Return the step from `before` that puts the surfels on the map. The guess and its noise are the prior."""
        return Match(*_match(self.table, self.oldest, surfels, before, guess, noise, _PLAY, _JITTER, _FAKE))


@inline
def _precision(surfels: Array, k: int) -> float32:
    return float32(_NOISE**-2) / (float32(1) + (surfels[0, k] ** 2 + surfels[1, k] ** 2) * float32(_FAR**-2))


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
            squared = (table[slot, _X] - x) ** 2 + (table[slot, _Y] - y) ** 2
            if squared < least and table[slot, _KEY] >= oldest:
                facing = table[slot, _NX] * nx + table[slot, _NY] * ny
                squared += _CELL**2 / 4 * (facing == 0)
                if (facing == 0 or facing > 0.7) and squared < least:
                    best, least = slot, squared
    return best


@subroutine
def _pair(table: Array, oldest: int, surfels: Array, pose: Array, pairs: Array) -> None:
    """Write rows of each surfel's partner in the robot's frame: x, y, normal, say, and slot. With none, that is -1."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    for k in range(surfels.shape[1]):
        x, y = pose[0] + cos * surfels[0, k] - sin * surfels[1, k], pose[1] + sin * surfels[0, k] + cos * surfels[1, k]
        nx, ny = cos * surfels[2, k] - sin * surfels[3, k], sin * surfels[2, k] + cos * surfels[3, k]
        pairs[5, k] = slot = _nearest(table, oldest, x, y, nx, ny)
        if slot < 0:
            pairs[0, k], pairs[1, k], pairs[2, k], pairs[3, k], pairs[4, k] = 1e3, 1e3, 0, 0, 0
            continue
        if table[slot, _NX] != 0 or table[slot, _NY] != 0:
            nx, ny = table[slot, _NX], table[slot, _NY]
        pairs[0, k], pairs[1, k], pairs[2, k], pairs[3, k] = (
            table[slot, _X] - pose[0],
            table[slot, _Y] - pose[1],
            nx,
            ny,
        )
        pairs[4, k] = table[slot, _SAY] * (nx != 0 or ny != 0 or surfels[4, k] > 0)


@subroutine
def _residuals(surfels: Array, pairs: Array, x: float, y: float, yaw: float, squares: Array) -> None:
    """Write each surfel's squared distance from its partner, in units of the noise."""
    cos, sin, ox, oy = float32(math.cos(yaw)), float32(math.sin(yaw)), float32(x), float32(y)
    for k in range(surfels.shape[1]):
        dx = ox + cos * surfels[0, k] - sin * surfels[1, k] - pairs[0, k]
        dy = oy + sin * surfels[0, k] + cos * surfels[1, k] - pairs[1, k]
        corner = float32(_CORNER) * (float32(1) - pairs[2, k] ** 2 - pairs[3, k] ** 2 > float32(0.5))
        squares[k] = ((dx * pairs[2, k] + dy * pairs[3, k]) ** 2 + corner * (dx * dx + dy * dy)) * _precision(
            surfels, k
        )


@subroutine
def _normal_equations(surfels: Array, pairs: Array, at: tuple, squares: Array, scale: float, out: Array) -> float:
    """Write the information about x, y and yaw, and in a fourth row the gradient. Return the surfels' total weight."""
    cos, sin, ox, oy = float32(math.cos(at[2])), float32(math.sin(at[2])), float32(at[0]), float32(at[1])
    xx = xy = xt = yy = yt = tt = gx = gy = gt = float32(0)
    residual = float32(0)
    softness = float32(0.25 / scale**2)
    for k in range(surfels.shape[1]):
        x, y = cos * surfels[0, k] - sin * surfels[1, k], sin * surfels[0, k] + cos * surfels[1, k]
        dx, dy, nx, ny = ox + x - pairs[0, k], oy + y - pairs[1, k], pairs[2, k], pairs[3, k]
        w = pairs[4, k] * _precision(surfels, k) * float32(_NOISE**2) / (float32(1) + softness * squares[k]) ** 2
        corner = float32(_CORNER) * surfels[4, k] * (float32(1) - nx * nx - ny * ny > float32(0.5))
        residual += w * squares[k]
        a, b, c = w * (nx * nx + corner), w * nx * ny, w * (ny * ny + corner)
        u, v = b * x - a * y, c * x - b * y
        xx, xy, yy, xt, yt, tt = xx + a, xy + b, yy + c, xt + u, yt + v, tt + v * x - u * y
        gx, gy, gt = gx + a * dx + b * dy, gy + b * dx + c * dy, gt + u * dx + v * dy
    for i, row in enumerate(((xx, xy, xt), (xy, yy, yt), (xt, yt, tt), (gx, gy, gt))):
        for j in range(3):
            out[i, j] = row[j]
    return float(residual)


@kernel
def _match(
    table: Array,
    oldest: int,
    surfels: Array,
    before: Array,
    guess: Array,
    noise: Array,
    play: float,
    jitter: float,
    fake: tuple,
) -> tuple[Array, Array, float, float, bool, float]:
    wide, prior, kept = noise.copy(), np.empty((3, 3)), np.empty((3, 3))
    for i in range(3):
        wide[i, i] += play**2
    pose, wide = gaussian.predict_one(before, np.zeros((3, 3)), guess, wide)
    invert_into(wide, prior)
    pairs, squares = np.empty((6, surfels.shape[1]), float32), np.empty(surfels.shape[1], float32)
    system, inverse, start, scale = np.empty((4, 3)), np.empty((3, 3)), (pose[0], pose[1], pose[2]), 4.0
    for _ in range(4):
        _pair(table, oldest, surfels, pose, pairs)
        origin = (pose[0], pose[1], pose[2])
        for _ in range(3):
            at = (pose[0] - origin[0], pose[1] - origin[1], pose[2])
            _residuals(surfels, pairs, at[0], at[1], at[2], squares)
            weight = _normal_equations(surfels, pairs, at, squares, scale, system)
            discount_weakest(system, fake[0] + fake[1] * weight)
            for i in range(3):
                for j in range(3):
                    system[i, j] += _NOISE**2 * prior[i, j]
                    system[3, i] += _NOISE**2 * prior[i, j] * (pose[j] - start[j])
            invert_into(system, inverse)
            for i in range(3):
                pose[i] -= inverse[i, 0] * system[3, 0] + inverse[i, 1] * system[3, 1] + inverse[i, 2] * system[3, 2]
            scale = max(scale / 2, 1.0)
        if abs(pose[0] - origin[0]) + abs(pose[1] - origin[1]) + 3 * abs(pose[2] - origin[2]) < 2 * _NOISE:
            break
    _residuals(surfels, pairs, pose[0] - origin[0], pose[1] - origin[1], pose[2], squares)
    for i in range(3):
        for j in range(3):
            kept[i, j] = _NOISE**2 * (
                inverse[i, 0] * prior[0, j] + inverse[i, 1] * prior[1, j] + inverse[i, 2] * prior[2, j]
            )
    inliers = details = sharp = 0.0
    for k in range(len(squares)):
        inliers, sharp = inliers + (squares[k] < 9), sharp + math.exp(-0.5 * squares[k])
        details += (squares[k] < 9) * detail_at(surfels, k)
    # Where the scan says nothing, the guess's error is left.
    kept = gaussian.sandwich(gaussian.rotation(-before[2]), kept)
    covariance, moving = gaussian.sandwich(kept, noise), min((abs(guess[0]) + abs(guess[2])) / 0.1, 1.0)
    for i in range(3):
        covariance[i, i] += moving * max(kept[i, i] * (1 - kept[i, i]), 0.0) * jitter**2
    return gaussian.between(before, pose), covariance, inliers, details, kept[0, 0] + kept[1, 1] < 0.15, sharp


@kernel
def _insert(table: Array, oldest: int, key: int, surfels: Array, pose: Array, new: float) -> None:
    """Add a key scan. A surface keeps its first sighting for as long as that is recent, so that errors add up slowly.

    A new surface has little weight until the robot has passed it: it may be a cart that keeps pace.
    """
    pairs, squares = np.empty((6, surfels.shape[1]), float32), np.empty(surfels.shape[1], float32)
    _pair(table, oldest, surfels, pose, pairs)
    _residuals(surfels, pairs, 0.0, 0.0, pose[2], squares)
    says, cos, sin = pairs[4], math.cos(pose[2]), math.sin(pose[2])
    for k in range(surfels.shape[1]):
        says[k] = max(says[k] * (squares[k] < 4), new)
        if squares[k] < 4:
            known = table[int(pairs[5, k])]
            passed = (known[_AHEAD] - surfels[0, k]) ** 2 + (known[_LEFT] - surfels[1, k]) ** 2 > _CELL**2
            known[_SAY] = says[k] = max(says[k], 1.0 * passed)
    for k in range(surfels.shape[1]):
        x, y = pose[0] + cos * surfels[0, k] - sin * surfels[1, k], pose[1] + sin * surfels[0, k] + cos * surfels[1, k]
        nx, ny = cos * surfels[2, k] - sin * surfels[3, k], sin * surfels[2, k] + cos * surfels[3, k]
        slot = table[_slot(int(math.floor(x / _CELL)), int(math.floor(y / _CELL))) + (abs(nx) > abs(ny))]
        same = squares[k] < 4 and abs(slot[_X] - x) + abs(slot[_Y] - y) < 2 * _CELL
        if not same or slot[_KEY] < max(oldest, key - _KEYS + 3):
            for j, value in enumerate((x, y, nx, ny, float(key))):
                slot[j] = value
            slot[_SAY], slot[_AHEAD], slot[_LEFT] = says[k], surfels[0, k], surfels[1, k]


def match_pair(first: Array, second: Array, step: Array) -> tuple[float, float]:
    """Match two scans' surfels, from a guess at the step between them. Return the share that matches, and the turn."""
    scans = LocalMap()
    _insert(scans.table, scans.oldest, scans.oldest, first, np.zeros(3), 1.0)
    match = scans.match(second, np.zeros(3), step, gaussian.isotropic(0.1, 0.1))
    return match.sharp / max(second.shape[1], 1), float(match.move[2])
