"""Which cells to change. A robot will plan on the new map, so in doubt a cell stays as it was."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.map_changes.counts import blur_of
from mcl_localizer.offline.map_changes.regions import Regions, most_around

_LEAST = 3  # Viewpoints that must agree.
_NEW_ODDS, _GONE_ODDS = np.float32(1.5), np.float32(5.0)  # By how much they must outnumber those that disagree.
_SHIFT = 0.3  # A wall that is seen within this many metres of its place has not moved: the pose or the map is off.
_SPECK = 0.2  # Metres of wall. Less than this, with no other change near it, is noise.
_FURNITURE = 8.0  # Square metres. Unknown space that is larger is no inside of an obstacle.
_HOLLOW, _CLEAR = 0.2, 0.8  # The shares of such an inside, and of other unknown space, that beams must have crossed.


def decide(grid: Grid, hits: Array, passes: Array, underneath: Array, beside: Array) -> tuple[Array, Array, Array]:
    """Return masks of the walls that have gone, the new ones, and the unknown cells that are free.

    The robot surely drove over the cells `underneath`, and may have over those `beside` its path.
    """
    walls, free, blur = grid.cells == OCCUPIED, grid.cells == FREE, blur_of(grid)
    unknown, hits_around = ~(walls | free), most_around(hits, blur)
    solid = (hits >= _LEAST) & (hits > _NEW_ODDS * passes)
    driven_over = underneath & (hits_around == 0)
    crossed = (passes > _GONE_ODDS * hits_around) | driven_over
    gone = walls & crossed & ((passes >= _LEAST) | driven_over)
    inside, opened = _unknown_that_went(grid, unknown, gone, crossed, most_around(free, 1))
    vanished = most_around(inside, 1)

    # A surface that is not where the map has it, beside one that the map has where nothing is, is the same one.
    surfaces, shift = walls & most_around(free, 1), math.ceil(_SHIFT / grid.resolution)
    unexplained = solid & ~most_around(surfaces & ~(gone & vanished), blur)
    missed = surfaces & ~most_around(hits >= _LEAST, blur + 1) & ~vanished
    pieces = Regions(unexplained)
    moved = pieces.where(pieces.count(most_around(missed, shift)) > 0.5 * pieces.sizes) | (unexplained & walls)
    gone &= vanished | driven_over | ~most_around(moved, shift)
    new = unexplained & ~moved & ~most_around(walls & ~gone, blur) & ~beside & (most_around(free, 1) | inside)

    groups = Regions(most_around(gone | new, 2 * blur))
    notable = groups.where(
        (groups.count(gone | new) * grid.resolution >= _SPECK) | (groups.count(gone & driven_over) > 0)
    )
    gone, new = gone & notable, new & notable

    # No gap may open onto unknown space. Inside an obstacle, its outline draws back to what was not seen.
    new |= inside & ~opened & most_around(opened | gone, 1)
    gone &= ~most_around(unknown & ~opened & ~new, 1)
    gone[[0, -1]] = gone[:, [0, -1]] = False
    return gone, new, opened & ~new


def _unknown_that_went(grid: Grid, unknown: Array, gone: Array, crossed: Array, by_free: Array) -> tuple[Array, Array]:
    """Return the insides of obstacles that have gone, wholly or partly, and the unknown cells that are free."""
    patches, rim = Regions(unknown), np.ones(unknown.shape, bool)
    rim[1:-1, 1:-1] = False
    small = (patches.sizes * grid.resolution**2 < _FURNITURE) & (patches.count(rim) == 0)
    candidates = small & (patches.count(most_around(gone, 1)) > 0)
    seen, walled_in = patches.count(crossed) / np.maximum(patches.sizes, 1), patches.count(by_free) == 0
    inside = patches.where(candidates & walled_in & (seen >= _HOLLOW))
    return inside, (inside & crossed) | patches.where(candidates & ~walled_in & (seen >= _CLEAR))
