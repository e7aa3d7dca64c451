"""Rays cast through the distance map, which lets them take long steps."""

from __future__ import annotations

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.maps.distance import SCALE, YAW, DistanceMap, index_of, to_table
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns, sincos, wrapped
from mcl_localizer.kernels.jit import inline, kernel

_BLOCK = 256


@inline
def _stride(column: float32, row: float32, dx: float32, dy: float32, squared: float32) -> float32:
    """Return how far a ray may go without skipping a wall: by its clearance, or else into the next cell."""
    to_column = np.abs((np.floor(column) + float32(dx >= 0) - column) / dx)
    to_row = np.abs((np.floor(row) + float32(dy >= 0) - row) / dy)
    step = (to_column if to_column < to_row else to_row) + float32(0.02)
    clear = np.sqrt(squared) - float32(1.42)
    return step if step > clear else clear


@kernel
def cast_rays(squared: Array, rays: Array, beyond: float, lengths: Array) -> None:
    """Write how many cells each ray travels until it has met a wall and is `beyond` cells clear of walls again.

    So with 0 it stops at the wall. `rays` has rows of column, row, dx, dy and the longest travel, and is used up.
    All rays take a step together: one alone would wait for memory at each step.
    """
    table, height, width = squared.ravel(), int32(squared.shape[0]), int32(squared.shape[1])
    live, clear = rays.shape[1], float32(beyond * beyond)
    column, row, dx, dy, limit = rays[0], rays[1], rays[2], rays[3], rays[4]
    whole, real = np.empty((2, live), uint32), np.zeros((3, live), float32)
    owner, index, travelled, clearance, met = whole[0], whole[1], real[0], real[1], real[2]
    for i in range(live):
        owner[i] = i
    while live:
        for _ in range(6):  # Finished rays stand still, so they need not be cleared out at every step.
            for i in range(live):
                index[i] = index_of(column[i] + travelled[i] * dx[i], row[i] + travelled[i] * dy[i], width, height)
            for i in range(live):
                clearance[i] = table[index[i]]
            for i in range(live):
                met[i] = max(met[i], float32(clearance[i] == 0))
            for i in range(live):
                at = travelled[i]
                step = _stride(column[i] + at * dx[i], row[i] + at * dy[i], dx[i], dy[i], clearance[i])
                travelled[i] = at + step * (float32(1) - met[i] * float32(clearance[i] >= clear))
        kept = uint32(0)
        for i in range(live):
            at, far = travelled[i], limit[i]
            going = (at < far) & ((met[i] == 0) | (clearance[i] < clear))
            lengths[owner[i]] = at if at < far else far
            column[kept], row[kept], dx[kept], dy[kept], limit[kept] = column[i], row[i], dx[i], dy[i], far
            owner[kept], travelled[kept], met[kept] = owner[i], at, met[i]
            kept = uint32(kept + uint32(going))
        live = np.int64(kept)


def expected_ranges(
    walls: DistanceMap,
    poses: Array,
    origin: tuple[float, float],
    directions: Array,
    max_range: float,
    enough: Array | None = None,
) -> Array:
    """Return [direction, pose]: metres to the first wall, or `max_range` if there is none within `enough`.

    Rays are given in the robot's frame.
    """
    limits = np.full(len(directions), float(max_range)) if enough is None else np.minimum(enough, max_range)
    directions, (x, y) = np.ascontiguousarray(directions, dtype=float), map(float, origin)
    return _cast(walls.squared, walls.frame, columns(poses), x, y, directions, limits, float(max_range))


@kernel
def _cast(
    squared: Array, frame: Array, poses: Array, x: float, y: float, directions: Array, limits: Array, reach: float
) -> Array:
    ranges = np.empty((len(directions), poses.shape[1]), float32)
    block = np.empty((4, _BLOCK), float32)
    ahead, left, metres = float32(x * frame[SCALE]), float32(y * frame[SCALE]), float32(1 / frame[SCALE])
    for first in range(0, poses.shape[1], _BLOCK):
        count = min(_BLOCK, poses.shape[1] - first)
        place_block(frame, poses, first, count, block)
        rays, cos, sin = np.empty((5, count), float32), block[2], block[3]
        for beam in range(len(directions)):
            dx, dy = float32(directions[beam, 0]), float32(directions[beam, 1])
            for i in range(count):
                rays[0, i] = block[0, i] + cos[i] * ahead - sin[i] * left
                rays[1, i] = block[1, i] + sin[i] * ahead + cos[i] * left
            for i in range(count):
                rays[2, i], rays[3, i] = cos[i] * dx - sin[i] * dy, sin[i] * dx + cos[i] * dy
            limit = float32(min(limits[beam] * frame[SCALE], squared.shape[0] + squared.shape[1]))
            rays[4, :] = limit
            lengths = ranges[beam, first : first + count]
            cast_rays(squared, rays, 0.0, lengths)
            for i in range(count):
                lengths[i] = lengths[i] * metres if lengths[i] < limit else float32(reach)
    return ranges


@kernel
def place_block(frame: Array, poses: Array, start: int, count: int, block: Array) -> None:
    """Write column, row, cosine and sine of some poses. Relative to the table, float32 is precise enough."""
    x, y, yaw = poses[0, start : start + count], poses[1, start : start + count], poses[2, start : start + count]
    column, row, cos, sin = block[0], block[1], block[2], block[3]
    fixed = (frame[0], frame[1], frame[2], frame[3], frame[4], frame[5])
    for i in range(count):
        column[i], row[i] = to_table(fixed, x[i], y[i])
    for i in range(count):
        sin[i], cos[i] = sincos(float32(wrapped(yaw[i] - fixed[YAW])))
