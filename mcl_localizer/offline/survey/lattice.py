"""A coarse lattice over a map, on which places are compared and drawn."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import Array

_MIN_SPACING_M = 0.5  # Chosen.
_MAX_FREE_PLACES = 30_000  # Chosen: bounds time and the page's size. A larger site gets a wider spacing.


class Lattice:
    """Squares of whole cells. A square is given by its index in the flattened lattice."""

    def __init__(self, grid: Grid, spacing_m: float | None = None) -> None:
        spacing_m = spacing_m or max(_MIN_SPACING_M, math.sqrt(grid.free_area / _MAX_FREE_PLACES))
        self._grid = grid
        self._stride = max(1, round(spacing_m / grid.resolution))
        self.spacing_m = self._stride * grid.resolution
        self.shape = -(-grid.cells.shape[0] // self._stride), -(-grid.cells.shape[1] // self._stride)
        self.size = self.shape[0] * self.shape[1]

    def squares(self, points: Array) -> Array:
        """Return the square of each of (n, 2) map points. One that is off the map gets the nearest."""
        columns, rows = np.floor(self._grid.to_cells(points) / self._stride).astype(int).T
        return np.ravel_multi_index((rows, columns), self.shape, mode="clip")

    def centres(self, squares: Array) -> Array:
        rows, columns = np.unravel_index(squares, self.shape)
        return self._grid.to_world((np.column_stack([columns, rows]) + 0.5) * self._stride)
