"""The map as a small PNG."""

from __future__ import annotations

import io
import math

import numpy as np
from PIL import Image

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.map_changes.changes import MapChanges

_MAX_PIXELS = 12_000_000  # Chosen: bounds the browser's memory.
_MAX_SIDE_PIXELS = 8000  # Chosen: within browsers' limits for a canvas.
_MAX_BYTES = 1_000_000  # Chosen: bounds the page's size.
_PALETTE = (226, 230, 236, 255, 255, 255, 38, 46, 60)  # Unknown, free, occupied.
# The colours of map changes, as in page.css.
_GONE_RGB = (255, 122, 69)
_NEW_RGB = (0, 169, 224)
_OPENED_RGB = (255, 214, 92)


def map_picture(grid: Grid, changes: MapChanges | None = None) -> tuple[bytes, int]:
    """Return a PNG whose first row is the grid's, and how many cells wide each of its pixels is."""
    cells = grid.cells
    factor = math.ceil(max(math.sqrt(cells.size / _MAX_PIXELS), max(cells.shape) / _MAX_SIDE_PIXELS))
    while True:
        palette_indices = _downsampled(cells, factor)
        for palette_index, changed in ((5, changes.opened), (3, changes.gone), (4, changes.new)) if changes else ():
            rows, columns = np.unravel_index(changed, cells.shape)
            palette_indices[rows // factor, columns // factor] = palette_index
        image = Image.frombytes("P", palette_indices.shape[::-1], palette_indices.tobytes())
        image.putpalette(_PALETTE + _GONE_RGB + _NEW_RGB + _OPENED_RGB)
        image.save(file := io.BytesIO(), "PNG", bits=4)
        if file.tell() <= _MAX_BYTES:
            return file.getvalue(), factor
        factor += 1 + factor // 2


def _downsampled(cells: Array, factor: int) -> Array:
    """Walls win over free space, so that none is lost. It goes row by row, to need no copy of a large map."""
    palette_indices = np.empty((-(-cells.shape[0] // factor), -(-cells.shape[1] // factor)), np.uint8)
    columns = np.arange(0, cells.shape[1], factor)
    for row in range(len(palette_indices)):
        strip = cells[row * factor : (row + 1) * factor]
        line = np.where((strip == OCCUPIED).any(axis=0), 2, (strip == FREE).any(axis=0))
        palette_indices[row] = np.maximum.reduceat(line, columns)
    return palette_indices
