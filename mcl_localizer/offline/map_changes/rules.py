"""Which cells to change. A robot will plan on the new map, so a cell with unclear counts stays as it was."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.map_changes.counts import hit_tolerance_cells
from mcl_localizer.offline.map_changes.regions import Regions, maximum_filter

_MIN_VIEWPOINTS = 3  # Chosen: so many must agree on a change.
_NEW_HIT_RATIO = np.float32(1.5)  # Chosen: hits per pass, above which a cell is occupied.
_GONE_PASS_RATIO = np.float32(5.0)  # Chosen: passes per hit, above which a cell is free.
_MAX_WALL_OFFSET_M = 0.3  # Chosen: a wall seen this near its mapped position is pose or map error, not a change.
_MIN_CHANGE_M = 0.2  # Chosen: an isolated change of less wall than this is noise.
_MAX_INTERIOR_M2 = 8.0  # Chosen: a larger unknown region is not the inside of an obstacle.
_MIN_CROSSED_INTERIOR = 0.2  # Chosen: the share of an obstacle's inside that beams must cross to clear it.
_MIN_CROSSED_UNKNOWN = 0.8  # Chosen: the same share for other unknown regions.


class CellEvidence(NamedTuple):
    """What the beams and the path say of each cell, as masks."""

    struck: Array  # Beams ended in it from enough viewpoints.
    solid: Array  # Those outnumber the viewpoints from which beams crossed it.
    crossed: Array  # Far more beams crossed it than ended near it.
    clear: Array  # It was crossed from enough viewpoints, or driven over.
    driven_over: Array
    beside: Array  # The robot may have driven over it.


def weigh(grid: Grid, hits: Array, passes: Array, underneath: Array, beside: Array) -> CellEvidence:
    """The robot surely drove over the cells `underneath`, and may have over those `beside` its path."""
    hits_around = maximum_filter(hits, hit_tolerance_cells(grid))
    struck = hits >= _MIN_VIEWPOINTS
    driven_over = underneath & (hits_around == 0)
    crossed = (passes > _GONE_PASS_RATIO * hits_around) | driven_over
    clear = crossed & ((passes >= _MIN_VIEWPOINTS) | driven_over)
    return CellEvidence(struck, struck & (hits > _NEW_HIT_RATIO * passes), crossed, clear, driven_over, beside)


def decide(grid: Grid, evidence: CellEvidence) -> tuple[Array, Array, Array]:
    """Return masks of the walls that have gone, the new ones, and the unknown cells that are free."""
    struck, solid, crossed, clear, driven_over, beside = evidence
    walls = grid.cells == OCCUPIED
    free = grid.cells == FREE
    tolerance = hit_tolerance_cells(grid)
    unknown = ~(walls | free)
    gone = walls & clear
    inside, opened = _cleared_unknown(grid, unknown, gone, crossed, maximum_filter(free, 1))
    vanished = maximum_filter(inside, 1)

    # An unmapped surface next to a mapped one that got no hits is the same surface, displaced.
    surfaces = walls & maximum_filter(free, 1)
    shift = math.ceil(_MAX_WALL_OFFSET_M / grid.resolution)
    unexplained = solid & ~maximum_filter(surfaces & ~(gone & vanished), tolerance)
    missed = surfaces & ~maximum_filter(struck, tolerance + 1) & ~vanished
    pieces = Regions(unexplained)
    moved = pieces.where(pieces.count(maximum_filter(missed, shift)) > 0.5 * pieces.sizes) | (unexplained & walls)
    gone &= vanished | driven_over | ~maximum_filter(moved, shift)
    new = (
        unexplained & ~moved & ~maximum_filter(walls & ~gone, tolerance) & ~beside & (maximum_filter(free, 1) | inside)
    )

    groups = Regions(maximum_filter(gone | new, 2 * tolerance))
    notable = groups.where(
        (groups.count(gone | new) * grid.resolution >= _MIN_CHANGE_M) | (groups.count(gone & driven_over) > 0)
    )
    gone, new = gone & notable, new & notable

    # Free space must not border on unknown space. A partly cleared obstacle gets a new outline around the rest.
    new |= inside & ~opened & maximum_filter(opened | gone, 1)
    gone &= ~maximum_filter(unknown & ~opened & ~new, 1)
    gone[[0, -1]] = gone[:, [0, -1]] = False
    return gone, new, opened & ~new


def _cleared_unknown(
    grid: Grid, unknown: Array, gone: Array, crossed: Array, next_to_free: Array
) -> tuple[Array, Array]:
    """Return the insides of obstacles that have gone, wholly or partly, and the unknown cells that are free."""
    patches, map_border = Regions(unknown), np.ones(unknown.shape, bool)
    map_border[1:-1, 1:-1] = False
    small = (patches.sizes * grid.resolution**2 < _MAX_INTERIOR_M2) & (patches.count(map_border) == 0)
    candidates = small & (patches.count(maximum_filter(gone, 1)) > 0)
    crossed_share = patches.count(crossed) / np.maximum(patches.sizes, 1)
    walled_in = patches.count(next_to_free) == 0
    inside = patches.where(candidates & walled_in & (crossed_share >= _MIN_CROSSED_INTERIOR))
    return inside, (inside & crossed) | patches.where(candidates & ~walled_in & (crossed_share >= _MIN_CROSSED_UNKNOWN))
