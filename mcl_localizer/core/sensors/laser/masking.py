"""Beams that end in the mask, as missing data.

Whether a beam ends there depends on the pose. To leave it out of only some particles' costs would reward those
particles. So a compact cloud leaves it out for all. In a wide one no beam would remain, and the particles that mask it
are given what it costs the others, averaged by the others' weights.
"""

from __future__ import annotations

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.maps.distance import SCALE, index_of
from mcl_localizer.core.maps.mask import Mask, look_up
from mcl_localizer.core.maps.rays import place_block
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns, exp
from mcl_localizer.core.particles.clusters import mean_and_compactness
from mcl_localizer.kernels.jit import inline, kernel

_SAMPLE_POSES = 16  # Chosen: these stand for the cloud in the choice of beams.
_MAX_HIDDEN_SHARE = 0.75  # Chosen: of a wide cloud. A beam that more of it puts into the mask is left out for all.
_MIN_WEIGHT = 1e-20  # Chosen: of the best pose's, so that a weighted mean does not underflow.


def usable_points(mask: Mask, poses: Array, points: Array) -> Array:
    """Return those of the (n, 2) points in the robot's frame that are not left out for all poses."""
    return _usable_points(mask.table, mask.frame, columns(poses), np.ascontiguousarray(points.T, dtype=float32))


def needs_imputing(poses: Array) -> bool:
    """Say whether a notable share of these poses may put a usable point into the mask."""
    return not mean_and_compactness(columns(poses))[1]


@kernel
def _usable_points(mask: Array, frame: Array, poses: Array, points: Array) -> Array:
    count, samples = points.shape[1], min(poses.shape[1], _SAMPLE_POSES)
    hidden, counts, pose = np.empty(count, np.bool_), np.zeros(count, np.uint8), np.empty(3)
    for n in range(samples):
        for axis in range(3):
            pose[axis] = poses[axis, n * poses.shape[1] // samples]
        look_up(mask, frame, pose, points, hidden)
        for k in range(count):
            counts[k] += hidden[k]
    limit = 0.0 if mean_and_compactness(poses)[1] else _MAX_HIDDEN_SHARE * samples
    usable, kept = np.empty((count + 1, 2)), 0
    for k in range(count):
        usable[kept, 0], usable[kept, 1] = points[0, k], points[1, k]
        kept += counts[k] <= limit
    return usable[:kept]


@kernel
def costs_or_missing(table: Array, frame: Array, mask: Array, mask_frame: Array, poses: Array, points: Array) -> Array:
    """Return the table's entry by [point, pose], or NaN where the point is masked."""
    count, entries, masked = poses.shape[1], table.ravel(), mask.ravel()
    in_table, in_mask = np.empty((4, count), float32), np.empty((4, count), float32)
    place_block(frame, poses, 0, count, in_table)
    place_block(mask_frame, poses, 0, count, in_mask)
    index, mask_index = np.empty(count, uint32), np.empty(count, uint32)
    costs, offsets = np.empty((len(points), count), float32), np.array([0, np.nan], float32)
    for k, point in enumerate(points):
        _indices(in_table, point[0] * frame[SCALE], point[1] * frame[SCALE], table.shape, index)
        _indices(in_mask, point[0] * mask_frame[SCALE], point[1] * mask_frame[SCALE], mask.shape, mask_index)
        for i in range(count):
            costs[k, i] = float32(entries[index[i]]) + offsets[np.uint8(masked[mask_index[i]])]
    return costs


@kernel
def add_imputed(costs: Array, unit: float, sums: Array) -> None:
    """Add costs by [beam, pose] to each pose's sum, with each NaN imputed. A cost of 1 lowers a log weight by `unit`.

    The weights depend on the imputed costs, so a first pass takes them as equal.
    """
    weights, totals = np.ones(len(sums), float32), np.zeros(len(sums), float32)
    for is_last in (False, True):
        totals[:] = 0
        for beam in costs:
            total = weight = float32(1e-30)
            for i in range(len(beam)):
                total += weights[i] * beam[i] if beam[i] == beam[i] else float32(0)
                weight += weights[i] if beam[i] == beam[i] else float32(0)
            for i in range(len(beam)):
                totals[i] += beam[i] if beam[i] == beam[i] else total / weight
        if not is_last:
            least = np.inf
            for i in range(len(sums)):
                least = min(least, sums[i] + totals[i])
            for i in range(len(sums)):
                weights[i] = exp(float32(unit * (least - sums[i] - totals[i]))) + float32(_MIN_WEIGHT)
    for i in range(len(sums)):
        sums[i] += totals[i]


@inline
def _indices(block: Array, x: float, y: float, shape: tuple[int, ...], index: Array) -> None:
    """Write the flat index of a point, given in cells in the robot's frame, for each pose of a block."""
    column, row, cos, sin = block[0], block[1], block[2], block[3]
    u, v, width, height = float32(x), float32(y), int32(shape[1]), int32(shape[0])
    for i in range(len(index)):
        index[i] = index_of(column[i] + cos[i] * u - sin[i] * v, row[i] + sin[i] * u + cos[i] * v, width, height)


@kernel
def unmasked_means(scores: Array, hidden: Array, default: float) -> Array:
    """Return each pose's mean score over the points that it does not hide, or `default` if there is none."""
    means = np.empty(len(scores))
    for n in range(len(scores)):
        total, count = 0.0, 0
        for k in range(scores.shape[1]):
            total, count = total + scores[n, k] * (not hidden[n, k]), count + (not hidden[n, k])
        means[n] = total / count if count else default
    return means


@kernel
def unmasked_shares(mask: Array, frame: Array, poses: Array, points: Array) -> Array:
    """Return each pose's share of the points that it does not hide."""
    shares, hidden = np.empty(len(poses)), np.empty(points.shape[1], np.bool_)
    for n in range(len(poses)):
        look_up(mask, frame, poses[n], points, hidden)
        count = 0
        for is_hidden in hidden:
            count += not is_hidden
        shares[n] = count / max(len(hidden), 1)
    return shares
