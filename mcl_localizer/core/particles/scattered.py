"""Operations on particles before global localization converges, by coarse bins of 1 m x 1 m x 45 degrees."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.particles.clusters import moments

_FLATTENING_EXPONENT = 0.04  # Chosen: each resampling raises a bin's weight to the power of 1 minus this.


def bin_weights(poses: Array, weights: Array) -> Array:
    """Return, for each particle, the total weight of its bin."""
    x, y, yaw = np.floor(poses.T * [[1.0], [1.0], [4 / math.pi]]).astype(np.int64)
    bins = (x * 40_503 + y * 251 + yaw * 31_337_777) % 262_139  # A hash of the bin, modulo a prime.
    return np.bincount(bins, weights)[bins]


def flattened(poses: Array, weights: Array) -> Array:
    """Return weights in which the differences between bins are slightly reduced.

    A difference due to sampling noise then decays, instead of eliminating one of two equally likely modes. One that the
    observations keep supporting remains.
    """
    return weights / (bin_weights(poses, weights) + 1e-300) ** _FLATTENING_EXPONENT


def at_mode(cluster: Estimate, poses: Array, weights: Array) -> Estimate:
    """Move a diffuse cluster's estimate from its mean, where there may be no particle, to its heaviest bin.

    The pose is the mean within 1 m and 0.6 rad of that bin's best particle. The covariance grows by the shift.
    """
    mass = bin_weights(poses, weights)
    heaviest = np.flatnonzero(mass == mass.max())
    centre = poses[heaviest[weights[heaviest].argmax()]]
    near = np.flatnonzero((poses[:, 0] - centre[0]) ** 2 + (poses[:, 1] - centre[1]) ** 2 < 1)
    near = near[np.abs(gaussian.offsets(poses[near], centre)[:, 2]) < 0.6]
    pose = moments(poses[near], weights[near]).pose
    shift = gaussian.offsets(pose, cluster.pose)
    return Estimate(pose, cluster.covariance + np.outer(shift, shift), cluster.share)
