"""The pose estimate of weighted poses: the mean of the heaviest cluster, since the overall mean may lie in a wall."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32, uint32, uint64

from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns, sincos, wrapped
from mcl_localizer.kernels.jit import inline, kernel

BIN_METRES = 0.5  # Chosen: as in AMCL's histogram.
YAW_BINS = 36  # Chosen: 10 degrees each, as in AMCL.
# A bin's key has its yaw index in the lowest byte, then its y index, then its x index.
_Y_STRIDE = 1 << 8
_X_STRIDE = 1 << 32
_INDEX_OFFSET = float(1 << 22)  # Derived: keeps indices positive and within the 24 bits of the y field.
# Chosen: a bin with less than this share of the mean particle weight does not connect clusters.
_MIN_LINK_WEIGHT = 0.01
_COMPACT_VARIANCE_M2 = 0.25  # Chosen: var(x) + var(y) of poses that see the same part of the map is below this.
_COMPACT_YAW_VARIANCE_RAD2 = 0.05  # Chosen: and their var(yaw) below this.


def summarize(poses: Array, weights: Array) -> tuple[Estimate, int]:
    """Return the heaviest cluster of (n, 3) poses, and how many bins a resampled set would occupy, for KLD sampling.

    A cluster is a connected set of occupied bins, also across a yaw of pi. `weights` sum to one.
    """
    poses = columns(poses)
    bin_of, keys, masses, slots = _fill_bins(poses, weights)
    chosen, occupied = _heaviest_cluster(keys, masses, slots, len(weights))
    return Estimate(*_moments(poses, weights, bin_of, chosen)), occupied


def moments(poses: Array, weights: Array) -> Estimate:
    """Return the mean and covariance of all the poses."""
    return Estimate(*_moments(columns(poses), weights, np.zeros(len(weights), uint32), np.ones(1)))


@kernel
def mean_and_compactness(poses: Array) -> tuple[tuple[float, float, float], bool]:
    """Return the unweighted mean of rows of x, y and yaw, and whether one choice of beams can serve all these poses."""
    if not poses.shape[1]:
        return (0.0, 0.0, 0.0), True
    x = y = yaw = squares = yaw_squares = 0.0
    for i in range(poses.shape[1]):
        dx, dy, turn = poses[0, i] - poses[0, 0], poses[1, i] - poses[1, 0], wrapped(poses[2, i] - poses[2, 0])
        x, y, yaw = x + dx, y + dy, yaw + turn
        squares, yaw_squares = squares + dx * dx + dy * dy, yaw_squares + turn * turn
    share = 1 / poses.shape[1]
    is_compact = (
        share * (squares - share * (x * x + y * y)) < _COMPACT_VARIANCE_M2
        and share * (yaw_squares - share * yaw * yaw) < _COMPACT_YAW_VARIANCE_RAD2
    )
    return (poses[0, 0] + share * x, poses[1, 0] + share * y, poses[2, 0] + share * yaw), is_compact


@inline
def _slot(slots: Array, keys: Array, key: int) -> uint32:
    """Return a key's slot in the hash table, or the free slot for it. A slot holds a bin's index plus one."""
    mask = uint32(len(slots) - 1)
    slot = uint32(uint32((uint64(key) * uint64(0x9E3779B97F4A7C15)) >> uint64(40)) & mask)
    while slots[slot] and keys[uint32(slots[slot] - 1)] != key:
        slot = uint32((slot + uint32(1)) & mask)
    return slot


@inline
def _bin(offset: float) -> np.int64:
    position = offset * (1 / BIN_METRES) + _INDEX_OFFSET
    position = position if position > 1.0 else 1.0
    return np.int64(int32(position if position < 2 * _INDEX_OFFSET else 2 * _INDEX_OFFSET))


@kernel
def _fill_bins(poses: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """Return each particle's bin, the bins' keys and weights, and the hash table from keys to bins."""
    count = len(weights)
    x, y, yaw = poses[0], poses[1], poses[2]
    x0, y0 = np.floor(x[0]), np.floor(y[0])
    keys = np.empty(count, np.int64)
    for i in range(count):
        sector = int32((wrapped(yaw[i]) + math.pi) * (YAW_BINS / math.tau - 1e-9)) & 63
        keys[i] = _bin(x[i] - x0) * _X_STRIDE + _bin(y[i] - y0) * _Y_STRIDE + sector
    size = 4
    while size < 2 * count:
        size *= 2
    slots = np.zeros(size, uint32)
    bin_of = np.empty(count, uint32)
    masses = np.empty(count)
    bins = 0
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
def _heaviest_cluster(keys: Array, masses: Array, slots: Array, particles: int) -> tuple[Array, int]:
    """Flood-fill the bins. Return a mask of the heaviest cluster's bins, and the bins occupied after resampling."""
    cluster, stack = np.zeros(len(keys), np.int64), np.empty(len(keys), np.int64)
    best, best_mass, occupied = 0, -1.0, 0.0
    for seed in range(len(keys)):
        occupied += min(1.0, masses[seed] * particles)
        if cluster[seed] or masses[seed] * particles < _MIN_LINK_WEIGHT:
            continue
        cluster[seed], stack[0], top, mass = seed + 1, seed, 1, 0.0
        while top:
            top -= 1
            current = stack[top]
            mass += masses[current]
            if masses[current] * particles < _MIN_LINK_WEIGHT:
                continue
            sector = keys[current] & (_Y_STRIDE - 1)
            for neighbour in range(27):
                key = keys[current] - sector + (sector + neighbour % 3 + YAW_BINS - 1) % YAW_BINS
                key += (neighbour // 9 - 1) * _X_STRIDE + (neighbour // 3 % 3 - 1) * _Y_STRIDE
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
    """Return the mean, covariance and total weight of the particles in the `chosen` bins. Yaw has a circular mean."""
    x = poses[0]
    y = poses[1]
    yaw = poses[2]
    inside = np.empty(len(weights))
    for i in range(len(weights)):
        inside[i] = weights[i] * chosen[bin_of[i]]
    mass = mean_x = mean_y = mean_sin = mean_cos = 0.0
    for i in range(len(inside)):
        w = inside[i]
        sin, cos = sincos(float32(wrapped(yaw[i])))
        mass = mass + w
        mean_x = mean_x + w * x[i]
        mean_y = mean_y + w * y[i]
        mean_sin, mean_cos = mean_sin + w * sin, mean_cos + w * cos
    mean_x = mean_x / mass
    mean_y = mean_y / mass
    mean_yaw = math.atan2(mean_sin, mean_cos)
    xx = xy = xt = yy = yt = tt = 0.0
    for i in range(len(inside)):
        w = inside[i] / mass
        dx = x[i] - mean_x
        dy = y[i] - mean_y
        dt = wrapped(yaw[i] - mean_yaw)
        xx, xy, xt = xx + w * dx * dx, xy + w * dx * dy, xt + w * dx * dt
        yy, yt, tt = yy + w * dy * dy, yt + w * dy * dt, tt + w * dt * dt
    return np.array((mean_x, mean_y, mean_yaw)), np.array(((xx, xy, xt), (xy, yy, yt), (xt, yt, tt))), mass
