"""Particles that are still scattered over many places, each a square metre and an eighth of a turn."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.particles.clusters import moments

_FADE = 0.04


def masses(poses: Array, weights: Array) -> Array:
    """Return, for each particle, the weight of its place."""
    x, y, yaw = np.floor(poses.T * [[1.0], [1.0], [4 / math.pi]]).astype(np.int64)
    places = (x * 40_503 + y * 251 + yaw * 31_337_777) % 262_139
    return np.bincount(places, weights)[places]


def evened(poses: Array, weights: Array) -> Array:
    """Return weights in which each place has lost a little of its lead over the others.

    A lead won by chance then fades, where it would let one of two equal twins die. One that evidence keeps up does not.
    """
    return weights / (masses(poses, weights) + 1e-300) ** _FADE


def at_peak(cluster: Estimate, poses: Array, weights: Array) -> Estimate:
    """Move the estimate of a sprawling cluster, whose mean may be where no particle is, to the heaviest place."""
    mass = masses(poses, weights)
    heaviest = np.flatnonzero(mass == mass.max())
    centre = poses[heaviest[weights[heaviest].argmax()]]
    near = np.flatnonzero((poses[:, 0] - centre[0]) ** 2 + (poses[:, 1] - centre[1]) ** 2 < 1)
    near = near[np.abs(gaussian.offsets(poses[near], centre)[:, 2]) < 0.6]
    pose = moments(poses[near], weights[near]).pose
    shift = gaussian.offsets(pose, cluster.pose)
    return Estimate(pose, cluster.covariance + np.outer(shift, shift), cluster.share)
