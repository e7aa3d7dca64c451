"""The map as a small PNG."""

from __future__ import annotations

import io
import math

import numpy as np
from PIL import Image

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.map_changes.changes import MapChanges

_MOST_PIXELS, _LONGEST_SIDE, _MOST_BYTES = 12_000_000, 8000, 1_000_000
_PALETTE = (226, 230, 236, 255, 255, 255, 38, 46, 60)  # Unknown, free, occupied.
_GONE, _NEW, _OPENED = (255, 122, 69), (0, 169, 224), (255, 214, 92)  # As in page.css.


def map_picture(grid: Grid, changes: MapChanges | None = None) -> tuple[bytes, int]:
    """Return a PNG whose first row is the grid's, and how many cells wide each of its pixels is."""
    cells = grid.cells
    factor = math.ceil(max(math.sqrt(cells.size / _MOST_PIXELS), max(cells.shape) / _LONGEST_SIDE))
    while True:
        ranks = _shrunk(cells, factor)
        for rank, changed in ((5, changes.opened), (3, changes.gone), (4, changes.new)) if changes else ():
            rows, columns = np.unravel_index(changed, cells.shape)
            ranks[rows // factor, columns // factor] = rank
        image = Image.frombytes("P", ranks.shape[::-1], ranks.tobytes())
        image.putpalette(_PALETTE + _GONE + _NEW + _OPENED)
        image.save(file := io.BytesIO(), "PNG", bits=4)
        if file.tell() <= _MOST_BYTES:
            return file.getvalue(), factor
        factor += 1 + factor // 2


def _shrunk(cells: Array, factor: int) -> Array:
    """Walls win over free space, so that none is lost. It goes row by row, to need no copy of a large map."""
    ranks = np.empty((-(-cells.shape[0] // factor), -(-cells.shape[1] // factor)), np.uint8)
    columns = np.arange(0, cells.shape[1], factor)
    for row in range(len(ranks)):
        strip = cells[row * factor : (row + 1) * factor]
        line = np.where((strip == OCCUPIED).any(axis=0), 2, (strip == FREE).any(axis=0))
        ranks[row] = np.maximum.reduceat(line, columns)
    return ranks
