"""A sparse octree pyramid over (x, y, yaw). A cell covers eight of the level below: two along each axis.

Cells of different levels may overlap. The belief is their sum, so prediction and correction treat each independently.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import uint32, uint64

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import kernel

TOP = 7  # Chosen: the coarsest level, which has one heading. Level 0 is the finest.
HEADINGS = 1 << TOP  # Derived: heading bins of level 0, 2.8 degrees each.
# A cell's key is one int64. These are the bit offsets of its fields.
COLUMN = 0
ROW = 24
HEADING = 48
LEVEL = 56
SIDE = 1 << ROW  # Derived: the number of columns, and of rows, of level 0.
_INDEX_MASK = (1 << LEVEL) - 1  # The column, row and heading fields.
_LOW_BITS = 1 << COLUMN | 1 << ROW | 1 << HEADING  # The lowest bit of each, which tells siblings apart.
_CHILD_OFFSETS = np.array([x << COLUMN | y << ROW | yaw << HEADING for x in (0, 1) for y in (0, 1) for yaw in (0, 1)])


class Cells(NamedTuple):
    """The active cells, and the probability in each."""

    keys: Array
    masses: Array

    @property
    def size(self) -> int:
        return len(self.keys)

    def only(self, chosen: Array) -> Cells:
        return Cells(self.keys[chosen], self.masses[chosen])

    def scaled(self, factor: float) -> Cells:
        return Cells(self.keys, self.masses * factor)


class SearchLattice(NamedTuple):
    """The cells' geometry in the map frame. It extends millions of cells to each side of (`x`, `y`)."""

    x: float
    y: float
    metres: float  # The side of a cell of level 0.

    def sizes(self, level: int) -> Array:
        """Return a cell's extent in x, y and yaw."""
        return np.array([self.metres, self.metres, math.tau / HEADINGS]) * (1 << level)

    def keys(self, poses: Array, level: int | Array) -> Array:
        """Return the key of the cell that contains each of (n, 3) poses."""
        index = np.floor((poses - (self.x, self.y, 0.0)) / self.sizes(0))
        column, row = np.clip(index[:, :2] + SIDE // 2, 0, SIDE - 1).astype(np.int64).T >> level
        heading = (index[:, 2] % HEADINGS).astype(np.int64) >> level
        return level << LEVEL | heading << HEADING | row << ROW | column << COLUMN

    def centres(self, keys: Array) -> Array:
        """Return the cells' centres as (n, 3) poses."""
        return _centres(keys, self.x, self.y, self.metres).T


def levels(keys: Array) -> Array:
    return keys >> LEVEL


def parents(keys: Array) -> Array:
    """Return the key of each cell's parent. A cell of the top level is its own parent."""
    parent_keys = (levels(keys) + 1) << LEVEL | (keys & _INDEX_MASK & ~_LOW_BITS) >> 1
    return np.where(levels(keys) < TOP, parent_keys, keys)


def split(cells: Cells) -> Cells:
    """Divide each cell's mass equally among its eight children."""
    first = (levels(cells.keys) - 1) << LEVEL | (cells.keys & _INDEX_MASK) << 1
    return Cells((first[:, np.newaxis] | _CHILD_OFFSETS).ravel(), np.repeat(cells.masses / 8, 8))


def total(*parts: Cells) -> Cells:
    """Return the sum of the parts, with each cell once."""
    keys = np.concatenate([part.keys for part in parts])
    masses = np.concatenate([part.masses for part in parts])
    return Cells(*group(keys, masses)[:2])


def at_least(cells: Cells, level: int) -> Cells:
    """Merge all finer cells up to a level."""
    while cells.size and (fine := levels(cells.keys) < level).any():
        cells = total(Cells(np.where(fine, parents(cells.keys), cells.keys), cells.masses))
    return cells


def coarsen(cells: Cells, limit: int, min_mass: float = 0.0) -> Cells:
    """Merge siblings whose total is below `min_mass`, then the next lightest, until at most `limit` cells remain."""
    for _ in range(2 * TOP):
        if cells.size <= limit and not min_mass:
            return cells
        parent_keys = parents(cells.keys)
        _, masses, parent_of = group(parent_keys, cells.masses)
        merged = masses < min_mass
        if cells.size > limit:
            order = np.argsort(masses, kind="stable")
            saved = np.cumsum(np.bincount(parent_of)[order] - 1)
            merged[order[: np.searchsorted(saved, cells.size - limit) + 1]] = True
        cells = total(Cells(np.where(merged[parent_of], parent_keys, cells.keys), cells.masses))
        min_mass = 0.0
    return cells.only(heaviest(cells.masses, limit))


def heaviest(masses: Array, count: int) -> Array:
    """Return the indices of at most `count` of the largest masses. Of ties, an evenly spaced subset is taken."""
    if len(masses) <= count or count < 1:
        return np.arange(min(len(masses), max(count, 0)))
    least = np.partition(masses, -count)[-count]
    above, tied = np.flatnonzero(masses > least), np.flatnonzero(masses == least)
    wanted = count - len(above)
    return np.concatenate([above, tied[np.arange(wanted) * len(tied) // wanted]])


@kernel
def group(keys: Array, masses: Array) -> tuple[Array, Array, Array]:
    """Sum the masses by key, in a hash table. Return the distinct keys, their sums, and each input's index in them."""
    size = 4
    while size < 2 * len(keys):
        size *= 2
    slots, mask, count = np.zeros(size, uint32), uint64(size - 1), 0  # A slot holds a group's number plus one.
    distinct = np.empty(len(keys), np.int64)
    sums = np.empty(len(keys))
    member = np.empty(len(keys), np.int32)
    for i in range(len(keys)):
        # Neighbouring cells arrive together, so each 4 x 4 x 4 block hashes to adjacent slots, for cache locality.
        key = keys[i]
        block = uint64(key & ~(3 * _LOW_BITS))
        within = key & 3 | key >> ROW - 2 & 12 | key >> HEADING - 4 & 48
        slot = ((((block ^ block >> uint64(29)) * uint64(0x9E3779B97F4A7C15)) >> uint64(32)) + uint64(within)) & mask
        while slots[slot] and distinct[slots[slot] - 1] != keys[i]:
            slot = (slot + uint64(67)) & mask
        if not slots[slot]:
            distinct[count], sums[count] = keys[i], 0.0
            count += 1
            slots[slot] = count
        member[i] = slots[slot] - 1
        sums[member[i]] += masses[i]
    return distinct[:count].copy(), sums[:count].copy(), member


@kernel
def _centres(keys: Array, x: float, y: float, metres: float) -> Array:
    poses = np.empty((3, len(keys)))
    for i in range(len(keys)):
        scale = 1 << (keys[i] >> LEVEL)
        poses[0, i] = x + (((keys[i] >> COLUMN & SIDE - 1) + 0.5) * scale - SIDE // 2) * metres
        poses[1, i] = y + (((keys[i] >> ROW & SIDE - 1) + 0.5) * scale - SIDE // 2) * metres
        yaw = ((keys[i] >> HEADING & HEADINGS - 1) + 0.5) * scale * (math.tau / HEADINGS)
        poses[2, i] = yaw - math.tau if yaw >= math.pi else yaw
    return poses
