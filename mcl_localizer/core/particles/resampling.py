"""Importance weights, resampling, and the KLD sample size."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import exp, extremes
from mcl_localizer.kernels.jit import kernel


def reweigh(weights: Array, log_likelihoods: Array) -> float:
    """Multiply normalized weights by likelihoods and normalize again, in place. Return the log mean likelihood."""
    best = extremes(log_likelihoods)[1]
    if not math.isfinite(best):  # Every pose is impossible, or the model returned NaN: ignore the observation.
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
    """Return the effective sample size of normalized weights: 1 / sum(w²)."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * weights[i]
    return 1 / total


def low_variance(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Low-variance (systematic) resampling (Probabilistic Robotics, section 4.3.4).

    Return `count` indices, with the floor or ceiling of count * weight copies of each particle.
    """
    # The offset avoids 0 and 1, where rounding would decide which particle is drawn.
    return _systematic_indices(weights, count, 1e-6 + (1 - 2e-6) * rng.random())


@kernel
def _systematic_indices(weights: Array, count: int, offset: float) -> Array:
    # Mark where each particle's copies start, then fill forward. A search per draw would mispredict branches.
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    indices = np.zeros(count + 1, np.uint32)
    cumulative = offset
    scale = count / total
    for i in range(len(weights) - 1):
        cumulative += weights[i] * scale
        indices[np.uint32(min(int(cumulative), count))] = i + 1
    latest = np.uint32(0)
    for i in range(count):
        latest = max(latest, indices[i])
        indices[i] = latest
    return indices[:count]


def roulette(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Multinomial resampling: return `count` indices, each drawn independently."""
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
    """Return the particle count that bounds the KL divergence by `error`, with k occupied `bins` (Fox, 2003).

    n = (k - 1) / (2 error) (1 - a + quantile sqrt(a))³, where a = 2 / (9 (k - 1)). See Probabilistic Robotics, section
    8.3.7.
    """
    if bins <= 1:
        return 1
    a = 2 / (9 * (bins - 1))
    return math.ceil((bins - 1) / (2 * error) * (1 - a + quantile * math.sqrt(a)) ** 3)
