"""Weights, and drawing a new particle set from them."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import exp
from mcl_localizer.kernels.jit import kernel


def reweigh(weights: Array, log_likelihoods: Array) -> float:
    """Multiply normalized weights by likelihoods and normalize again, in place. Return the log mean likelihood."""
    best = float(log_likelihoods.max())
    if not math.isfinite(best):  # Nothing is possible, or the model is broken: there is nothing to learn.
        return -math.inf
    return best + math.log(_multiply(weights, log_likelihoods, best))


@kernel
def _multiply(weights: Array, log_likelihoods: Array, best: float) -> float:
    total = 0.0
    for i in range(len(weights)):
        weights[i] *= exp(float32(log_likelihoods[i] - best))
        total += weights[i]
    for i in range(len(weights)):
        weights[i] /= total
    return total


@kernel
def effective_size(weights: Array) -> float:
    """Return how many equally weighted particles a normalized set is worth."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * weights[i]
    return 1 / total


def low_variance(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the indices under `count` evenly spaced teeth: the floor or ceiling of count * weight copies of each."""
    return _comb(weights, count, 1e-6 + (1 - 2e-6) * rng.random())  # Rounding must not decide a tooth on an edge.


@kernel
def _comb(weights: Array, count: int, offset: float) -> Array:
    # Mark where each particle's copies end, then count the marks. A search per tooth would mispredict branches.
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    indices, reached, scale = np.zeros(count + 1, np.uint32), offset, count / total
    for i in range(len(weights) - 1):
        reached += weights[i] * scale
        indices[np.uint32(min(int(reached), count))] = i + 1
    latest = np.uint32(0)
    for i in range(count):
        latest = max(latest, indices[i])
        indices[i] = latest
    return indices[:count]


def roulette(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` indices, each drawn independently."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges[:-1], np.sort(rng.random(count)) * edges[-1], side="right").astype(np.uint32)


RESAMPLERS = {"low_variance": low_variance, "roulette": roulette}


@kernel
def take(poses: Array, indices: Array) -> Array:
    """Return the chosen particles; `poses` has rows of x, y and yaw."""
    chosen = np.empty((3, len(indices)))
    for axis in range(3):
        source, target = poses[axis], chosen[axis]
        for i in range(len(indices)):
            target[i] = source[indices[i]]
    return chosen


def kld_size(bins: int, error: float, quantile: float) -> int:
    """Return how many particles keep the sampling error over `bins` occupied bins under `error` (Fox, 2003)."""
    if bins <= 1:
        return 1
    spread = 2 / (9 * (bins - 1))
    return math.ceil((bins - 1) / (2 * error) * (1 - spread + quantile * math.sqrt(spread)) ** 3)
