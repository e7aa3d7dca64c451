"""The four-part beam model (Probabilistic Robotics, section 6.3), with AMCL's unnormalized weights."""

from __future__ import annotations

import numpy as np
from numpy import float32

from mcl_localizer.core.maps.rays import expected_ranges
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns, exp, log
from mcl_localizer.core.sensors.laser.field import temper
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan, spread_over
from mcl_localizer.kernels.jit import in_slices, kernel

_BLOCK = 256


class BeamModel(LaserModel):
    """Casts each beam through the map, and explains its reading as a hit, something in the way, no echo, or noise."""

    def log_likelihood(self, poses: Array, observation: Scan) -> Array:
        settings, reach = self._settings, observation.max_range
        beams = self._choose(observation)
        ranges = beams[:, 2]
        short = settings.z_short * settings.lambda_short * np.exp(-settings.lambda_short * ranges)
        other = np.maximum(np.where(ranges >= reach, settings.z_max, settings.z_rand / reach), 1e-30)
        enough = ranges + 5 * settings.sigma_hit  # A wall beyond that explains the reading no better than none.
        poses, sums = columns(poses), np.empty(len(poses))

        def weigh(start: int, stop: int) -> None:
            for first in range(start, stop, 8 * _BLOCK):  # In pieces, so that memory stays small for large sets.
                piece = poses[:, first : min(first + 8 * _BLOCK, stop)].T
                expected = expected_ranges(self._walls, piece, observation.origin, beams[:, :2], reach, enough)
                logs = _mix(expected, ranges.copy(), short, other, settings.z_hit, settings.sigma_hit)
                sums[first : first + len(logs)] = logs

        in_slices(weigh, len(sums), settings.threads, 500)
        return temper(sums, 1.0, len(beams), settings.independent_beams, settings.w_min)

    def _choose(self, scan: Scan) -> Array:
        """Return rows of (dx, dy, range), with echoes and misses in the scan's own proportion."""
        limit, total = self._settings.max_beams, len(scan.points) + len(scan.misses)
        misses = spread_over(scan.misses, limit * len(scan.misses) // max(total, 1))
        rays = spread_over(scan.points, limit - len(misses)) - scan.origin
        ranges = np.maximum(np.hypot(rays[:, :1], rays[:, 1:]), 1e-9)
        return np.block([[rays / ranges, ranges], [misses, np.full((len(misses), 1), scan.max_range)]])


@kernel
def _mix(expected: Array, ranges: Array, short: Array, other: Array, z_hit: float, sigma: float) -> Array:
    sums = np.zeros(expected.shape[1], float32)
    hit, sharpness = float32(z_hit), float32(-0.5 / sigma**2)
    for beam in range(len(ranges)):
        reading, early, always = float32(ranges[beam]), float32(short[beam]), float32(other[beam])
        for i in range(len(sums)):
            error = reading - expected[beam, i]
            sums[i] += log(hit * exp(sharpness * error * error) + always + early * float32(error < 0))
    return sums
