"""Counts for each cell the viewpoints from which a beam ended in it, and those from which one passed through.

Viewpoints are counted, not scans, so that a parked robot does not map a person who stands by it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import inline, kernel
from mcl_localizer.offline.map_changes.keyframes import Keyframe

MAX_RANGE_M = 8.0  # Chosen: further out, a small error in heading misses a wall's cell.
_VIEWPOINT_SPACING_M = 0.3  # Chosen.
_END_MARGIN_M = 0.15  # Chosen: this last part of a beam does not count as passing through.


def hit_tolerance_cells(grid: Grid) -> int:
    """Return the cells by which a beam's end may miss its wall."""
    return max(1, round(0.05 / grid.resolution))


def hits_and_passes(grid: Grid, keyframes: Iterable[Keyframe]) -> tuple[Array, Array]:
    counts = np.zeros((*grid.cells.shape, 2), np.uint8)
    counted_at = np.zeros((*grid.cells.shape, 2), np.uint16)
    lengths = (MAX_RANGE_M / grid.resolution, _END_MARGIN_M / grid.resolution)
    viewpoint = 0
    place = (math.inf, math.inf)
    for keyframe in keyframes:
        if math.dist(place, keyframe.pose[:2]) >= _VIEWPOINT_SPACING_M:
            viewpoint = viewpoint % 65535 + 1
            place = (keyframe.pose[0], keyframe.pose[1])
        scan = keyframe.scan
        ends = grid.to_cells(se2.transform(keyframe.pose, np.vstack([scan.origin, scan.points])))
        _count(counts, counted_at, viewpoint, ends, lengths, hit_tolerance_cells(grid))
    return counts[..., 0], counts[..., 1]


@kernel
def _count(
    counts: Array, counted_at: Array, viewpoint: int, ends: Array, lengths: tuple[float, ...], tolerance: int
) -> None:
    """Add a scan. `ends` has the column and row of the laser, then of each beam's end. The last axes are hit, pass."""
    height = counts.shape[0]
    width = counts.shape[1]
    max_range, end_margin = lengths
    x, y = ends[0, 0], ends[0, 1]
    for i in range(1, len(ends)):
        if (
            math.hypot(ends[i, 0] - x, ends[i, 1] - y) < max_range
            and 0 <= ends[i, 0] < width
            and 0 <= ends[i, 1] < height
        ):
            column, row = int(ends[i, 0]), int(ends[i, 1])
            _tally(counts, counted_at, viewpoint, row, column, 0)
            # A beam that grazes a wall crosses its cells, so those around a hit take no pass from this viewpoint.
            for near_row in range(max(row - tolerance, 0), min(row + tolerance + 1, height)):
                for near_column in range(max(column - tolerance, 0), min(column + tolerance + 1, width)):
                    counted_at[near_row, near_column, 1] = viewpoint
    for i in range(1, len(ends)):
        length = math.hypot(ends[i, 0] - x, ends[i, 1] - y)
        for step in range(int(1.5 * min(length - end_margin, max_range))):
            across = x + (ends[i, 0] - x) * step / (1.5 * length)
            up = y + (ends[i, 1] - y) * step / (1.5 * length)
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
