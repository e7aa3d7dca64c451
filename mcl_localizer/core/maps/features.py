"""Maps of landmarks and of the ceiling's brightness."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcl_localizer.core.maps.grid import FREE, UNKNOWN, Grid
from mcl_localizer.core.numerics.se2 import Array

DEFAULT_SIGMA_M = 0.02  # Chosen: of a landmark that was placed with a tape measure.
_AREA_CELL_M = 0.25  # Chosen: resolution of the grid that marks the area around landmarks.
_MAX_AREA_SIDE_CELLS = 2000  # Chosen: a larger area gets coarser cells.


class Landmarks(NamedTuple):
    """Landmark positions as (n, 2) `places`, in metres in the map frame, and their ids. A reflector's id is empty.

    `sigmas` has the standard deviation of each position, in metres, if any is known.
    """

    places: Array
    ids: tuple[str, ...]
    sigmas: Array | None = None

    def reflectors(self) -> tuple[Array, Array]:
        """Return the positions of those without an id, and their standard deviations."""
        nameless = np.array([not name for name in self.ids])
        sigmas = np.full(len(nameless), DEFAULT_SIGMA_M) if self.sigmas is None else self.sigmas
        return self.places[nameless], sigmas[nameless]

    def area(self, reach: float) -> Grid:
        """Return a grid that is free wherever a landmark is within `reach` metres along both axes."""
        low = self.places.min(axis=0) - reach
        size = self.places.max(axis=0) + reach - low
        cell = min(max(_AREA_CELL_M, float(size.max()) / _MAX_AREA_SIDE_CELLS), 10.0)
        cells = np.full(np.ceil(size / cell).astype(int)[::-1] + 1, UNKNOWN, np.int8)
        side = int(2 * reach / cell) + 1
        for column, row in np.maximum((self.places - reach - low) / cell, 0).astype(int):
            cells[row : row + side, column : column + side] = FREE
        return Grid(cells, cell, (low[0], low[1], 0.0))


class Ceiling(NamedTuple):
    """A ceiling mosaic: brightness `levels` in any unit, laid out as the cells of a `Grid`. NaN is unknown."""

    levels: Array
    resolution: float
    origin: tuple[float, float, float]

    def area(self) -> Grid:
        """Return a grid that is free wherever the brightness is known."""
        return Grid(np.where(np.isnan(self.levels), np.int8(UNKNOWN), np.int8(FREE)), self.resolution, self.origin)


class FeatureMaps(NamedTuple):
    """The maps besides the occupancy grid: what else a robot can localize by, and the mask of what to ignore."""

    landmarks: Landmarks | None = None
    ceiling: Ceiling | None = None
    mask: Grid | None = None
