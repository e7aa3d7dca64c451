"""The grid filter's prediction: all cells of one heading shift alike, and are blurred along x, y and yaw in turn."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.filters.markov import cells as pyramid
from mcl_localizer.core.filters.markov.cells import (
    COLUMN,
    HEADING,
    HEADINGS,
    LEVEL,
    ROW,
    SIDE,
    TOP,
    Cells,
    SearchLattice,
)
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import kernel

_MAX_SIGMA_CELLS = 4.0  # Chosen: under wider noise, coarser cells lose nothing.
_MIN_SAMPLED_SIGMA_CELLS = 0.6  # Chosen: a narrower Gaussian, sampled at cell centres, has the wrong mean and variance.
_TRUNCATION_SIGMAS = 4.5  # Chosen: where the Gaussian kernel is cut off.
_MAX_TAPS_PER_CELL = 12  # Chosen: bounds a pass's temporary entries, as a multiple of the limit on cells.

# A layer is the cells of one level and heading.
_LAYER_LEVELS = np.repeat(np.arange(TOP + 1), HEADINGS >> np.arange(TOP + 1))
_LAYER_YAWS = np.concatenate([(np.arange(n) + 0.5) * math.tau / n for n in HEADINGS >> np.arange(TOP + 1)])
_COS, _SIN = np.cos(_LAYER_YAWS), np.sin(_LAYER_YAWS)


def move(cells: Cells, lattice: SearchLattice, step: Array, noise: Array, limit: int, negligible: float) -> Cells:
    """Return the cells after a step, whose covariance `noise` is in the robot's frame.

    A separable blur keeps the variance along each of the map's axes, but no correlation between them. Each pass starts
    from at most `limit` cells, and drops contributions below the probability `negligible`.
    """
    (xx, xy, _), (_, yy, _), (_, _, yaw_variance) = noise.tolist()
    forward, left, turn = map(float, step)
    ones, mixed = np.ones(len(_COS)), 2 * _COS * _SIN * xy
    passes = (
        (COLUMN, _COS * forward - _SIN * left, _COS**2 * xx - mixed + _SIN**2 * yy),
        (ROW, _SIN * forward + _COS * left, _SIN**2 * xx + mixed + _COS**2 * yy),
        (HEADING, ones * turn, ones * yaw_variance),  # Last, since the step is along the heading at its start.
    )
    for (field, shifts, variances), finest in zip(passes, lattice.sizes(0), strict=True):
        sizes = finest * 2.0**_LAYER_LEVELS
        shifts = np.clip(shifts / sizes, -SIDE, SIDE)
        sigmas = np.sqrt(np.maximum(variances, 0)) / sizes
        if (max_sigma := sigmas.max()) > _MAX_SIGMA_CELLS:
            cells = pyramid.at_least(cells, min(math.ceil(math.log2(max_sigma / _MAX_SIGMA_CELLS)), TOP))
        radius = math.ceil(_TRUNCATION_SIGMAS * min(max_sigma, _MAX_SIGMA_CELLS)) + 1
        cells = pyramid.coarsen(cells, min(limit, _MAX_TAPS_PER_CELL * limit // (2 * radius + 1)))
        offsets, taps = _taps(shifts, np.minimum(sigmas, _MAX_SIGMA_CELLS), radius)
        cells = Cells(*pyramid.group(*_scatter(cells.keys, cells.masses, field, offsets, taps, negligible))[:2])
    return cells


@kernel
def _taps(shifts: Array, sigmas: Array, radius: int) -> tuple[Array, Array]:
    """Return each layer's convolution kernel: the offset of its first tap in cells, and the taps' weights."""
    offsets = np.empty(len(shifts), np.int64)
    taps = np.zeros((len(shifts), 2 * radius + 1))
    for layer in range(len(shifts)):
        nearest, sigma = math.floor(shifts[layer] + 0.5), sigmas[layer]
        fraction, weights = shifts[layer] - nearest, taps[layer]
        offsets[layer] = nearest - radius
        # Three taps match the mean exactly, and the variance too where the cell size allows.
        if sigma < _MIN_SAMPLED_SIGMA_CELLS:
            second_moment = max(sigma**2 + fraction**2, abs(fraction))
            weights[radius - 1], weights[radius], weights[radius + 1] = (
                (second_moment - fraction) / 2,
                1 - second_moment,
                (second_moment + fraction) / 2,
            )
            continue
        total = 0.0
        for tap in range(len(weights)):
            distance = (tap - radius - fraction) / sigma
            weights[tap] = math.exp(-0.5 * distance**2) if abs(distance) < _TRUNCATION_SIGMAS else 0.0
            total += weights[tap]
        for tap in range(len(weights)):
            weights[tap] /= total
    return offsets, taps


@kernel
def _scatter(
    keys: Array, masses: Array, field: int, offsets: Array, taps: Array, min_mass: float
) -> tuple[Array, Array]:
    """Convolve along the key field at bit `field`. Return the target key and mass of each term above `min_mass`."""
    targets = np.empty(len(keys) * taps.shape[1], np.int64)
    shares = np.empty(len(keys) * taps.shape[1])
    count = 0
    for i in range(len(keys)):
        level = keys[i] >> LEVEL
        layer = 2 * (HEADINGS - (HEADINGS >> level)) + (keys[i] >> HEADING & HEADINGS - 1)
        mask = ((HEADINGS if field == HEADING else SIDE) >> level) - 1
        others = keys[i] & ~(mask << field)
        first = (keys[i] >> field & mask) + offsets[layer]
        for tap in range(taps.shape[1]):
            share = masses[i] * taps[layer, tap]
            if share > min_mass:
                targets[count], shares[count] = others | (first + tap & mask) << field, share
                count += 1
    return targets[:count], shares[:count]
