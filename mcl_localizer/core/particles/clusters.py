"""From weighted poses to one: the mean of the heaviest cluster, since a mean across clusters may lie in a wall."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32, uint32, uint64

from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns, sincos, wrapped
from mcl_localizer.kernels.jit import inline, kernel

BIN_METRES = 0.5
YAW_BINS = 36
_ROW, _COLUMN = 1 << 8, 1 << 32  # A bin's key has its yaw in the lowest byte, then y, then x.
_REACH = float(1 << 22)
_FAINT = 0.01  # A bin with less than this share of an average particle's weight joins no clusters together.


def summarize(poses: Array, weights: Array) -> tuple[Estimate, int]:
    """Return the heaviest cluster of (n, 3) poses, and how many bins a resampled set would occupy.

    Clusters are occupied bins that touch, also across a yaw of pi. `weights` sum to one.
    """
    poses = columns(poses)
    bin_of, keys, masses, slots = _fill_bins(poses, weights)
    chosen, occupied = _heaviest(keys, masses, slots, len(weights))
    return Estimate(*_moments(poses, weights, bin_of, chosen)), occupied


def moments(poses: Array, weights: Array) -> Estimate:
    """Return the mean and covariance of all the poses."""
    return Estimate(*_moments(columns(poses), weights, np.zeros(len(weights), uint32), np.ones(1)))


@inline
def _slot(slots: Array, keys: Array, key: int) -> uint32:
    """Return where a hash table has the key, or would put it. Slots hold a bin's number plus one."""
    mask = uint32(len(slots) - 1)
    slot = uint32(uint32((uint64(key) * uint64(0x9E3779B97F4A7C15)) >> uint64(40)) & mask)
    while slots[slot] and keys[uint32(slots[slot] - 1)] != key:
        slot = uint32((slot + uint32(1)) & mask)
    return slot


@inline
def _bin(offset: float) -> np.int64:
    position = offset * (1 / BIN_METRES) + _REACH
    position = position if position > 1.0 else 1.0
    return np.int64(int32(position if position < 2 * _REACH else 2 * _REACH))


@kernel
def _fill_bins(poses: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    count = len(weights)
    x, y, yaw = poses[0], poses[1], poses[2]
    x0, y0 = np.floor(x[0]), np.floor(y[0])
    keys = np.empty(count, np.int64)
    for i in range(count):
        sector = int32((wrapped(yaw[i]) + math.pi) * (YAW_BINS / math.tau - 1e-9)) & 63
        keys[i] = _bin(x[i] - x0) * _COLUMN + _bin(y[i] - y0) * _ROW + sector
    size = 4
    while size < 2 * count:
        size *= 2
    slots, bin_of, masses, bins = np.zeros(size, uint32), np.empty(count, uint32), np.empty(count), 0
    for i in range(count):  # The bins' keys overwrite those of particles already seen.
        slot = _slot(slots, keys, keys[i])
        if not slots[slot]:
            keys[bins], masses[bins] = keys[i], 0.0
            bins += 1
            slots[slot] = bins
        bin_of[i] = slots[slot] - 1
        masses[bin_of[i]] += weights[i]
    return bin_of, keys[:bins], masses[:bins], slots


@kernel
def _heaviest(keys: Array, masses: Array, slots: Array, particles: int) -> tuple[Array, int]:
    """Flood-fill the bins. Return 1 for each bin of the heaviest cluster, and the number of bins that matter."""
    cluster, stack = np.zeros(len(keys), np.int64), np.empty(len(keys), np.int64)
    best, best_mass, occupied = 0, -1.0, 0.0
    for seed in range(len(keys)):
        occupied += min(1.0, masses[seed] * particles)
        if cluster[seed] or masses[seed] * particles < _FAINT:
            continue
        cluster[seed], stack[0], top, mass = seed + 1, seed, 1, 0.0
        while top:
            top -= 1
            here = stack[top]
            mass += masses[here]
            if masses[here] * particles < _FAINT:
                continue
            sector = keys[here] & (_ROW - 1)
            for near in range(27):
                key = keys[here] - sector + (sector + near % 3 + YAW_BINS - 1) % YAW_BINS
                key += (near // 9 - 1) * _COLUMN + (near // 3 % 3 - 1) * _ROW
                other = np.int64(slots[_slot(slots, keys, key)]) - 1
                if other >= 0 and not cluster[other]:
                    cluster[other], stack[top] = seed + 1, other
                    top += 1
        if mass > best_mass:
            best, best_mass = seed + 1, mass
    chosen = np.empty(len(keys))
    for i in range(len(keys)):
        chosen[i] = cluster[i] == best
    return chosen, int(occupied + 0.5)


@kernel
def _moments(poses: Array, weights: Array, bin_of: Array, chosen: Array) -> tuple[Array, Array, float]:
    x, y, yaw, inside = poses[0], poses[1], poses[2], np.empty(len(weights))
    for i in range(len(weights)):
        inside[i] = weights[i] * chosen[bin_of[i]]
    mass = mean_x = mean_y = mean_sin = mean_cos = 0.0
    for i in range(len(inside)):
        w = inside[i]
        sin, cos = sincos(float32(wrapped(yaw[i])))
        mass, mean_x, mean_y = mass + w, mean_x + w * x[i], mean_y + w * y[i]
        mean_sin, mean_cos = mean_sin + w * sin, mean_cos + w * cos
    mean_x, mean_y, mean_yaw = mean_x / mass, mean_y / mass, math.atan2(mean_sin, mean_cos)
    xx = xy = xt = yy = yt = tt = 0.0
    for i in range(len(inside)):
        w, dx, dy, dt = inside[i] / mass, x[i] - mean_x, y[i] - mean_y, wrapped(yaw[i] - mean_yaw)
        xx, xy, xt = xx + w * dx * dx, xy + w * dx * dy, xt + w * dx * dt
        yy, yt, tt = yy + w * dy * dy, yt + w * dy * dt, tt + w * dt * dt
    return np.array((mean_x, mean_y, mean_yaw)), np.array(((xx, xy, xt), (xy, yy, yt), (xt, yt, tt))), mass
