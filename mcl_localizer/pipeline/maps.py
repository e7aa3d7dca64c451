"""Holds the map in use, while the next one is prepared."""

from __future__ import annotations

from concurrent.futures import Executor, Future

from mcl_localizer.core.grid import Grid
from mcl_localizer.core.searcher import submit
from mcl_localizer.core.sensors.laser import LaserModel
from mcl_localizer.errors import LocalizerError
from mcl_localizer.pipeline import models
from mcl_localizer.pipeline.findings import Finding, Report
from mcl_localizer.pipeline.parameters import Parameters


class MapKeeper:
    def __init__(self, report: Report, executor: Executor | None) -> None:
        self.grid: Grid | None = None
        self.laser: LaserModel | None = None
        self._report, self._executor = report, executor
        self._next: tuple[Grid, Future[LaserModel]] | None = None

    @property
    def newest(self) -> Grid | None:
        return self.grid if self._next is None else self._next[0]

    def offer(self, grid: Grid, parameters: Parameters) -> None:
        """Begin to prepare a map. An unusable one raises, and changes nothing."""
        if self.newest is not None and grid.same_as(self.newest):
            return
        if self.newest is not None and parameters.first_map_only:
            self._report(Finding("map", "Ignored a new map, since first_map_only is true.", "info"))
            return
        if problem := grid.problem():
            raise LocalizerError(problem)
        height, width = grid.cells.shape
        self._report(Finding("map", f"Using a map of {width} x {height} cells at {grid.resolution:g} m.", "info"))
        self.prepare(grid, parameters)

    def prepare(self, grid: Grid, parameters: Parameters) -> None:
        if self._next is not None:
            self._next[1].cancel()
        self._next = grid, submit(self._executor, lambda: models.laser_model(grid, parameters))

    def collect(self) -> Grid | None:
        """Put a finished model into use. Return its map, if that is a new one."""
        if self._next is None or not self._next[1].done():
            return None
        (grid, future), self._next = self._next, None
        try:
            self.laser = future.result()
        except MemoryError:
            self._report(
                Finding("map", "Out of memory while preparing the map. Crop it, or use larger cells.", "error")
            )
            return None
        old, self.grid = self.grid, grid
        return None if old is grid else grid
