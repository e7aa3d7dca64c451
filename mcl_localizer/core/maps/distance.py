"""The exact Euclidean distance to the nearest occupied cell, in linear time."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.maps.grid import OCCUPIED, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import inline, kernel

MARGIN = 10  # Cells around the map, so that a wall on its edge attracts from both sides.
_X, _Y, YAW, _COS, _SIN, SCALE = range(6)  # A table's frame: its origin on the map, and its cells to a metre.
_LONGEST = 255  # Cells. Its square is the most that 16 bits hold.


class DistanceMap:
    """Squared distances between cell centres, in cells, as whole numbers: exact, and two bytes a cell.

    `squared` has a margin whose rim holds the cap, so kernels clamp an index instead of testing it.
    With `hollow`, only the shell of a solid obstacle counts, since no beam ends deep inside one.
    """

    def __init__(self, grid: Grid, max_distance: float = 2.0, hollow: bool = False) -> None:
        self.grid = grid
        self.cap = round(min(max(max_distance / grid.resolution, 1), _LONGEST) ** 2)
        self.squared = np.empty(np.add(grid.cells.shape, 2 * MARGIN), dtype=np.uint16)
        _mark(grid.cells, hollow, math.ceil(self.cap**0.5), self.squared)
        _sweep_columns(self.squared)
        _sweep_rows(self.squared, self.cap)
        if hollow:
            _soften(grid.cells, self.squared)
        self.squared[[0, 1, -2, -1], :] = self.squared[:, [0, 1, -2, -1]] = self.cap
        x, y, yaw = se2.compose(grid.origin, (-MARGIN * grid.resolution, -MARGIN * grid.resolution, 0.0))
        self.frame = np.array([x, y, yaw, math.cos(yaw), math.sin(yaw), 1 / grid.resolution])

    def metres(self) -> Array:
        """Return the distance for each cell of the grid."""
        return np.sqrt(self.squared[MARGIN:-MARGIN, MARGIN:-MARGIN], dtype=float) * self.grid.resolution

    def look_up_table(self, values: Array) -> Array:
        """Return `squared` with each distance replaced by its entry in `values`, which follows `levels()`."""
        table = np.empty(self.squared.shape, dtype=values.dtype)
        _translate(self.squared.ravel(), values, table.ravel())
        return table

    def levels(self) -> Array:
        """Return the metres that each value of `squared` stands for."""
        return np.sqrt(np.arange(self.cap + 1)) * self.grid.resolution


@kernel
def _translate(keys: Array, values: Array, out: Array) -> None:
    for i in range(len(keys)):
        out[i] = values[keys[i]]


@kernel
def _mark(cells: Array, hollow: bool, far: int, out: Array) -> None:
    out[:] = far
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            if cells[row, column] == OCCUPIED and not (hollow and _buried(cells, row, column)):
                out[row + MARGIN, column + MARGIN] = 0


@inline
def _buried(cells: Array, row: int, column: int) -> bool:
    buried = True
    for near_row in range(max(row - 1, 0), min(row + 2, cells.shape[0])):
        for near_column in range(max(column - 1, 0), min(column + 2, cells.shape[1])):
            buried &= cells[near_row, near_column] == OCCUPIED
    return buried


@kernel
def _soften(cells: Array, squared: Array) -> None:
    """Count depth inside an obstacle a third: a rough map smears a wall out, and beams end anywhere within it."""
    for row in range(cells.shape[0]):
        line = squared[row + MARGIN, MARGIN:]
        for column in range(cells.shape[1]):
            if cells[row, column] == OCCUPIED:
                line[column] = (line[column] + 8) // 9


@kernel
def _sweep_columns(field: Array) -> None:
    """Give each cell its distance to the nearest zero in its column."""
    rows = len(field)
    for turn in range(2 * rows - 2):
        row, previous = (turn + 1, turn) if turn < rows - 1 else (2 * rows - 3 - turn, 2 * rows - 2 - turn)
        line, before = field[row], field[previous]
        for column in range(len(line)):
            line[column] = min(line[column], np.uint16(before[column] + 1))


@kernel
def _sweep_rows(field: Array, cap: int) -> None:
    """Take the lower envelope of each row's parabolas (Felzenszwalb and Huttenlocher, 2012), up to `cap`."""
    width, reach = field.shape[1], int(math.sqrt(cap)) + 1
    vertex, height, start = np.empty(width, np.int64), np.empty(width, np.int64), np.empty(width + 1, np.int64)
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
    """Return the flat index of the nearest cell that exists. NaN gives a corner."""
    right, top = float32(width - 1), float32(height - 1)
    column, row = (column if column > float32(0) else float32(0)), (row if row > float32(0) else float32(0))
    column, row = (column if column < right else right), (row if row < top else top)
    return uint32(int32(row) * width + int32(column))
