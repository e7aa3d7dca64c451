"""Thresholds maps of occupancy probabilities, such as Cartographer's, or map_server's in scale and raw mode."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.base.events import Finding
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN, Grid
from mcl_localizer.core.numerics.se2 import Array

# The defaults of Nav2's map saver, so that a map reads the same live as after it was saved.
FREE_UP_TO = 25  # Percent.
OCCUPIED_FROM = 65  # Percent.
GRADED = Finding(
    "map_graded",
    f"The map holds probabilities: cells up to {FREE_UP_TO} are taken as free, those from {OCCUPIED_FROM} as occupied, "
    "and the rest as unknown.",
    "info",
)
_STRIP_CELLS = 1 << 20  # Chosen: cells processed at once, which bounds temporary memory.


def thresholded(grid: Grid) -> Grid:
    """Return the map thresholded to free, occupied and unknown, or the same object if it has no probabilities."""
    strips = np.array_split(grid.cells, 1 + grid.cells.size // _STRIP_CELLS)
    if not any(((strip > FREE) & (strip < OCCUPIED)).any() for strip in strips):
        return grid
    table = np.full(256, UNKNOWN, np.int8)
    table[FREE : FREE_UP_TO + 1], table[OCCUPIED_FROM : OCCUPIED + 1] = FREE, OCCUPIED
    # In scale mode, unknown space arrives as an ordinary grey value. It is recognized by filling the map's border.
    border = rim(grid.cells)
    if (
        FREE < (border_value := int(np.median(border))) < OCCUPIED
        and np.mean(border == border_value) > 0.5
        and not grid.problem()
    ):
        table[border_value] = UNKNOWN
    return Grid(np.concatenate([table[strip.view(np.uint8)] for strip in strips]), grid.resolution, grid.origin)


def rim(cells: Array) -> Array:
    """Return the outermost cells."""
    return np.concatenate([cells[0], cells[-1], cells[:, 0], cells[:, -1]])
