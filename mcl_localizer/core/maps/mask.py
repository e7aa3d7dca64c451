"""A mask of the places where the map is not to be trusted."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.maps.distance import SCALE, YAW, index_of, to_table
from mcl_localizer.core.maps.graded import OCCUPIED_FROM
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import kernel, subroutine

_MAX_HIDDEN_SHARE = 0.95  # Of the map's surfaces. Chosen: the stock of a full warehouse is about 0.75.
_STRIP_CELLS = 1 << 18  # Chosen: cells looked up at once, which bounds temporary memory.


class Mask:
    """The occupied cells of a grid, which need not line up with the map. Unknown cells and the outside are not masked.

    `table` has a border that is not masked, so kernels clamp an index. `frame` is laid out as a `DistanceMap`'s.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.table = np.pad((grid.cells >= OCCUPIED_FROM) & (grid.cells <= OCCUPIED), 1)
        self.is_empty = not self.table.any()
        x, y, yaw = se2.compose(grid.origin, (-grid.resolution, -grid.resolution, 0.0))
        self.frame = np.array([x, y, yaw, math.cos(yaw), math.sin(yaw), 1 / grid.resolution])

    def covers(self, points: Array) -> Array:
        """Say for each of (n, 2) points in the map frame whether it is masked."""
        return _covers(self.table, self.frame, np.ascontiguousarray(points, dtype=float))

    def hides(self, poses: Array, points: Array) -> Array:
        """Say by [pose, point] whether a point is masked. `points` has rows of x and y in the robot's frame."""
        poses, points = np.ascontiguousarray(poses, dtype=float), np.ascontiguousarray(points, dtype=float32)
        return _hides(self.table, self.frame, poses, points)

    def cleared(self, grid: Grid) -> Grid:
        """Return the map with its masked cells free: what stood there may be gone, and the robot may be there."""
        cells = grid.cells.copy()
        centres = np.array([np.arange(cells.shape[1]) + 0.5, np.zeros(cells.shape[1])]) * grid.resolution
        for rows in _strips(grid):
            starts = np.outer(np.arange(rows.start, rows.stop) + 0.5, (0.0, grid.resolution, 0.0))
            cells[rows][self.hides(se2.compose(grid.origin, starts), centres)] = FREE
        return Grid(cells, grid.resolution, grid.origin)

    def hidden_share(self, grid: Grid) -> float:
        """Return the masked share of the map's surfaces, which are the occupied cells beside one that is not."""
        hidden = total = 0
        for rows in _strips(grid):
            above = min(rows.start, 1)
            solid = np.pad(grid.cells[rows.start - above : rows.stop + 1] >= OCCUPIED_FROM, 1)
            interior = solid[:-2, 1:-1] & solid[2:, 1:-1] & solid[1:-1, :-2] & solid[1:-1, 2:]
            surface = np.argwhere((solid[1:-1, 1:-1] & ~interior)[above : above + rows.stop - rows.start])
            hidden += int(self.covers(grid.to_world(surface[:, ::-1] + (0.5, rows.start + 0.5))).sum())
            total += len(surface)
        return hidden / max(total, 1)

    def overlaps(self, grid: Grid) -> bool:
        """Say whether the box around the masked cells reaches a map."""
        rows, columns = (np.flatnonzero(self.table.any(axis=axis)) for axis in (1, 0))
        if not len(rows):
            return False
        corners = [(x, y) for x in (columns[0] - 1, columns[-1]) for y in (rows[0] - 1, rows[-1])]
        cells = grid.to_cells(self.grid.to_world(np.array(corners)))
        return bool((cells.max(axis=0) > 0).all() and (cells.min(axis=0) < grid.cells.shape[::-1]).all())

    def problem(self, grid: Grid) -> str | None:
        """Say why a laser cannot localize on a map with this mask, if it cannot."""
        if (share := self.hidden_share(grid)) < _MAX_HIDDEN_SHARE:
            return None
        return (
            f"the mask hides {share:.0%} of the map's walls, which leaves too little to localize by; "
            "paint black only what changes, and check the mask's negate, origin and resolution"
        )


def _strips(grid: Grid) -> list[slice]:
    height, width = grid.cells.shape
    step = max(_STRIP_CELLS // width, 1)
    return [slice(first, min(first + step, height)) for first in range(0, height, step)]


@kernel
def _covers(table: Array, frame: Array, points: Array) -> Array:
    masked, cells = np.empty(len(points), np.bool_), table.ravel()
    for k in range(len(points)):
        column, row = to_table(frame, points[k, 0], points[k, 1])
        masked[k] = cells[index_of(float32(column), float32(row), int32(table.shape[1]), int32(table.shape[0]))]
    return masked


@kernel
def _hides(table: Array, frame: Array, poses: Array, points: Array) -> Array:
    masked = np.empty((len(poses), points.shape[1]), np.bool_)
    for n in range(len(poses)):
        look_up(table, frame, poses[n], points, masked[n])
    return masked


@subroutine
def look_up(table: Array, frame: Array, pose: Array, points: Array, masked: Array) -> None:
    """Write to `masked` whether each point is masked, with the robot at `pose`."""
    cells, width, height = table.ravel(), int32(table.shape[1]), int32(table.shape[0])
    column, row = to_table(frame, pose[0], pose[1])
    cos = float32(math.cos(pose[2] - frame[YAW]) * frame[SCALE])
    sin = float32(math.sin(pose[2] - frame[YAW]) * frame[SCALE])
    x, y, index = points[0], points[1], np.empty(points.shape[1], uint32)
    for k in range(len(index)):  # Index arithmetic vectorizes, and look-ups do not.
        across, up = float32(column) + cos * x[k] - sin * y[k], float32(row) + sin * x[k] + cos * y[k]
        index[k] = index_of(across, up, width, height)
    for k in range(len(index)):
        masked[k] = cells[index[k]]
