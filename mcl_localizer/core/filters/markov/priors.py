"""Initial beliefs of the grid filter: uniform over free space, or Gaussian."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.filters.markov import cells as pyramid
from mcl_localizer.core.filters.markov.cells import HEADING, HEADINGS, TOP, Cells, SearchLattice
from mcl_localizer.core.maps.grid import FREE, Grid
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.gaussian import offsets as offsets_from
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError

_SAMPLES_PER_SIDE = 4  # Chosen: map samples along each side of a cell, to estimate its free area.
_TRUNCATION_SIGMAS = 4.0  # Chosen: where a Gaussian is cut off.


class FreeSpace:
    """A map's free space, at the finest level at which `limit` cells cover it at every heading."""

    def __init__(self, grid: Grid, lattice: SearchLattice, limit: int) -> None:
        area = sum(np.count_nonzero(row == FREE) for row in grid.cells) * grid.resolution**2
        if not area:
            raise LocalizerError(str(grid.problem()))
        self._lattice, self._limit = lattice, limit
        for self._level in range(TOP + 1):
            size = lattice.metres * (1 << self._level)
            headings = HEADINGS >> self._level
            if area / size**2 * headings <= limit or self._level == TOP:
                points = _free_points(grid, size / _SAMPLES_PER_SIDE)
                free_cells = pyramid.total(Cells(self._planar_keys(points), np.full(len(points), 1 / len(points))))
                if free_cells.size * headings <= limit:
                    break
        self._free_cells = free_cells.only(np.argsort(free_cells.keys))

    def cells(self) -> Cells:
        """Return the uniform belief."""
        headings = np.arange(HEADINGS >> self._level) << HEADING
        keys = (self._free_cells.keys[:, np.newaxis] | headings).ravel()
        return pyramid.coarsen(
            Cells(keys, np.repeat(self._free_cells.masses / len(headings), len(headings))), self._limit
        )

    def overlaps(self, keys: Array) -> Array:
        """Say which cells may contain free space."""
        planar_keys = self._planar_keys(self._lattice.centres(keys)[:, :2])
        free_keys = self._free_cells.keys
        found = free_keys[np.minimum(np.searchsorted(free_keys, planar_keys), len(free_keys) - 1)] == planar_keys
        return found | (pyramid.levels(keys) > self._level)

    def _planar_keys(self, points: Array) -> Array:
        """Return the keys of the cells at (n, 2) map points, with heading 0."""
        return self._lattice.keys(np.column_stack([points, np.zeros(len(points))]), self._level)


def _free_points(grid: Grid, spacing: float) -> Array:
    """Return (n, 2) points that cover free space evenly, about `spacing` apart."""
    stride = max(int(spacing / grid.resolution), 1)
    corners = np.argwhere(grid.cells[::stride, ::stride] == FREE) * stride
    if not len(corners):
        corners = np.argwhere(grid.cells == FREE)
    parts = max(math.ceil(grid.resolution / spacing / 2), 1)
    within = (np.indices((parts, parts)).reshape(2, -1).T + 0.5) / parts
    return grid.to_world((corners[:, np.newaxis, ::-1] + within).reshape(-1, 2))


def gaussian(place: Estimate, lattice: SearchLattice, limit: int) -> Cells:
    """Return a Gaussian of total mass `place.share`, at the finest level at which about `limit` cells cover it."""
    extent = np.minimum(_TRUNCATION_SIGMAS * np.sqrt(np.maximum(place.covariance.diagonal(), 0)), (1e4, 1e4, math.pi))
    for level in range(TOP + 1):
        sizes = lattice.sizes(level)
        radii = np.ceil(extent / sizes)
        if np.prod(2 * radii + 1) <= limit:
            break
    else:
        radii[:2] = np.minimum(radii[:2], math.isqrt(limit) // 2)
    steps = (np.indices((2 * radii + 1).astype(int)).reshape(3, -1).T - radii) * sizes
    centre = lattice.centres(lattice.keys(place.pose[np.newaxis], level))
    keys = lattice.keys(centre + steps, level)
    offsets = steps + offsets_from(centre, place.pose)
    # Add a cell's own variance, or a much narrower Gaussian would snap to the nearest centre.
    information = np.linalg.inv(place.covariance + np.diag(sizes**2 / 12))
    squares = (offsets @ information * offsets).sum(axis=1)
    masses = np.exp(-0.5 * (squares - squares.min()))
    return Cells(keys, masses * (place.share / masses.sum()))
