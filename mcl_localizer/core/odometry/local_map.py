"""A local map of the robot's latest key scans, and point-to-line ICP against it, for scan odometry.

Unlike the static map it is never out of date. It holds surfels (surface points with normals) in the frame of the poses
given to it, in a table whose indices wrap around, so it follows the robot without being shifted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy import float32

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.surfels import CORNER, NX, NY, X, Y, is_distinctive
from mcl_localizer.kernels.jit import inline, kernel, subroutine

_CELL_M = 0.2  # Chosen. A cell has two slots, for surfaces that cross.
_SIDE_CELLS = 128  # Chosen: a power of two, so that a mask wraps an index.
_MAX_KEY_SCANS = 25  # Chosen: surfels of older key scans are ignored.

# Columns of the table, after a surfel's X, Y, NX and NY.
_WEIGHT = 4
_KEY = 5  # The number of the key scan that added the surfel.
_ROBOT_X = 6  # Its position in the robot's frame at that time.
_ROBOT_Y = 7
# Rows of `pairs`: the corresponding map surfel's X, Y, NX, NY and _WEIGHT, then its index in the table.
_SLOT = 5

_SIGMA_M = 0.03  # Chosen: standard deviation of the residual between two observations of one surface.
_VARIANCE_DOUBLING_RANGE_M = 6.0  # Chosen: its variance grows by the factor 1 + (range / this)².
_INLIER_CHI2 = 9  # Chosen: squared normalized residual, so 3 sigma.
_SAME_SURFACE_CHI2 = 4  # Chosen: 2 sigma. It is also the scale of the robust weight.
_POINT_TO_POINT_WEIGHT = 0.15  # Chosen: for a pair with no normal.
_NEW_SURFEL_WEIGHT = 0.2  # Chosen: for a surfel that may be moving with the robot.
# Noise in the normals gives spurious information along a corridor. This much is removed from the weakest direction.
_DEGENERACY_FLOOR_SURFELS = 0.05  # Chosen.
_DEGENERACY_FLOOR_PER_CHI2 = 0.02  # Chosen: more for each unit of weighted squared residual.
_MIN_PRIOR_SIGMA = 0.04  # Chosen: metres and radians, added to the guess's uncertainty even for a step of zero.
_PARTIAL_CONSTRAINT_SIGMA = 0.06  # Chosen: metres and radians, extra error where scan and prior have similar weight.
_NO_SLIP = np.zeros(3)


@dataclass(slots=True)
class Match:
    """The result of matching one scan."""

    move: Array  # The step (forward, left, turn), in the robot's frame at its start.
    noise: Array  # Its 3 x 3 covariance.
    inliers: float  # The number of surfels that match.
    details: float  # How many of those are distinctive: not inside a straight wall.
    score: float  # The sum of exp(-chi² / 2) over the inliers.
    guess_score: float  # The same at the prior's mean.
    prior_share: float  # The prior's weight along the guessed step: 1 if the scan does not constrain that direction.


class LocalMap:
    def __init__(self) -> None:
        self._table = np.zeros((_SIDE_CELLS * _SIDE_CELLS * 2, 8), float32)
        self._oldest_key, self._newest_key = 1, 0

    def clear(self) -> None:
        self._oldest_key = self._newest_key + 1

    def add(self, surfels: Array, pose: Array, weight: float = _NEW_SURFEL_WEIGHT) -> None:
        """Add a key scan: its surfels in the robot's frame, taken at `pose`."""
        self._newest_key += 1
        self._oldest_key = max(self._oldest_key, self._newest_key - _MAX_KEY_SCANS)
        _insert(self._table, self._oldest_key, self._newest_key, surfels, pose, weight)

    def match(
        self, surfels: Array, before: Array, guess: Array, noise: Array, slip: Array = _NO_SLIP, lasts: float = 0.0
    ) -> Match:
        """Return the step from the pose `before` that aligns the surfels with the map, with a Gaussian prior on it.

        `guess` and `noise` are the prior's mean and covariance. `slip` is how far recent steps have differed from their
        guesses: it widens the prior, and the share `lasts` of it shifts the mean.
        """
        move, noise = guess.copy(), noise.copy()
        return Match(move, noise, *_match(self._table, self._oldest_key, surfels, before, move, noise, slip, lasts))


def match_pair(first: Array, second: Array, step: Array) -> tuple[float, float]:
    """Match two scans' surfels from a guessed step. Return the score per surfel (0 to 1) and the turn in radians."""
    scans = LocalMap()
    scans.add(first, np.zeros(3), weight=1.0)
    match = scans.match(second, np.zeros(3), step, gaussian.isotropic(0.1, 0.1))
    return match.score / max(second.shape[1], 1), float(match.move[2])


@inline
def _precision(surfels: Array, k: int) -> float32:
    """Return a surfel's inverse variance, relative to that at zero range."""
    return float32(1) / (
        float32(1) + (surfels[X, k] ** 2 + surfels[Y, k] ** 2) * float32(_VARIANCE_DOUBLING_RANGE_M**-2)
    )


@inline
def _transform_surfel(
    surfels: Array, k: int, x: float, y: float, cos: float, sin: float
) -> tuple[float, float, float, float]:
    """Return a surfel's position and normal, transformed from the robot's frame to the local map's."""
    ahead, left, nx, ny = surfels[X, k], surfels[Y, k], surfels[NX, k], surfels[NY, k]
    return x + cos * ahead - sin * left, y + sin * ahead + cos * left, cos * nx - sin * ny, sin * nx + cos * ny


@inline
def _slot(column: int, row: int) -> int:
    return ((row & (_SIDE_CELLS - 1)) * _SIDE_CELLS + (column & (_SIDE_CELLS - 1))) * 2


@inline
def _nearest(table: Array, oldest: int, x: float, y: float, nx: float, ny: float) -> int:
    """Return the table index of the nearest surfel with a compatible normal, or -1."""
    column, row = int(math.floor(x / _CELL_M)), int(math.floor(y / _CELL_M))
    best, least = -1, (1.5 * _CELL_M) ** 2
    for neighbour in range(9):
        first = _slot(column + neighbour % 3 - 1, row + neighbour // 3 - 1)
        for slot in (first, first + 1):
            squared = (table[slot, X] - x) ** 2 + (table[slot, Y] - y) ** 2
            if squared < least and table[slot, _KEY] >= oldest:
                normal_cosine = table[slot, NX] * nx + table[slot, NY] * ny
                squared += _CELL_M**2 / 4 * (normal_cosine == 0)
                if (normal_cosine == 0 or normal_cosine > 0.7) and squared < least:
                    best, least = slot, squared
    return best


@subroutine
def _find_correspondences(table: Array, oldest: int, surfels: Array, pose: Array, pairs: Array) -> None:
    """Write each surfel's correspondence, relative to the pose's position. With none, write a far point of weight 0."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    for k in range(surfels.shape[1]):
        x, y, nx, ny = _transform_surfel(surfels, k, pose[0], pose[1], cos, sin)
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
def _residuals(surfels: Array, pairs: Array, trial_pose: tuple, chi2: Array) -> None:
    """Write each surfel's squared normalized residual: point-to-line, or point-to-point if the pair has no normal.

    `trial_pose` is the position relative to that at which the pairs were found, and the absolute yaw.
    """
    cos = float32(math.cos(trial_pose[2]))
    sin = float32(math.sin(trial_pose[2]))
    ox = float32(trial_pose[0])
    oy = float32(trial_pose[1])
    for k in range(surfels.shape[1]):
        dx = ox + cos * surfels[X, k] - sin * surfels[Y, k] - pairs[X, k]
        dy = oy + sin * surfels[X, k] + cos * surfels[Y, k] - pairs[Y, k]
        point = float32(_POINT_TO_POINT_WEIGHT) * (float32(1) - pairs[NX, k] ** 2 - pairs[NY, k] ** 2 > float32(0.5))
        squared = (dx * pairs[NX, k] + dy * pairs[NY, k]) ** 2 + point * (dx * dx + dy * dy)
        chi2[k] = squared * _precision(surfels, k) * float32(_SIGMA_M**-2)


@subroutine
def _normal_equations(surfels: Array, pairs: Array, trial_pose: tuple, chi2: Array, scale: float, out: Array) -> None:
    """Write JᵀWJ over x, y and yaw to rows 0 to 2 of `out`, and the gradient to row 3, with Geman-McClure weights."""
    cos = float32(math.cos(trial_pose[2]))
    sin = float32(math.sin(trial_pose[2]))
    ox = float32(trial_pose[0])
    oy = float32(trial_pose[1])
    xx = xy = xt = yy = yt = tt = gx = gy = gt = residual = exx = exy = eyy = ext = eyt = ett = float32(0)
    inverse_scale = float32(1 / (_SAME_SURFACE_CHI2 * scale**2))
    for k in range(surfels.shape[1]):
        x = cos * surfels[X, k] - sin * surfels[Y, k]
        y = sin * surfels[X, k] + cos * surfels[Y, k]
        dx = ox + x - pairs[X, k]
        dy = oy + y - pairs[Y, k]
        nx = pairs[NX, k]
        ny = pairs[NY, k]
        w = pairs[_WEIGHT, k] * _precision(surfels, k) / (float32(1) + inverse_scale * chi2[k]) ** 2
        point = float32(_POINT_TO_POINT_WEIGHT) * surfels[CORNER, k] * (float32(1) - nx * nx - ny * ny > float32(0.5))
        a = w * (nx * nx + point)
        b = w * nx * ny
        c = w * (ny * ny + point)
        residual = residual + w * chi2[k]
        scan_nx, scan_ny = cos * surfels[NX, k] - sin * surfels[NY, k], sin * surfels[NX, k] + cos * surfels[NY, k]
        both = w * (scan_nx * nx + scan_ny * ny)  # 0 unless both have a normal.
        ex, ey = both * (nx - scan_nx), both * (ny - scan_ny)
        exx, exy, eyy = exx + nx * ex, exy + nx * ey + ny * ex, eyy + ny * ey
        nt, et = x * ny - y * nx, x * ey - y * ex
        ext, eyt, ett = ext + nx * et + nt * ex, eyt + ny * et + nt * ey, ett + nt * et
        u, v = b * x - a * y, c * x - b * y
        xx = xx + a
        xy = xy + b
        yy = yy + c
        xt = xt + u
        yt = yt + v
        tt = tt + v * x - u * y
        gx, gy, gt = gx + a * dx + b * dy, gy + b * dx + c * dy, gt + u * dx + v * dy
    for i, row in enumerate(((xx, xy, xt), (xy, yy, yt), (xt, yt, tt), (gx, gy, gt))):
        for j in range(3):
            out[i, j] = row[j]
    # The information from the local map's normals that the scan's normals do not share.
    noise = float(exx), float(exy) / 2, float(eyy), float(ext) / 2, float(eyt) / 2, float(ett)
    # At a wide scale, residuals are large for want of convergence, and not by noise.
    floor = _DEGENERACY_FLOOR_SURFELS + _DEGENERACY_FLOOR_PER_CHI2 * float(residual) / scale**2
    gaussian.discount_weakest(out, floor, noise)


@subroutine
def _score(chi2: Array) -> float:
    score = 0.0
    for value in chi2:
        if value < _INLIER_CHI2:
            score += math.exp(-0.5 * value)
    return score


@kernel
def _match(
    table: Array, oldest: int, surfels: Array, before: Array, move: Array, noise: Array, slip: Array, lasts: float
) -> tuple:
    """Run ICP with robust Gauss-Newton steps. Update `move` and `noise` in place, and return `Match`'s other fields."""
    pose = before.copy()
    prior_covariance = np.zeros((3, 3))
    prior_information = np.empty((3, 3))
    prior_gain = np.empty((3, 3))
    for i in range(3):
        move[i] += lasts * slip[i]
        noise[i, i] += (3 * slip[i]) ** 2  # Slip is correlated between steps, so it accumulates faster than noise.
        prior_covariance[i, i] = _MIN_PRIOR_SIGMA**2 * (i < 2)
    gaussian.advance(pose, prior_covariance, move, noise)
    prior_covariance[2, 2] += _MIN_PRIOR_SIGMA**2
    gaussian.invert_into(prior_covariance, prior_information)
    pairs = np.empty((6, surfels.shape[1]), float32)
    chi2 = np.empty(surfels.shape[1], float32)
    system = np.empty((4, 3))
    inverse = np.empty((3, 3))
    prior_pose = (pose[0], pose[1], pose[2])
    scale = 4.0
    guess_score = 0.0
    for association in range(4):
        _find_correspondences(table, oldest, surfels, pose, pairs)
        origin = (pose[0], pose[1], pose[2])
        for iteration in range(3):
            trial_pose = (pose[0] - origin[0], pose[1] - origin[1], pose[2])
            _residuals(surfels, pairs, trial_pose, chi2)
            if association == iteration == 0:
                guess_score = _score(chi2)
            _normal_equations(surfels, pairs, trial_pose, chi2, scale, system)
            for i in range(3):
                for j in range(3):
                    system[i, j] += _SIGMA_M**2 * prior_information[i, j]
                    system[3, i] += _SIGMA_M**2 * prior_information[i, j] * (pose[j] - prior_pose[j])
            gaussian.invert_into(system, inverse)
            for i in range(3):
                pose[i] -= inverse[i, 0] * system[3, 0] + inverse[i, 1] * system[3, 1] + inverse[i, 2] * system[3, 2]
            scale = max(scale / 2, 1.0)
        if abs(pose[0] - origin[0]) + abs(pose[1] - origin[1]) + 3 * abs(pose[2] - origin[2]) < 2 * _SIGMA_M:
            break
    _residuals(surfels, pairs, (pose[0] - origin[0], pose[1] - origin[1], pose[2]), chi2)
    inliers = details = 0.0
    for k in range(len(chi2)):
        if chi2[k] < _INLIER_CHI2:
            inliers = inliers + 1
            details = details + is_distinctive(surfels, k)

    # The guess's error remains in the directions that the scan does not constrain: P_posterior P_prior⁻¹ of it.
    for i in range(3):
        for j in range(3):
            product = (
                inverse[i, 0] * prior_information[0, j]
                + inverse[i, 1] * prior_information[1, j]
                + inverse[i, 2] * prior_information[2, j]
            )
            prior_gain[i, j] = _SIGMA_M**2 * product
    prior_gain = gaussian.transform_covariance(gaussian.rotation(-before[2]), prior_gain)
    covariance = gaussian.transform_covariance(prior_gain, noise)
    moving = min((abs(move[0]) + abs(move[2])) / (_CELL_M / 2), 1.0)
    prior_share = 0.0
    for i in range(3):
        for j in range(3):
            prior_share += move[i] * prior_gain[i, j] * move[j] / (move[0] ** 2 + move[1] ** 2 + move[2] ** 2 + 1e-12)
    step = gaussian.between(before, pose)
    for i in range(3):
        covariance[i, i] += moving * max(prior_gain[i, i] * (1 - prior_gain[i, i]), 0.0) * _PARTIAL_CONSTRAINT_SIGMA**2
        move[i], noise[i, 0], noise[i, 1], noise[i, 2] = step[i], covariance[i, 0], covariance[i, 1], covariance[i, 2]
    return inliers, details, _score(chi2), guess_score, prior_share


@kernel
def _insert(table: Array, oldest: int, key: int, surfels: Array, pose: Array, new_weight: float) -> None:
    """Add a key scan. A surface keeps its first observation while that is recent, so that drift accumulates slowly.

    A surfel has `new_weight` until it has moved in the robot's frame, since it may belong to a cart that keeps pace.
    """
    pairs = np.empty((6, surfels.shape[1]), float32)
    chi2 = np.empty(surfels.shape[1], float32)
    _find_correspondences(table, oldest, surfels, pose, pairs)
    _residuals(surfels, pairs, (0.0, 0.0, pose[2]), chi2)
    weights = pairs[_WEIGHT]
    cos = math.cos(pose[2])
    sin = math.sin(pose[2])
    for k in range(surfels.shape[1]):
        weights[k] = max(weights[k] * (chi2[k] < _SAME_SURFACE_CHI2), new_weight)
        if chi2[k] < _SAME_SURFACE_CHI2:
            known = table[int(pairs[_SLOT, k])]
            is_static = (known[_ROBOT_X] - surfels[X, k]) ** 2 + (known[_ROBOT_Y] - surfels[Y, k]) ** 2 > _CELL_M**2
            known[_WEIGHT] = weights[k] = max(weights[k], 1.0 * is_static)
    for k in range(surfels.shape[1]):
        x, y, nx, ny = _transform_surfel(surfels, k, pose[0], pose[1], cos, sin)
        slot = table[_slot(int(math.floor(x / _CELL_M)), int(math.floor(y / _CELL_M))) + (abs(nx) > abs(ny))]
        same = chi2[k] < _SAME_SURFACE_CHI2 and abs(slot[X] - x) + abs(slot[Y] - y) < 2 * _CELL_M
        if not same or slot[_KEY] < max(oldest, key - _MAX_KEY_SCANS + 3):
            slot[X], slot[Y], slot[NX], slot[NY], slot[_KEY] = x, y, nx, ny, key
            slot[_WEIGHT], slot[_ROBOT_X], slot[_ROBOT_Y] = weights[k], surfels[X, k], surfels[Y, k]
