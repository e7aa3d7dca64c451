"""What a drive changes in a map, and how much of its route that concerns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.offline.map_changes.counts import MAX_RANGE_M, hits_and_passes
from mcl_localizer.offline.map_changes.keyframes import KeyframeLog
from mcl_localizer.offline.map_changes.regions import maximum_filter
from mcl_localizer.offline.map_changes.rules import CellEvidence, decide, weigh
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result

Window = tuple[slice, slice]  # Rows and columns of a map.

_ROBOT_RADIUS_M = 0.2  # Chosen: no wall is added this near the path.
_AFFECTED_RADIUS_M = 2.0  # Chosen: the route is affected by changes this near it.
_MIN_CHANGED_WALL_M = 1.0  # Chosen: the length of changed wall within that radius that counts.


@dataclass(frozen=True)
class MapChanges:
    """Cells are given by their indices in the flattened map."""

    grid: Grid
    gone: Array  # Walls of the map that the laser saw through.
    new: Array  # Walls that the map lacks.
    opened: Array  # Unknown cells that are free, such as the inside of a removed obstacle.
    tracked_metres: float  # The length of the route in the tracking state.
    used_metres: float  # Of that, the length with confirmed poses, which was compared with the map.
    affected_metres: float  # Of that, the length near changed walls.

    def updated_map(self) -> Grid:
        return with_changes(self.grid, self.gone, self.new, self.opened)

    def __str__(self) -> str:
        route = f"the {self.used_metres:.0f} m compared with the map, of {self.tracked_metres:.0f} m tracked"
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


class DriveEvidence(NamedTuple):
    """What one drive says of the part of the map that its laser can have seen."""

    window: Window
    cells: CellEvidence
    tracked: list[Array]  # The (n, 2) positions of each stretch in the tracking state.
    used: list[Array]  # The same for those with confirmed poses.

    @property
    def tracked_metres(self) -> float:
        return sum(_step_lengths(path).sum() for path in self.tracked)

    @property
    def used_metres(self) -> float:
        return min(sum(_step_lengths(path).sum() for path in self.used), self.tracked_metres)


class MapChangeDetector:
    """Collects the scans of a replay, and compares them with the map at its end."""

    def __init__(self) -> None:
        self._grid: Grid | None = None
        self.keyframes = KeyframeLog()

    def add(self, result: Result, grid: Grid | None) -> None:
        """Take a result on the map that is in use. A change of map discards the scans so far."""
        if grid is not self._grid:
            self._grid = grid
            self.keyframes = KeyframeLog()
        self.keyframes.add(result)

    def evidence(self, laser: LaserModel | None) -> DriveEvidence | None:
        """Return what the scans show, or None if none was tracked. `laser` is the model of that map."""
        if (grid := self._grid) is None or laser is None or not (tracked := self.keyframes.tracked_path()):
            return None
        segments = self.keyframes.confirmed_segments(laser)
        used = [np.array([keyframe.pose[:2] for keyframe in segment]) for segment in segments]
        window = _window_in_reach(grid, np.concatenate(tracked))
        part = cropped(grid, window)
        hits, passes = hits_and_passes(part, (keyframe for segment in segments for keyframe in segment))
        underneath = _path_mask(part, used, _ROBOT_RADIUS_M / 2)
        beside = _path_mask(part, tracked + used, _ROBOT_RADIUS_M)
        return DriveEvidence(window, weigh(part, hits, passes, underneath, beside), tracked, used)

    def changes(self, laser: LaserModel | None) -> MapChanges | None:
        """Return what differs, or None if no scan was tracked."""
        evidence = self.evidence(laser)
        return changes_from(self._grid, evidence) if self._grid and evidence else None


def changes_from(grid: Grid, evidence: DriveEvidence) -> MapChanges:
    window, cells, _, used = evidence
    masks = decide(cropped(grid, window), cells)
    gone, new, opened = (flat_indices(grid, window, mask) for mask in masks)
    affected = _metres_near(grid, used, np.concatenate([gone, new]))
    return MapChanges(grid, gone, new, opened, evidence.tracked_metres, evidence.used_metres, affected)


def with_changes(grid: Grid, gone: Array, new: Array, opened: Array) -> Grid:
    cells = grid.cells.copy()
    cells.put(np.concatenate([gone, opened]), FREE)
    cells.put(new, OCCUPIED)
    return Grid(cells, grid.resolution, grid.origin)


def cropped(grid: Grid, window: Window) -> Grid:
    x, y = grid.to_world(np.array([[window[1].start, window[0].start]]))[0]
    return Grid(grid.cells[window], grid.resolution, (x, y, grid.origin[2]))


def flat_indices(grid: Grid, window: Window, mask: Array) -> Array:
    """Return the indices in the flattened map of the cells that a mask of the window marks."""
    rows, columns = np.nonzero(mask)
    return np.ravel_multi_index((rows + window[0].start, columns + window[1].start), grid.cells.shape)


def _window_in_reach(grid: Grid, places: Array) -> Window:
    """Return the part of the map that the laser can have seen."""
    cells = grid.to_cells(places)[:, ::-1]
    margin = (MAX_RANGE_M + 2.0) / grid.resolution
    first = (cells.min(axis=0) - margin).clip(0, np.subtract(grid.cells.shape, 1)).astype(int)
    end = np.maximum((cells.max(axis=0) + margin).astype(int), first + 1)
    return slice(first[0], end[0]), slice(first[1], end[1])


def _path_mask(grid: Grid, paths: list[Array], metres: float) -> Array:
    """Return the mask of the cells within `metres` of the paths, which are (n, 2) positions in the map frame."""
    driven = np.zeros(grid.cells.shape, bool)
    for path in paths:
        along = np.cumsum(_step_lengths(path))
        marks = np.append(np.arange(0, along[-1], grid.resolution), along[-1])
        cells = np.floor(grid.to_cells(np.column_stack([np.interp(marks, along, axis) for axis in path.T])))[:, ::-1]
        driven[tuple(cells[((cells >= 0) & (cells < driven.shape)).all(axis=1)].astype(int).T)] = True
    return maximum_filter(driven, math.ceil(metres / grid.resolution))


def _step_lengths(path: Array) -> Array:
    return np.hypot(*np.diff(path, axis=0, prepend=path[:1]).T)


def _metres_near(grid: Grid, paths: list[Array], changed: Array) -> float:
    """Return the length of the paths that lies near the `changed` cells."""
    rows, columns = np.unravel_index(np.sort(changed), grid.cells.shape)
    radius = _AFFECTED_RADIUS_M / grid.resolution
    affected = 0.0
    for path in paths:
        for (column, row), step in zip(grid.to_cells(path).tolist(), _step_lengths(path).tolist(), strict=True):
            band = slice(*rows.searchsorted((row - radius, row + radius)))
            near = np.count_nonzero(np.hypot(rows[band] - row, columns[band] - column) < radius)
            affected += step * (near * grid.resolution >= _MIN_CHANGED_WALL_M)
    return affected
