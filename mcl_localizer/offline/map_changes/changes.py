"""What a drive changes in a map, and how much of its route that concerns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.offline.map_changes.counts import REACH, hits_and_passes
from mcl_localizer.offline.map_changes.regions import most_around
from mcl_localizer.offline.map_changes.rules import decide
from mcl_localizer.offline.map_changes.views import Views
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result

_BODY = 0.2  # Metres about the robot's centre where it found no wall.
_NEARBY, _NOTABLE = 2.0, 1.0  # The route is affected where this near it there are this many metres of changed wall.


@dataclass(frozen=True)
class MapChanges:
    """Cells are given by their indices in the flattened map."""

    grid: Grid
    gone: Array  # Walls of the map that the laser saw through.
    new: Array  # Walls that the map lacks.
    opened: Array  # Unknown space that is free, as inside what has gone.
    tracked_metres: float
    used_metres: float
    affected_metres: float

    def updated_map(self) -> Grid:
        cells = self.grid.cells.copy()
        cells.put(np.concatenate([self.gone, self.opened]), FREE)
        cells.put(self.new, OCCUPIED)
        return Grid(cells, self.grid.resolution, self.grid.origin)

    def __str__(self) -> str:
        route = f"the {self.used_metres:.0f} m that the run bears out, of {self.tracked_metres:.0f} m tracked"
        if not len(self.gone) + len(self.new) + len(self.opened):
            return f"none, along {route}"
        return (
            f"{len(self.gone)} wall cells have gone, {len(self.new)} are new and {len(self.opened)} unknown cells are "
            f"free, along {self.affected_metres / max(self.used_metres, 1e-9):.0%} of {route}"
        )

    def findings(self) -> list[Finding]:
        if not self.affected_metres:
            return []
        cure = "`replay --report` draws the changes, and `replay --updated-map` writes the corrected map."
        return [Finding("map_changes", f"The place differs from the map: {self}. {cure}", "info")]


class MapEvidence:
    def __init__(self) -> None:
        self._grid: Grid | None = None
        self._views = Views()

    def add(self, result: Result, grid: Grid | None) -> None:
        """Take a result on the map that is in use. With another map, the evidence starts again."""
        if grid is not self._grid:
            self._grid, self._views = grid, Views()
        self._views.add(result)

    def changes(self, laser: LaserModel | None) -> MapChanges | None:
        """Return what differs, or None if no scan was tracked. `laser` is the model of that map."""
        if (grid := self._grid) is None or laser is None or not (tracked := self._views.tracked_path()):
            return None
        stretches = self._views.borne_out(laser)
        used = [np.array([view.pose[:2] for view in stretch]) for stretch in stretches]
        part, corner = _part_in_reach(grid, np.concatenate(tracked))
        hits, passes = hits_and_passes(part, (view for stretch in stretches for view in stretch))
        masks = decide(part, hits, passes, _along(part, used, _BODY / 2), _along(part, tracked + used, _BODY))
        gone, new, opened = (np.ravel_multi_index(tuple((np.argwhere(m) + corner).T), grid.cells.shape) for m in masks)
        affected = _metres_near(grid, used, np.concatenate([gone, new]))
        metres = sum(_steps(path).sum() for path in tracked)
        return MapChanges(grid, gone, new, opened, metres, min(sum(_steps(p).sum() for p in used), metres), affected)


def _part_in_reach(grid: Grid, places: Array) -> tuple[Grid, Array]:
    """Return the part of the map that the laser can have seen, and its first row and column."""
    cells, margin = grid.to_cells(places)[:, ::-1], (REACH + 2.0) / grid.resolution
    first = (cells.min(axis=0) - margin).clip(0, np.subtract(grid.cells.shape, 1)).astype(int)
    end = np.maximum((cells.max(axis=0) + margin).astype(int), first + 1)
    x, y = grid.to_world(first[np.newaxis, ::-1])[0]
    return Grid(grid.cells[first[0] : end[0], first[1] : end[1]], grid.resolution, (x, y, grid.origin[2])), first


def _along(grid: Grid, paths: list[Array], metres: float) -> Array:
    driven = np.zeros(grid.cells.shape, bool)
    for path in paths:
        along = np.cumsum(_steps(path))
        marks = np.append(np.arange(0, along[-1], grid.resolution), along[-1])
        cells = np.floor(grid.to_cells(np.column_stack([np.interp(marks, along, axis) for axis in path.T])))[:, ::-1]
        driven[tuple(cells[((cells >= 0) & (cells < driven.shape)).all(axis=1)].astype(int).T)] = True
    return most_around(driven, math.ceil(metres / grid.resolution))


def _steps(path: Array) -> Array:
    return np.hypot(*np.diff(path, axis=0, prepend=path[:1]).T)


def _metres_near(grid: Grid, paths: list[Array], changed: Array) -> float:
    rows, columns = np.unravel_index(np.sort(changed), grid.cells.shape)
    radius, affected = _NEARBY / grid.resolution, 0.0
    for path in paths:
        for (column, row), step in zip(grid.to_cells(path).tolist(), _steps(path).tolist(), strict=True):
            band = slice(*rows.searchsorted((row - radius, row + radius)))
            near = np.count_nonzero(np.hypot(rows[band] - row, columns[band] - column) < radius)
            affected += step * (near * grid.resolution >= _NOTABLE)
    return affected
