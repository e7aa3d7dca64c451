"""Checks a map from its cells alone, for maps that arrive on a topic."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.maps.graded import rim
from mcl_localizer.core.maps.grid import FREE, UNKNOWN, Grid
from mcl_localizer.pipeline.base.findings import Finding, Report


def examine_map(grid: Grid, report: Report) -> None:
    """A map from SLAM is surrounded by unknown space, unless that was read as free."""
    cells = grid.cells
    stride = max(1, max(cells.shape) // 500)
    if np.mean(rim(cells) == FREE) > 0.8 and not (cells[::stride, ::stride] == UNKNOWN).any():
        message = (
            "The map has no unknown cell and is free up to its edge, so searches look outside the walls too. If its "
            "image has grey for unknown space, that was read as free: set free_thresh to 0.196 in its YAML file."
        )
        report(Finding("map_unknown_as_free", message))
