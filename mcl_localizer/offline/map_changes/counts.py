"""Counts for each cell the viewpoints from which a beam ended in it, and those from which one passed through.

Viewpoints are counted, not scans, so that a parked robot proves nothing about a person who stands by it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import inline, kernel
from mcl_localizer.offline.map_changes.views import View

REACH = 8.0  # Metres. Further out, a small error in heading misses a wall's cell.
_VIEWPOINT = 0.3  # Metres between viewpoints.
_SHORT = 0.15  # Metres before its end at which a beam stops proving free space.


def blur_of(grid: Grid) -> int:
    """Return the cells by which a beam's end may miss its wall."""
    return max(1, round(0.05 / grid.resolution))


def hits_and_passes(grid: Grid, views: Iterable[View]) -> tuple[Array, Array]:
    counts, counted_at = np.zeros((*grid.cells.shape, 2), np.uint8), np.zeros((*grid.cells.shape, 2), np.uint16)
    lengths, viewpoint, place = (REACH / grid.resolution, _SHORT / grid.resolution), 0, (math.inf, math.inf)
    for view in views:
        if math.dist(place, view.pose[:2]) >= _VIEWPOINT:
            viewpoint, place = viewpoint % 65535 + 1, (view.pose[0], view.pose[1])
        scan = view.scan
        ends = grid.to_cells(se2.transform(view.pose, np.vstack([scan.origin, scan.points])))
        _count(counts, counted_at, viewpoint, ends, lengths, blur_of(grid))
    return counts[..., 0], counts[..., 1]


@kernel
def _count(
    counts: Array, counted_at: Array, viewpoint: int, ends: Array, lengths: tuple[float, ...], blur: int
) -> None:
    """Add a scan. `ends` has the column and row of the laser, then of each beam's end. The last axes are hit, pass."""
    height, width, (reach, short) = counts.shape[0], counts.shape[1], lengths
    x, y = ends[0, 0], ends[0, 1]
    for i in range(1, len(ends)):
        if math.hypot(ends[i, 0] - x, ends[i, 1] - y) < reach and 0 <= ends[i, 0] < width and 0 <= ends[i, 1] < height:
            column, row = int(ends[i, 0]), int(ends[i, 1])
            _tally(counts, counted_at, viewpoint, row, column, 0)
            # A beam that grazes a wall crosses its cells, so those around a hit take no pass from this viewpoint.
            for near_row in range(max(row - blur, 0), min(row + blur + 1, height)):
                for near_column in range(max(column - blur, 0), min(column + blur + 1, width)):
                    counted_at[near_row, near_column, 1] = viewpoint
    for i in range(1, len(ends)):
        length = math.hypot(ends[i, 0] - x, ends[i, 1] - y)
        for step in range(int(1.5 * min(length - short, reach))):
            across, up = x + (ends[i, 0] - x) * step / (1.5 * length), y + (ends[i, 1] - y) * step / (1.5 * length)
            if 0 <= across < width and 0 <= up < height:
                _tally(counts, counted_at, viewpoint, int(up), int(across), 1)


@inline
def _tally(counts: Array, counted_at: Array, viewpoint: int, row: int, column: int, kind: int) -> None:
    if counted_at[row, column, kind] != viewpoint:
        counted_at[row, column, kind] = viewpoint
        if counts[row, column, kind] == 255:
            counts[row, column, 0] //= 2
            counts[row, column, 1] //= 2
        counts[row, column, kind] += 1
