"""The occupancy grid."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.errors import LocalizerError

# Cell values, as in nav_msgs/OccupancyGrid.
FREE = 0
OCCUPIED = 100
UNKNOWN = -1

MAX_CELLS = 250_000_000  # Chosen: bounds memory.
MAX_SIDE = 100_000  # Chosen: cells.
RESOLUTIONS = (0.001, 10.0)  # Chosen: the smallest and largest side of a cell, in metres.
MAX_COORDINATE = 1e8  # Chosen: metres, well above any UTM coordinate.


def check_size(width: int, height: int) -> None:
    """Refuse a grid that is empty or too large, before memory is taken for it."""
    if width < 1 or height < 1:
        raise LocalizerError(f"the map is {width} x {height} cells, so it is empty; save the map again")
    if width * height > MAX_CELLS or max(width, height) > MAX_SIDE:
        raise LocalizerError(
            f"the map is {width} x {height} cells, above the limit of {MAX_CELLS:,} cells and {MAX_SIDE:,} a side; "
            "crop it or use a coarser resolution"
        )


class Grid:
    """Cells laid out as in an OccupancyGrid: [row, column], with row 0 at the origin and columns along its x axis.

    0 is free, 100 is occupied, and any other value is unknown. `origin` is the pose of the outer corner of cell (0, 0).
    """

    def __init__(self, cells: Array, resolution: float, origin: PoseLike = (0.0, 0.0, 0.0)) -> None:
        cells = np.asarray(cells)
        if cells.ndim != 2:
            raise LocalizerError(f"map cells must be a two-dimensional array, not one of shape {cells.shape}")
        check_size(cells.shape[1], cells.shape[0])
        if not RESOLUTIONS[0] <= resolution <= RESOLUTIONS[1]:
            raise LocalizerError(
                f"the map's resolution is {resolution:g}; "
                f"give the side of a cell in metres, from {RESOLUTIONS[0]:g} to {RESOLUTIONS[1]:g}"
            )
        self.origin = tuple(float(value) for value in origin)
        if len(self.origin) != 3 or not all(abs(value) < MAX_COORDINATE for value in self.origin):
            raise LocalizerError(f"the map's origin is {list(self.origin)}; give three finite numbers: x, y and yaw")
        self.cells = np.require(cells, np.int8, ["C", "W"])  # Read-only arrays would compile every kernel again.
        self.resolution = float(resolution)

    def problem(self) -> str | None:
        """Say why a laser cannot localize on this map, if it cannot."""
        for state, name in ((FREE, "free"), (OCCUPIED, "occupied")):
            if not any((row == state).any() for row in self.cells):
                return f"the map has no {name} cell; check its negate, free_thresh and occupied_thresh settings"
        return None

    def same_as(self, other: Grid) -> bool:
        return (
            self.origin == other.origin
            and math.isclose(self.resolution, other.resolution, rel_tol=1e-6)
            and np.array_equal(self.cells, other.cells)
        )

    def to_cells(self, points: Array) -> Array:
        """Return (column, row) of (n, 2) map points, in fractions of cells: a cell's centre is at one half."""
        return se2.transform(se2.invert(self.origin), np.asarray(points, dtype=float)) / self.resolution

    def to_world(self, cells: Array) -> Array:
        """The inverse of `to_cells`."""
        return se2.transform(self.origin, np.asarray(cells, dtype=float) * self.resolution)

    def state_at(self, points: Array) -> Array:
        """Return FREE, OCCUPIED or UNKNOWN for each of (n, 2) map points. Off the map is unknown."""
        column, row = self.to_cells(points).T
        inside = (column >= 0) & (column < self.cells.shape[1]) & (row >= 0) & (row < self.cells.shape[0])
        states = np.full(len(inside), UNKNOWN, dtype=np.int8)
        states[inside] = self.cells[row[inside].astype(int), column[inside].astype(int)]
        states[(states != FREE) & (states != OCCUPIED)] = UNKNOWN
        return states

    @cached_property
    def _cumulative_free(self) -> Array:
        """The count of free cells before each row, then the total. A list of cells would be larger than the map."""
        return np.cumsum([0] + [np.count_nonzero(row == FREE) for row in self.cells])

    @property
    def free_area(self) -> float:
        """The area of the free cells, in square metres."""
        return float(self._cumulative_free[-1]) * self.resolution**2

    def sample_free(self, count: int, rng: np.random.Generator) -> Array:
        """Return poses drawn uniformly from free space, at any heading."""
        cumulative = self._cumulative_free
        if cumulative[-1] == 0:
            raise LocalizerError(str(self.problem()))
        ranks = np.sort(rng.integers(cumulative[-1], size=count))
        cells = np.empty((count, 2))
        edges = np.searchsorted(ranks, cumulative)
        for row in np.flatnonzero(np.diff(edges)):
            drawn = slice(edges[row], edges[row + 1])
            cells[drawn, 0] = np.flatnonzero(self.cells[row] == FREE)[ranks[drawn] - cumulative[row]]
            cells[drawn, 1] = row
        points = self.to_world(rng.permutation(cells) + rng.uniform(0.001, 0.999, (count, 2)))
        return np.column_stack([points, rng.uniform(-math.pi, math.pi, count)])
