"""The listed reflectors, and what a scan's sightings of them say of a pose."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns, exp, log, sincos, wrapped
from mcl_localizer.core.sensors.laser import association
from mcl_localizer.core.sensors.laser.association import WINDOW_M, first_from
from mcl_localizer.core.sensors.laser.sightings import sighting_variance
from mcl_localizer.kernels.jit import kernel

_MIN_SIGMA_M = 0.01  # Chosen: no reflector is placed better on a map.
_PARTICLE_SIGMA_M = 0.06  # Chosen: widens the likelihood to about the spacing of the particles.
_OUTLIER_LIKELIHOOD = 0.1  # Chosen. A perfect match has 1.
_INDEPENDENT_SIGHTINGS = 3.0  # Chosen: the most that one scan counts as in the weights.
_SURFELS_PER_SIGHTING = 25.0  # Chosen: its weight in the agreement. A reflector identifies a place far better.
_MAX_AGREEMENT_SHARE = 0.25  # Chosen: of all sightings, so that false ones cannot refute a place whose walls fit.
_UNMATCHED_AGREEMENT = 0.35  # Chosen: as for a beam that the map does not explain.
_PAIRED_SIGHTINGS = 5  # Chosen: a search pairs up this many of the nearest.
_MIN_BASELINE_M = 0.5  # Chosen: a closer pair gives no heading.
_MAX_PAIRINGS = 20_000  # Chosen: bounds the memory and time of a search.
_PROPOSALS = 200  # Chosen: the likeliest of those poses, which a search refines.


class ReflectorMap:
    """`places` has the reflectors' (n, 2) positions in the map frame, and `sigmas` their standard deviations.

    Sightings are (n, 2) points in the robot's frame, nearest first. All are in metres.
    """

    def __init__(self, places: Array, sigmas: Array) -> None:
        rows = np.column_stack([places, np.maximum(sigmas, _MIN_SIGMA_M) ** 2]).astype(float)
        self._rows = rows[np.argsort(rows[:, 0], kind="stable")]

    def log_likelihood(self, poses: Array, sightings: Array) -> Array:
        """Return each pose's tempered log-likelihood, with each sighting taken for the likeliest reflector or false."""
        return _log_likelihoods(
            self._rows, sightings, columns(poses), min(_INDEPENDENT_SIGHTINGS / len(sightings), 1.0)
        )

    def correct(self, poses: Array, covariances: Array, sightings: Array) -> Array:
        """Update poses and covariances in place. Say by [pose, sighting] whether it was matched."""
        return association.correct(self._rows, sightings, poses, covariances) >= 0

    def propose(self, sightings: Array) -> Array:
        """Return (n, 3) poses at which two sightings lie on two reflectors, best first."""
        poses = _pairings(self._rows, sightings[:_PAIRED_SIGHTINGS])
        return poses[np.argsort(-self.log_likelihood(poses, sightings), kind="stable")[:_PROPOSALS]]


def with_sightings(agreements: Array, surfel_count: int, matched: Array, counted: Array) -> Array:
    """Return the surfels' mean agreements with those of the sightings mixed in. The rest is by [pose, sighting]."""
    counts = counted.sum(axis=1)
    shares = np.minimum(counts / (counts + surfel_count / _SURFELS_PER_SIGHTING + 1e-9), _MAX_AGREEMENT_SHARE)
    own = _UNMATCHED_AGREEMENT + (1 - _UNMATCHED_AGREEMENT) * matched.sum(axis=1) / np.maximum(counts, 1)
    return agreements + shares * (own - agreements)


@kernel
def _log_likelihoods(reflectors: Array, sightings: Array, poses: Array, weight: float) -> Array:
    count = poses.shape[1]
    sums, work = np.zeros(count), np.empty((3, count), float32)
    cos, sin, exponents = work[0], work[1], work[2]
    for i in range(count):
        sin[i], cos[i] = sincos(float32(wrapped(poses[2, i])))
    for forward, left in sightings:
        variance = sighting_variance(forward, left) + _PARTICLE_SIGMA_M**2
        low, high, first, last = math.inf, -math.inf, 0, 0
        for i in range(count):
            x, y = poses[0, i] + cos[i] * forward - sin[i] * left, poses[1, i] + sin[i] * forward + cos[i] * left
            if not low < x < high:  # Neighbouring poses mostly share their candidates.
                low, high = x - WINDOW_M, x + WINDOW_M
                first, last = first_from(reflectors, low - WINDOW_M), first_from(reflectors, high + WINDOW_M)
            least = 100.0
            for row in range(first, last):
                squared = (reflectors[row, 0] - x) ** 2 + (reflectors[row, 1] - y) ** 2
                if squared < WINDOW_M**2:
                    least = min(least, squared / (variance + reflectors[row, 2]))
            exponents[i] = -0.5 * least
        for i in range(count):
            sums[i] += float32(weight) * log(exp(exponents[i]) + float32(_OUTLIER_LIKELIHOOD))
    return sums


@kernel
def _pairings(reflectors: Array, sightings: Array) -> Array:
    poses, count = np.empty((_MAX_PAIRINGS, 3)), 0
    for a in range(len(sightings)):
        for b in range(a):
            (ax, ay), (bx, by) = sightings[a], sightings[b]
            baseline, variance = math.hypot(bx - ax, by - ay), sighting_variance(ax, ay) + sighting_variance(bx, by)
            for i in range(len(reflectors) if baseline > _MIN_BASELINE_M else 0):
                x, y, reach = reflectors[i, 0], reflectors[i, 1], baseline + WINDOW_M
                for j in range(first_from(reflectors, x - reach), first_from(reflectors, x + reach)):
                    dx, dy = reflectors[j, 0] - x, reflectors[j, 1] - y
                    squared = (math.sqrt(dx * dx + dy * dy) - baseline) ** 2
                    if i != j and count < len(poses) and squared < 9 * (variance + reflectors[i, 2] + reflectors[j, 2]):
                        yaw = wrapped(math.atan2(dy, dx) - math.atan2(by - ay, bx - ax))
                        cos, sin = math.cos(yaw), math.sin(yaw)
                        poses[count, 0], poses[count, 1] = x - cos * ax + sin * ay, y - sin * ax - cos * ay
                        poses[count, 2] = yaw
                        count += 1
    return poses[:count].copy()
