"""The map as a small PNG."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping

import numpy as np
from PIL import Image

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.numerics.se2 import Array

_MAX_PIXELS = 12_000_000  # Chosen: bounds the browser's memory.
_MAX_SIDE_PIXELS = 8000  # Chosen: within browsers' limits for a canvas.
_MAX_BYTES = 1_000_000  # Chosen: bounds the page's size.
_PALETTE: tuple[int, ...] = (226, 230, 236, 255, 255, 255, 38, 46, 60)  # Unknown, free, occupied.
# As in page.css.
_LAYER_RGB = {
    "gone": (255, 122, 69),
    "new": (0, 169, 224),
    "opened": (255, 214, 92),
    "undecided": (176, 141, 87),
    "masked": (221, 208, 247),
    "masked_walls": (124, 98, 184),
}


def map_picture(grid: Grid, layers: Mapping[str, Array] | None = None) -> tuple[bytes, int]:
    """Return a PNG whose first row is the grid's, and how many cells wide each of its pixels is.

    `layers` has the cells to colour, as indices in the flattened map. Later ones are drawn over earlier ones.
    """
    cells = grid.cells
    factor = math.ceil(max(math.sqrt(cells.size / _MAX_PIXELS), max(cells.shape) / _MAX_SIDE_PIXELS))
    while True:
        palette_indices = _downsampled(cells, factor)
        for name, indices in (layers or {}).items():
            rows, columns = np.unravel_index(indices, cells.shape)
            palette_indices[rows // factor, columns // factor] = len(_PALETTE) // 3 + list(_LAYER_RGB).index(name)
        image = Image.frombytes("P", palette_indices.shape[::-1], palette_indices.tobytes())
        image.putpalette(sum(_LAYER_RGB.values(), _PALETTE))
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
