"""Ray casting by sphere tracing: each ray advances by its distance to the nearest obstacle."""

from __future__ import annotations

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.maps.distance import SCALE, YAW, DistanceMap, index_of, to_table
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns, sincos, wrapped
from mcl_localizer.kernels.jit import inline, kernel

_BLOCK_POSES = 256  # Chosen: the working arrays of this many poses stay in the L1 cache.


@inline
def _step_length(column: float32, row: float32, dx: float32, dy: float32, squared: float32) -> float32:
    """Return the cells that a ray may advance without skipping a wall: its clearance, or else to the next cell."""
    to_column = np.abs((np.floor(column) + float32(dx >= 0) - column) / dx)
    to_row = np.abs((np.floor(row) + float32(dy >= 0) - row) / dy)
    step = (to_column if to_column < to_row else to_row) + float32(0.02)
    safe_step = np.sqrt(squared) - float32(1.42)  # Less a cell's diagonal: the table's distances are between centres.
    return step if step > safe_step else safe_step


@kernel
def cast_rays(squared: Array, rays: Array, beyond: float, lengths: Array) -> None:
    """Write to `lengths` the cells that each ray travels until it has hit a wall and is `beyond` cells from walls.

    With `beyond` = 0 a ray stops at the first wall. `squared` is the distance map's table. `rays` has rows of column,
    row, dx, dy and maximum length, and is overwritten. All rays advance together, which hides the latency of memory.
    """
    table = squared.ravel()
    height = int32(squared.shape[0])
    width = int32(squared.shape[1])
    active, beyond_squared = rays.shape[1], float32(beyond * beyond)
    column, row, dx, dy, limit = rays[0], rays[1], rays[2], rays[3], rays[4]
    integers, floats = np.empty((2, active), uint32), np.zeros((3, active), float32)
    ray_id = integers[0]
    index = integers[1]
    travelled = floats[0]
    clearance = floats[1]
    has_hit = floats[2]
    for i in range(active):
        ray_id[i] = i
    while active:
        for _ in range(6):  # Finished rays do not advance, so the arrays need compacting only every few steps.
            for i in range(active):
                index[i] = index_of(column[i] + travelled[i] * dx[i], row[i] + travelled[i] * dy[i], width, height)
            for i in range(active):
                clearance[i] = table[index[i]]
            for i in range(active):
                has_hit[i] = max(has_hit[i], float32(clearance[i] == 0))
            for i in range(active):
                length = travelled[i]
                step = _step_length(column[i] + length * dx[i], row[i] + length * dy[i], dx[i], dy[i], clearance[i])
                travelled[i] = length + step * (float32(1) - has_hit[i] * float32(clearance[i] >= beyond_squared))
        kept = uint32(0)
        for i in range(active):
            length, max_length = travelled[i], limit[i]
            is_active = (length < max_length) & ((has_hit[i] == 0) | (clearance[i] < beyond_squared))
            lengths[ray_id[i]] = length if length < max_length else max_length
            column[kept], row[kept], dx[kept], dy[kept], limit[kept] = column[i], row[i], dx[i], dy[i], max_length
            ray_id[kept], travelled[kept], has_hit[kept] = ray_id[i], length, has_hit[i]
            kept = uint32(kept + uint32(is_active))
        active = np.int64(kept)


def expected_ranges(
    distance_map: DistanceMap,
    poses: Array,
    origin: tuple[float, float],
    directions: Array,
    max_range: float,
    ray_limits: Array | None = None,
) -> Array:
    """Return metres to the first wall by [direction, pose], or `max_range` if there is none within `ray_limits`.

    Poses are in the map frame. The rays' `origin` and unit `directions` are in the robot's frame.
    """
    limits = np.full(len(directions), float(max_range)) if ray_limits is None else np.minimum(ray_limits, max_range)
    directions, (x, y) = np.ascontiguousarray(directions, dtype=float), map(float, origin)
    return _cast(distance_map.squared, distance_map.frame, columns(poses), x, y, directions, limits, float(max_range))


@kernel
def _cast(
    squared: Array, frame: Array, poses: Array, x: float, y: float, directions: Array, limits: Array, max_range: float
) -> Array:
    ranges = np.empty((len(directions), poses.shape[1]), float32)
    block = np.empty((4, _BLOCK_POSES), float32)
    origin_x = float32(x * frame[SCALE])
    origin_y = float32(y * frame[SCALE])
    cell_m = float32(1 / frame[SCALE])
    for first in range(0, poses.shape[1], _BLOCK_POSES):
        count = min(_BLOCK_POSES, poses.shape[1] - first)
        place_block(frame, poses, first, count, block)
        rays = np.empty((5, count), float32)
        cos = block[2]
        sin = block[3]
        for beam in range(len(directions)):
            dx, dy = float32(directions[beam, 0]), float32(directions[beam, 1])
            for i in range(count):
                rays[0, i] = block[0, i] + cos[i] * origin_x - sin[i] * origin_y
                rays[1, i] = block[1, i] + sin[i] * origin_x + cos[i] * origin_y
            for i in range(count):
                rays[2, i], rays[3, i] = cos[i] * dx - sin[i] * dy, sin[i] * dx + cos[i] * dy
            limit = float32(min(limits[beam] * frame[SCALE], squared.shape[0] + squared.shape[1]))
            rays[4, :] = limit
            lengths = ranges[beam, first : first + count]
            cast_rays(squared, rays, 0.0, lengths)
            for i in range(count):
                lengths[i] = lengths[i] * cell_m if lengths[i] < limit else float32(max_range)
    return ranges


@kernel
def place_block(frame: Array, poses: Array, start: int, count: int, block: Array) -> None:
    """Write rows of column, row, cosine and sine of `count` poses, in the table's frame, where float32 suffices."""
    x = poses[0, start : start + count]
    y = poses[1, start : start + count]
    yaw = poses[2, start : start + count]
    column, row, cos, sin = block[0], block[1], block[2], block[3]
    frame_values = (frame[0], frame[1], frame[2], frame[3], frame[4], frame[5])
    for i in range(count):
        column[i], row[i] = to_table(frame_values, x[i], y[i])
    for i in range(count):
        sin[i], cos[i] = sincos(float32(wrapped(yaw[i] - frame_values[YAW])))
