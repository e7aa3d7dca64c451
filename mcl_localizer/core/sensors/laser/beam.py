"""The four-part beam model (Probabilistic Robotics, section 6.3), with AMCL's unnormalized weights."""

from __future__ import annotations

import numpy as np
from numpy import float32

from mcl_localizer.core.maps.rays import expected_ranges
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns, exp, log
from mcl_localizer.core.sensors.laser import masking
from mcl_localizer.core.sensors.laser.field import temper
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan, subsample
from mcl_localizer.kernels.jit import in_slices, kernel

_CHUNK_POSES = 2048  # Chosen: bounds the memory of ray casting.


class BeamModel(LaserModel):
    """Casts each beam through the map, and mixes four causes of its reading: a hit, an obstacle, no echo, or noise.

    p(z) = z_hit exp(-(z - z*)² / 2 sigma_hit²) + z_short lambda_short exp(-lambda_short z) [z < z*] + c

    z* is the expected range. c is z_max for a reading at the maximum range, and z_rand / max_range otherwise.
    """

    def _weigh(self, poses: Array, observation: Scan) -> Array:
        settings, beams = self._settings, self._select_beams(poses, observation)
        if (mask := self._mask) is None or not masking.needs_imputing(poses):
            sums = self._sum_logs(poses, beams, observation)
        else:
            ends = beams[:, :2] * beams[:, 2:] + observation.origin
            hidden = mask.hides(poses, ends.T).T
            near_mask = hidden.any(axis=1) & (beams[:, 2] < observation.max_range)
            sums = -self._sum_logs(poses, beams[~near_mask], observation)
            costs = np.empty((np.count_nonzero(near_mask), len(poses)), float32)
            for cost, beam in zip(costs, beams[near_mask], strict=True):
                cost[:] = -self._sum_logs(poses, beam[np.newaxis], observation)
            costs[hidden[near_mask]] = np.nan
            masking.add_imputed(costs, min(1.0, settings.independent_beams / max(len(beams), 1)), sums)
            sums = -sums
        return temper(sums, 1.0, len(beams), settings.independent_beams, settings.w_min)

    def _sum_logs(self, poses: Array, beams: Array, observation: Scan) -> Array:
        settings, max_range = self._settings, observation.max_range
        ranges = beams[:, 2]
        p_short = settings.z_short * settings.lambda_short * np.exp(-settings.lambda_short * ranges)
        p_max_or_rand = np.maximum(np.where(ranges >= max_range, settings.z_max, settings.z_rand / max_range), 1e-30)
        # The hit term is negligible for a farther wall, so rays stop here.
        ray_limits = ranges + 5 * settings.sigma_hit
        poses, sums = columns(poses), np.empty(len(poses))

        def weigh(start: int, stop: int) -> None:
            for first in range(start, stop, _CHUNK_POSES):
                chunk = poses[:, first : min(first + _CHUNK_POSES, stop)].T
                expected = expected_ranges(
                    self._distance_map, chunk, observation.origin, beams[:, :2], max_range, ray_limits
                )
                logs = _sum_log_mixture(
                    expected, ranges.copy(), p_short, p_max_or_rand, settings.z_hit, settings.sigma_hit
                )
                sums[first : first + len(logs)] = logs

        in_slices(weigh, len(sums), settings.threads, 500)
        return sums

    def _select_beams(self, poses: Array, scan: Scan) -> Array:
        """Return rows of (dx, dy, range) in the robot's frame, with hits and misses in the scan's own proportion."""
        points = self._usable(poses, scan.points)
        limit, total = self._settings.max_beams, len(points) + len(scan.misses)
        misses = subsample(scan.misses, limit * len(scan.misses) // max(total, 1))
        rays = subsample(points, limit - len(misses)) - scan.origin
        ranges = np.maximum(np.hypot(rays[:, :1], rays[:, 1:]), 1e-9)
        return np.block([[rays / ranges, ranges], [misses, np.full((len(misses), 1), scan.max_range)]])


@kernel
def _sum_log_mixture(
    expected: Array, ranges: Array, p_short: Array, p_max_or_rand: Array, z_hit: float, sigma: float
) -> Array:
    """Return each pose's sum of log p(z) over the beams. `expected` is in metres, by [beam, pose]."""
    sums = np.zeros(expected.shape[1], float32)
    hit_weight, exponent_scale = float32(z_hit), float32(-0.5 / sigma**2)
    for beam in range(len(ranges)):
        reading = float32(ranges[beam])
        short_term = float32(p_short[beam])
        constant_term = float32(p_max_or_rand[beam])
        for i in range(len(sums)):
            error = reading - expected[beam, i]
            sums[i] += log(
                hit_weight * exp(exponent_scale * error * error) + constant_term + short_term * float32(error < 0)
            )
    return sums
