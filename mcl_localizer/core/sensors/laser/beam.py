"""The four-part beam model (Probabilistic Robotics, section 6.3), with AMCL's unnormalized weights."""

from __future__ import annotations

import numpy as np
from numpy import float32

from mcl_localizer.core.maps.distance import SCALE, DistanceMap
from mcl_localizer.core.maps.rays import cast_rays
from mcl_localizer.core.numerics.jit import in_slices, kernel
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns, exp, log
from mcl_localizer.core.sensors.laser.field import place_block, temper
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan, spread_over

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


def expected_ranges(
    walls: DistanceMap,
    poses: Array,
    origin: tuple[float, float],
    directions: Array,
    max_range: float,
    enough: Array | None = None,
) -> Array:
    """Return [direction, pose]: metres to the first wall, or `max_range` if there is none within `enough`.

    Rays are given in the robot's frame.
    """
    limits = np.full(len(directions), float(max_range)) if enough is None else np.minimum(enough, max_range)
    directions, (x, y) = np.ascontiguousarray(directions, dtype=float), map(float, origin)
    return _cast(walls.squared, walls.frame, columns(poses), x, y, directions, limits, float(max_range))


@kernel
def _cast(
    squared: Array, frame: Array, poses: Array, x: float, y: float, directions: Array, limits: Array, reach: float
) -> Array:
    ranges = np.empty((len(directions), poses.shape[1]), float32)
    block = np.empty((4, _BLOCK), float32)
    ahead, left, metres = float32(x * frame[SCALE]), float32(y * frame[SCALE]), float32(1 / frame[SCALE])
    for first in range(0, poses.shape[1], _BLOCK):
        count = min(_BLOCK, poses.shape[1] - first)
        place_block(frame, poses, first, count, block)
        rays, cos, sin = np.empty((5, count), float32), block[2], block[3]
        for beam in range(len(directions)):
            dx, dy = float32(directions[beam, 0]), float32(directions[beam, 1])
            for i in range(count):
                rays[0, i] = block[0, i] + cos[i] * ahead - sin[i] * left
                rays[1, i] = block[1, i] + sin[i] * ahead + cos[i] * left
            for i in range(count):
                rays[2, i], rays[3, i] = cos[i] * dx - sin[i] * dy, sin[i] * dx + cos[i] * dy
            limit = float32(min(limits[beam] * frame[SCALE], squared.shape[0] + squared.shape[1]))
            rays[4, :] = limit
            lengths = ranges[beam, first : first + count]
            cast_rays(squared, rays, 0.0, lengths)
            for i in range(count):
                lengths[i] = lengths[i] * metres if lengths[i] < limit else float32(reach)
    return ranges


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
