"""Each cell's changes over the drives, and from those the mask and the changes that stayed.

The map is the first observation of a cell, and each drive that saw it is another. A cell that changed once, and then
stayed, goes into the updated map. Any other on which two drives disagree has varied. Memory depends only on the map.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN, Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.map_changes.changes import Window, cropped, flat_indices, with_changes
from mcl_localizer.offline.map_changes.counts import hit_tolerance_cells
from mcl_localizer.offline.map_changes.regions import Regions, maximum_filter
from mcl_localizer.offline.map_changes.rules import CellEvidence, decide

_MIN_DRIVES = 2  # Chosen: so many must have seen a change, and at least half of those that saw the cell.
_SAME_SURFACE_CELLS = 2  # Chosen: in hit tolerances. A surface that is seen this near its old place has not moved.
_MIN_CHANGE_M = 0.3  # Chosen: a shorter isolated piece of changed surface is noise.
_STOCK_GAP_M = 1.6  # Chosen: above a pallet's length. Changes this near each other form one area.
_MIN_STOCK_M = 4.0  # Chosen: the length of varying surface, a pallet's outline, from which on a group is stock.
_GROWTH_STEPS = 2  # Chosen: few, so that a new wall that touches an area is not masked all along.
_MARGIN_M = 0.3  # Chosen: stock may next stand this far from where it was seen.
_MIN_FIXED_WALL_M = 4.0  # Chosen: a mapped surface of this extent that no drive contradicts is kept out of the mask.
_MAX_COUNT = 255  # Derived: counts are bytes.


class SiteChanges(NamedTuple):
    """Cells are given by their indices in the flattened map."""

    grid: Grid
    masked: Array
    gone: Array
    new: Array
    opened: Array
    undecided: Array  # They differ from the map, but only one drive saw them.

    def updated_map(self) -> Grid:
        return with_changes(self.grid, self.gone, self.new, self.opened)

    def mask(self) -> Grid:
        cells = np.full(self.grid.cells.shape, FREE, np.int8)
        cells.put(self.masked, OCCUPIED)
        return Grid(cells, self.grid.resolution, self.grid.origin)


class CellHistory:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._radius = _SAME_SURFACE_CELLS * hit_tolerance_cells(grid)
        shape = grid.cells.shape
        self._state = np.full(shape, UNKNOWN, np.int8)  # As the last drive that saw the cell did.
        self._seen = np.zeros(shape, np.uint8)  # Drives that saw it.
        self._flips = np.zeros(shape, np.uint8)  # Times that a drive contradicted the one before.
        self._run = np.zeros(shape, np.uint8)  # Drives since the last flip that saw it in its present state.
        self._near = np.zeros(shape, np.uint8)  # Drives since it was last free that saw a surface in or beside it.
        self._cleared = np.zeros(shape, np.uint8)  # Drives since it was last occupied that saw through it.
        self._struck = np.zeros(shape, bool)
        self._beside = np.zeros(shape, bool)

    def add(self, window: Window, evidence: CellEvidence) -> None:
        """Take the next drive."""
        state, seen, flips, run, near, cleared = (
            counts[window] for counts in (self._state, self._seen, self._flips, self._run, self._near, self._cleared)
        )
        occupied = evidence.solid
        free = evidence.clear & ~maximum_filter(occupied, self._radius)
        flipped = (occupied & (state == FREE)) | (free & (state == OCCUPIED))
        run[flipped] = near[free] = cleared[occupied] = 0
        state[occupied], state[free] = OCCUPIED, FREE
        for counts, cells in (
            (seen, occupied | free),
            (flips, flipped),
            (run, occupied | free),
            (near, maximum_filter(occupied, hit_tolerance_cells(self._grid))),
            (cleared, evidence.clear),
        ):
            counts += cells & (counts < _MAX_COUNT)
        self._struck[window] |= evidence.struck
        self._beside[window] |= evidence.beside

    def conclude(self) -> SiteChanges:
        window = self._seen_window()
        part = cropped(self._grid, window)
        state, seen, flips, run, near, cleared = (
            counts[window] for counts in (self._state, self._seen, self._flips, self._run, self._near, self._cleared)
        )
        walls = part.cells == OCCUPIED
        occupied = state == OCCUPIED
        differs = np.where(occupied, ~maximum_filter(walls, self._radius), (state == FREE) & walls)
        has_stayed = differs & (flips == 1) & (run >= _MIN_DRIVES) & (run >= seen - run)
        varied = self._without_specks((flips > 0) & ~has_stayed)
        confirmed = walls & maximum_filter(part.cells == FREE, 1) & (flips == 0) & ~differs & (near >= _MIN_DRIVES)
        fixed = maximum_filter(self._long(confirmed, _MIN_FIXED_WALL_M), self._radius)
        masked = self._stock_areas(varied, self._without_specks(differs), walls) & ~fixed
        # A door or a parked cart is masked alone: the walls beside it may be all that pins the pose.
        masked |= maximum_filter(varied, self._cells(_MARGIN_M)) & ~maximum_filter(walls & (flips == 0) & ~differs, 1)

        def changes(min_drives: int) -> tuple[Array, Array, Array]:
            trusted = ~masked & ((flips == 0) | has_stayed)
            solid = trusted & occupied & (near >= min_drives) & (run >= near // 2 + near % 2)
            clear = trusted & (cleared >= min_drives)
            struck, beside = self._struck[window] | masked, self._beside[window] | masked
            gone, new, opened = decide(part, CellEvidence(struck, solid, clear, clear, np.zeros_like(clear), beside))
            # Trimming a smeared wall would write the drives' own pose errors into the map.
            groups = Regions(maximum_filter(gone | new | opened, self._radius))
            apart = (gone | new) & ~maximum_filter(walls & ~gone, self._radius)
            kept = groups.where(groups.count(apart) * part.resolution >= _MIN_CHANGE_M)
            return gone & kept, new & kept, opened & kept

        gone, new, opened = changes(_MIN_DRIVES)
        undecided = np.logical_or(*changes(1)[:2]) & ~maximum_filter(gone | new, self._radius)
        masks = masked, gone, new, opened, self._without_specks(undecided)
        return SiteChanges(self._grid, *(flat_indices(self._grid, window, mask) for mask in masks))

    def _cells(self, metres: float) -> int:
        return math.ceil(metres / self._grid.resolution)

    def _seen_window(self) -> Window:
        margin = self._cells(_GROWTH_STEPS * _STOCK_GAP_M)
        rows, columns = (np.flatnonzero(self._seen.any(axis=axis)) for axis in (1, 0))
        if not len(rows):
            return slice(0, 1), slice(0, 1)
        return (
            slice(max(rows[0] - margin, 0), rows[-1] + margin),
            slice(max(columns[0] - margin, 0), columns[-1] + margin),
        )

    def _without_specks(self, cells: Array) -> Array:
        groups = Regions(maximum_filter(cells, self._radius))
        return cells & groups.where(groups.count(cells) * self._grid.resolution >= _MIN_CHANGE_M)

    def _stock_areas(self, varied: Array, differs: Array, walls: Array) -> Array:
        """Where much varies, a pallet that happened to stand still is stock too.

        So such an area takes in the changes near it and the map's small objects that reach into it, and has no gaps.
        """
        radius = self._cells(_STOCK_GAP_M / 2)
        groups = Regions(maximum_filter(varied, radius))
        stock = varied & groups.where(groups.count(varied) * self._grid.resolution >= _MIN_STOCK_M)
        objects = Regions(walls & ~self._long(walls, _MIN_FIXED_WALL_M))
        for _ in range(_GROWTH_STEPS):
            stock = stock | (differs & maximum_filter(stock, 2 * radius))
            stock |= objects.where(objects.count(maximum_filter(stock, self._radius)) > 0)
            closed = ~maximum_filter(~maximum_filter(np.pad(stock, radius), radius), radius)
            stock = closed[radius:-radius, radius:-radius]
        return maximum_filter(stock, self._cells(_MARGIN_M))

    def _long(self, cells: Array, metres: float) -> Array:
        """Return the connected pieces that extend so far along the rows or the columns."""
        pieces = Regions(cells)
        labels = pieces.labels[cells]
        extents = np.zeros(len(pieces.sizes))
        for coordinates in np.nonzero(cells):
            low, high = np.full(len(extents), np.inf), np.zeros(len(extents))
            np.minimum.at(low, labels, coordinates)
            np.maximum.at(high, labels, coordinates)
            extents = np.maximum(extents, high - low)
        return pieces.where(extents >= self._cells(metres))
