"""Motion on the grid: all cells of one heading shift alike, and blur along x, y and yaw in turn."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.filters.markov import cells as pyramid
from mcl_localizer.core.filters.markov.cells import COLUMN, HEADING, HEADINGS, LEVEL, ROW, SIDE, TOP, Cells, Lattice
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import kernel

_WIDEST = 4.0  # Cells of standard deviation. Where the noise is wider, coarser cells lose nothing.
_NARROW = 0.6  # Below this, samples of a Gaussian have the wrong mean and variance.
_REACH = 4.5  # Standard deviations.
_WORK = 12  # Shares of cells that one pass may hold, for each cell allowed.

# A layer is the cells of one level and heading.
_LAYER_LEVELS = np.repeat(np.arange(TOP + 1), HEADINGS >> np.arange(TOP + 1))
_LAYER_YAWS = np.concatenate([(np.arange(n) + 0.5) * math.tau / n for n in HEADINGS >> np.arange(TOP + 1)])
_COS, _SIN = np.cos(_LAYER_YAWS), np.sin(_LAYER_YAWS)


def move(cells: Cells, lattice: Lattice, step: Array, noise: Array, limit: int, negligible: float) -> Cells:
    """Return the cells after a step, whose covariance `noise` is in the robot's frame.

    A separable blur keeps the variance along each of the map's axes, but no correlation between them.
    """
    (xx, xy, _), (_, yy, _), (_, _, spin) = noise.tolist()
    forward, left, turn = map(float, step)
    ones, mixed = np.ones(len(_COS)), 2 * _COS * _SIN * xy
    passes = (
        (COLUMN, _COS * forward - _SIN * left, _COS**2 * xx - mixed + _SIN**2 * yy),
        (ROW, _SIN * forward + _COS * left, _SIN**2 * xx + mixed + _COS**2 * yy),
        (HEADING, ones * turn, ones * spin),  # Last, since the step is along the heading at its start.
    )
    for (field, shifts, variances), finest in zip(passes, lattice.sizes(0), strict=True):
        sizes = finest * 2.0**_LAYER_LEVELS
        shifts, sigmas = np.clip(shifts / sizes, -SIDE, SIDE), np.sqrt(np.maximum(variances, 0)) / sizes
        if (widest := sigmas.max()) > _WIDEST:
            cells = pyramid.at_least(cells, min(math.ceil(math.log2(widest / _WIDEST)), TOP))
        radius = math.ceil(_REACH * min(widest, _WIDEST)) + 1
        cells = pyramid.coarsen(cells, min(limit, _WORK * limit // (2 * radius + 1)))
        firsts, taps = _taps(shifts, np.minimum(sigmas, _WIDEST), radius)
        cells = Cells(*pyramid.group(*_scatter(cells.keys, cells.masses, field, firsts, taps, negligible))[:2])
    return cells


@kernel
def _taps(shifts: Array, sigmas: Array, radius: int) -> tuple[Array, Array]:
    """Return, for each layer, how far its first tap moves a cell, and the share that each tap takes."""
    firsts, taps = np.empty(len(shifts), np.int64), np.zeros((len(shifts), 2 * radius + 1))
    for layer in range(len(shifts)):
        nearest, sigma = math.floor(shifts[layer] + 0.5), sigmas[layer]
        rest, shares = shifts[layer] - nearest, taps[layer]
        firsts[layer] = nearest - radius
        if sigma < _NARROW:  # Three taps have the exact mean, and the exact variance if any cells can.
            square = max(sigma**2 + rest**2, abs(rest))
            shares[radius - 1], shares[radius], shares[radius + 1] = (
                (square - rest) / 2,
                1 - square,
                (square + rest) / 2,
            )
            continue
        total = 0.0
        for tap in range(len(shares)):
            distance = (tap - radius - rest) / sigma
            shares[tap] = math.exp(-0.5 * distance**2) if abs(distance) < _REACH else 0.0
            total += shares[tap]
        for tap in range(len(shares)):
            shares[tap] /= total
    return firsts, taps


@kernel
def _scatter(keys: Array, masses: Array, field: int, firsts: Array, taps: Array, least: float) -> tuple[Array, Array]:
    """Return every share of more than `least` that a cell sends along one field of its key, and where it lands."""
    targets, shares, count = np.empty(len(keys) * taps.shape[1], np.int64), np.empty(len(keys) * taps.shape[1]), 0
    for i in range(len(keys)):
        level = keys[i] >> LEVEL
        layer = 2 * (HEADINGS - (HEADINGS >> level)) + (keys[i] >> HEADING & HEADINGS - 1)
        mask = ((HEADINGS if field == HEADING else SIDE) >> level) - 1
        others, first = keys[i] & ~(mask << field), (keys[i] >> field & mask) + firsts[layer]
        for tap in range(taps.shape[1]):
            share = masses[i] * taps[layer, tap]
            if share > least:
                targets[count], shares[count] = others | (first + tap & mask) << field, share
                count += 1
    return targets[:count], shares[:count]
