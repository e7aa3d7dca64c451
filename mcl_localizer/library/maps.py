"""Occupancy grids and distance maps."""

from __future__ import annotations

import math
import numbers
import os
from pathlib import Path

import numpy as np

from mcl_localizer.core.maps import distance
from mcl_localizer.core.maps import grid as core
from mcl_localizer.core.maps.graded import thresholded
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files import maps
from mcl_localizer.files.text import Warn, ignore
from mcl_localizer.library import checks, unit_checks

_MAX_SAMPLES = 10**8  # Chosen: bounds the memory of `sample_free`.


class Grid(core.Grid):
    """A map, laid out as a nav_msgs/OccupancyGrid. `load_map` reads one from a file.

    cells: a two-dimensional array, indexed [row, column], with row 0 at the origin and columns along its x axis.
        0 is free, 100 is occupied, and any other value is unknown. `Localizer` also reads 1 to 99 as probabilities.
    resolution: the side of a cell, in metres.
    origin: the pose (x, y, yaw) of the outer corner of cell (0, 0), in metres and radians.

    All three are attributes too.
    """

    def __init__(self, cells: Array, resolution: float, origin: PoseLike = (0.0, 0.0, 0.0)) -> None:
        resolution = checks.number("the map's resolution", resolution, "the side of a cell in metres")
        if not (isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf"):  # A large map must not become floats.
            cells = checks.floats("cells", cells, "a two-dimensional array of numbers")
        super().__init__(_as_int8(values := np.asarray(cells)), resolution, checks.pose("the map's origin", origin))
        self._scale_problem = unit_checks.cell_scale_problem(values)
        unit_checks.warn_if_degrees("The yaw of the map's origin", self.origin[2])

    def to_cells(self, points: Array) -> Array:
        """Return (column, row) of (n, 2) points in metres, in fractions of cells: a cell's centre is at one half."""
        return super().to_cells(checks.overflow_to_nan(checks.pairs("points", points)))

    def to_world(self, cells: Array) -> Array:
        """Return x and y in metres of (n, 2) columns and rows. It is the inverse of `to_cells`."""
        return super().to_world(checks.overflow_to_nan(checks.pairs("cells", cells)))

    def state_at(self, points: Array) -> Array:
        """Return 0 (free), 100 (occupied) or -1 (unknown) for (n, 2) points in metres. Off the map or NaN is -1."""
        points = checks.pairs("points", points)
        return super().state_at(np.where(np.abs(points) <= checks.MAX_MAGNITUDE, points, checks.MAX_MAGNITUDE))

    def sample_free(self, count: int, rng: np.random.Generator) -> Array:
        """Return (count, 3) poses, drawn by a numpy Generator uniformly from free space and at any heading."""
        if isinstance(count, bool) or not isinstance(count, numbers.Integral) or not 0 <= count <= _MAX_SAMPLES:
            raise checks.refusal("count", count, f"a whole number from 0 to {_MAX_SAMPLES:,}")
        return super().sample_free(count, checks.generator(rng))


class DistanceMap(distance.DistanceMap):
    """The exact distance from each cell of a `Grid` to the nearest occupied one. `metres()` returns it as an array.

    max_distance: longer distances are cut to this many metres, or to 255 cells.
    hollow: count only the shell of a solid obstacle.
    """

    def __init__(self, grid: core.Grid, max_distance: float = 2.0, hollow: bool = False) -> None:
        max_distance = checks.number("max_distance", max_distance, "metres, not negative", 0, math.inf)
        if not isinstance(hollow, int | np.bool_):
            raise checks.refusal("hollow", hollow, "True or False")
        super().__init__(checked_grid(grid), max_distance, bool(hollow))


def load_map(path: str | Path, warn: Warn = ignore) -> Grid:
    """Return the `Grid` of a map_server YAML file, with the cells that map_server would publish.

    `warn(code, message)` is told of anything in the file that reads, but looks like a mistake.
    """
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise checks.refusal("path", path, "the name of a map's YAML file")
    if not callable(warn):
        raise checks.refusal("warn", warn, "a function of a code and a message")
    grid = maps.load_map(os.fsdecode(path), warn)
    return Grid(grid.cells, grid.resolution, grid.origin)


def checked_grid(grid: object) -> core.Grid:
    return checks.instance("grid", grid, core.Grid, "a Grid, such as load_map('map.yaml')")


def laser_grid(value: object) -> core.Grid:
    """Return a checked grid for a laser model. Warn, or raise, if its values are not on the 0 to 100 scale."""
    grid = checked_grid(value)
    if scale_problem := getattr(grid, "_scale_problem", None):
        if thresholded(grid).problem():
            raise LocalizerError(scale_problem)
        unit_checks.LOG.warning("The map is probably misread: %s.", scale_problem)
    return grid


def mask_grid(value: object) -> core.Grid:
    """Return a checked grid for a mask. Values on another scale would hide nothing, or the wrong cells, in silence."""
    grid = checked_grid(value)
    if scale_problem := getattr(grid, "_scale_problem", None):
        raise LocalizerError(scale_problem)
    return grid


def _as_int8(values: Array) -> Array:
    if values.dtype in (np.int8, np.uint8):
        return values
    # A plain cast would turn NaN and 256 into free space.
    known = (values >= -128) & (values <= 127)
    narrowed = np.full(values.shape, core.UNKNOWN, np.int8)
    np.copyto(narrowed, values, casting="unsafe", where=known)
    return narrowed
