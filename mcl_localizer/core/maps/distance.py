"""The exact Euclidean distance transform of an occupancy grid, in linear time."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.maps.grid import OCCUPIED, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import inline, kernel

MARGIN = 10  # Chosen: cells of padding, so that a wall on the map's edge has a gradient on both sides.
# Indices into `DistanceMap.frame`: the table's origin in the map frame, its yaw's cosine and sine, and cells per metre.
_X, _Y, YAW, _COS, _SIN, SCALE = range(6)
_MAX_DISTANCE_CELLS = 255  # Derived: its square must fit a uint16.


class DistanceMap:
    """The table `squared` of squared distances to the nearest occupied cell, in cells², capped at `cap`.

    Distances are between cell centres, so their squares are exact integers of two bytes. The table is padded, and its
    border holds the cap, so kernels clamp an index instead of testing it. With `hollow`, distances are to the boundary
    cells of a solid obstacle, since no beam ends deep inside one.
    """

    def __init__(self, grid: Grid, max_distance: float = 2.0, hollow: bool = False) -> None:
        self.grid = grid
        self.cap = round(min(max(max_distance / grid.resolution, 1), _MAX_DISTANCE_CELLS) ** 2)
        self.squared = np.empty(np.add(grid.cells.shape, 2 * MARGIN), dtype=np.uint16)
        _mark_obstacles(grid.cells, hollow, math.ceil(self.cap**0.5), self.squared)
        _sweep_columns(self.squared)
        _sweep_rows(self.squared, self.cap)
        if hollow:
            _shrink_interior_distances(grid.cells, self.squared)
        self.squared[[0, 1, -2, -1], :] = self.squared[:, [0, 1, -2, -1]] = self.cap
        x, y, yaw = se2.compose(grid.origin, (-MARGIN * grid.resolution, -MARGIN * grid.resolution, 0.0))
        self.frame = np.array([x, y, yaw, math.cos(yaw), math.sin(yaw), 1 / grid.resolution])

    def metres(self) -> Array:
        """Return the distance in metres for each cell of the grid."""
        return np.sqrt(self.squared[MARGIN:-MARGIN, MARGIN:-MARGIN], dtype=float) * self.grid.resolution

    def look_up_table(self, values: Array) -> Array:
        """Return `squared` with each distance replaced by its entry in `values`, which follows `levels()`."""
        table = np.empty(self.squared.shape, dtype=values.dtype)
        _map_values(self.squared.ravel(), values, table.ravel())
        return table

    def levels(self) -> Array:
        """Return the distance in metres for each value of `squared`, from 0 to `cap`."""
        return np.sqrt(np.arange(self.cap + 1)) * self.grid.resolution


@kernel
def _map_values(keys: Array, values: Array, out: Array) -> None:
    for i in range(len(keys)):
        out[i] = values[keys[i]]


@kernel
def _mark_obstacles(cells: Array, hollow: bool, far: int, out: Array) -> None:
    """Write 0 for each obstacle cell, and `far` elsewhere."""
    out[:] = far
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            if cells[row, column] == OCCUPIED and not (hollow and _is_interior(cells, row, column)):
                out[row + MARGIN, column + MARGIN] = 0


@inline
def _is_interior(cells: Array, row: int, column: int) -> bool:
    """Say whether a cell and all its neighbours are occupied."""
    interior = True
    for near_row in range(max(row - 1, 0), min(row + 2, cells.shape[0])):
        for near_column in range(max(column - 1, 0), min(column + 2, cells.shape[1])):
            interior &= cells[near_row, near_column] == OCCUPIED
    return interior


@kernel
def _shrink_interior_distances(cells: Array, squared: Array) -> None:
    """Divide distances inside obstacles by 3: a rough map smears a wall, and beams end anywhere within it."""
    for row in range(cells.shape[0]):
        line = squared[row + MARGIN, MARGIN:]
        for column in range(cells.shape[1]):
            if cells[row, column] == OCCUPIED:
                line[column] = (line[column] + 8) // 9


@kernel
def _sweep_columns(field: Array) -> None:
    """Give each cell its distance to the nearest zero in its column."""
    rows = len(field)
    for step in range(2 * rows - 2):
        row, previous = (step + 1, step) if step < rows - 1 else (2 * rows - 3 - step, 2 * rows - 2 - step)
        line, before = field[row], field[previous]
        for column in range(len(line)):
            line[column] = min(line[column], np.uint16(before[column] + 1))


@kernel
def _sweep_rows(field: Array, cap: int) -> None:
    """Take the lower envelope of each row's parabolas (Felzenszwalb and Huttenlocher, 2012), up to `cap`."""
    width, reach = field.shape[1], int(math.sqrt(cap)) + 1
    vertex = np.empty(width, np.int64)
    height = np.empty(width, np.int64)
    start = np.empty(width + 1, np.int64)
    for line in field:
        count = 0
        for column in range(width):
            level = np.int64(line[column]) ** 2
            line[column] = cap
            if level >= cap:
                continue
            first = 0
            while count:
                last = count - 1
                rise = level + column * column - height[last] - vertex[last] * vertex[last]
                first = int(math.floor(rise / (2 * (column - vertex[last])))) + 1
                if first > start[last]:
                    break
                count, first = last, 0
            vertex[count], height[count], start[count] = column, level, first
            count += 1
        start[count] = width
        for k in range(count):
            for column in range(max(start[k], vertex[k] - reach), min(start[k + 1], vertex[k] + reach, width)):
                line[column] = min((column - vertex[k]) ** 2 + height[k], cap)


@inline
def to_table(frame: Array | tuple[float, ...], x: float, y: float) -> tuple[float, float]:
    """Return a map point's (column, row) in a table with the given frame."""
    dx, dy = (x - frame[_X]) * frame[SCALE], (y - frame[_Y]) * frame[SCALE]
    return frame[_COS] * dx + frame[_SIN] * dy, frame[_COS] * dy - frame[_SIN] * dx


@inline
def index_of(column: float32, row: float32, width: int32, height: int32) -> uint32:
    """Return the flat index of the cell at (column, row), clamped to the table. NaN gives a corner."""
    right, top = float32(width - 1), float32(height - 1)
    column = column if column > float32(0) else float32(0)
    row = row if row > float32(0) else float32(0)
    column, row = (column if column < right else right), (row if row < top else top)
    return uint32(int32(row) * width + int32(column))
