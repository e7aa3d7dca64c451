"""Models that look up each beam's end in a table of costs. Only the table and the last step differ."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.maps.distance import SCALE, YAW, DistanceMap, index_of, to_table
from mcl_localizer.core.maps.rays import place_block
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns, exp, log
from mcl_localizer.core.particles.clusters import moments
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan, spread_over
from mcl_localizer.kernels.jit import in_slices, kernel

_BLOCK = 256  # Particles whose working arrays stay in the first-level cache.
_TYPICAL_RANGE = 20.0  # Metres over which a random reading is spread. A laser's own limit would change the sharpness.
_COSTLIEST = 65535  # In the table's units.
_FEW = 35  # Surfels with which a scan counts for half.
_EXPLAINED = 0.8  # The share of a scan that must be hits, for it to count in full.


class ClassicField(LaserModel):
    """w = exp(-mean(d²) / sigma_hit²) + w_min, over the distances d from beam ends to the nearest occupied cell."""

    def _prepare(self) -> None:
        self._distances = DistanceMap(self._walls.grid, self._settings.laser_likelihood_max_dist)

    def log_likelihood(self, poses: Array, observation: Scan) -> Array:
        settings, distances = self._settings, self._distances
        points = spread_over(observation.points, settings.max_beams)
        squares = sum_costs(distances.squared, distances.frame, poses, points, settings.threads)
        exponent = squares * (distances.grid.resolution / settings.sigma_hit) ** 2 / max(len(points), 1)
        return np.logaddexp(-exponent, math.log(settings.w_min) if settings.w_min else -math.inf)


class LikelihoodField(LaserModel):
    """The mean log of a hit-or-random mixture per beam, scaled as if there were `independent_beams` of them.

    Neighbouring beams share their errors, so the plain product would be far too sure.
    """

    _range = _TYPICAL_RANGE

    def _prepare(self) -> None:
        settings = self._settings
        distances = np.minimum(self._walls.levels(), settings.laser_likelihood_max_dist)
        mixture = settings.z_hit * np.exp(-0.5 * (distances / settings.sigma_hit) ** 2) + settings.z_rand / self._range
        costs = np.log(mixture[0]) - np.log(np.maximum(mixture, 1e-12 * mixture[0]))
        self._unit = max(float(costs[-1]), 1e-9) / _COSTLIEST
        self._costs = self._walls.look_up_table(np.rint(costs / self._unit).astype(np.uint16))

    def log_likelihood(self, poses: Array, observation: Scan) -> Array:
        costs, beams = self._sum_costs(poses, observation.points)
        return temper(costs, -self._unit, beams, self._settings.independent_beams, self._settings.w_min)

    def _sum_costs(self, poses: Array, points: Array) -> tuple[Array, int]:
        points = spread_over(points, self._settings.max_beams)
        if self._settings.do_beamskip:
            points = self._agreed(poses, points)
        return sum_costs(self._costs, self._walls.frame, poses, points, self._settings.threads), len(points)

    def _agreed(self, poses: Array, points: Array) -> Array:
        """Once the particles have converged, leave out beams that few of them can explain."""
        settings = self._settings
        sample = spread_over(poses, 200)
        spread = moments(sample, np.full(len(sample), 1 / len(sample))).covariance
        if max(spread[0, 0], spread[1, 1]) > 0.25**2:
            return points
        near = (settings.beam_skip_distance / self._walls.grid.resolution) ** 2
        kept = _share_near(self._walls.squared, self._walls.frame, sample, points, near) > settings.beam_skip_threshold
        # If nearly every beam disagrees, it is the particles that are wrong.
        return points[kept] if np.count_nonzero(~kept) < settings.beam_skip_error_threshold * len(points) else points


class TemperedLikelihoodField(LikelihoodField):
    """The likelihood field for a filter that only has to follow the robot, since a search finds it.

    A stale map offers chance fits everywhere, and a sharp model follows them. So a miss costs little, a scan counts by
    how much surface it shows, and it counts for less where even the best particle leaves much of it unexplained.
    """

    _range = 1.0

    def log_likelihood(self, poses: Array, observation: Scan) -> Array:
        settings, surfels = self._settings, observation.surfels.shape[1]
        costs, beams = self._sum_costs(poses, observation.surfels[:2].T)
        explained = 1 - float(costs.min()) / (_COSTLIEST * max(beams, 1))
        share = min(explained / _EXPLAINED, 1.0) ** 3 * surfels / (surfels + _FEW)
        return temper(costs, -self._unit, beams, share * settings.independent_beams, settings.w_min)


def temper(sums: Array, unit: float, beams: int, independent_beams: float, w_min: float) -> Array:
    """Turn sums of per-beam logs, in `unit`s, into log-likelihoods, in place. `w_min` is a share of the best one."""
    sums *= unit * min(1.0, independent_beams / max(beams, 1))
    if w_min > 0:
        _add_floor(sums, float(sums.max()), float32(max(w_min, 1e-35)))
    return sums


@kernel
def _add_floor(logs: Array, best: float, floor: float32) -> None:
    for i in range(len(logs)):
        logs[i] = best + log(exp(float32(logs[i] - best)) + floor)


def sum_costs(table: Array, frame: Array, poses: Array, points: Array, threads: int = 1) -> Array:
    """Return, for each pose, the sum of the table's entries under the points."""
    poses, sums = columns(poses), np.empty(len(poses))
    in_slices(lambda start, stop: _sum_costs(table, frame, poses, points, start, stop, sums), len(sums), threads, 5000)
    return sums


@kernel
def _sum_costs(table: Array, frame: Array, poses: Array, points: Array, start: int, stop: int, sums: Array) -> None:
    costs, height, width = table.ravel(), int32(table.shape[0]), int32(table.shape[1])
    block, index, total = np.empty((4, _BLOCK), float32), np.empty((4, _BLOCK), uint32), np.empty(_BLOCK, uint32)
    column, row, cos, sin = block[0], block[1], block[2], block[3]
    a, b, c, d = index[0], index[1], index[2], index[3]
    for first in range(start, stop, _BLOCK):
        count = min(_BLOCK, stop - first)
        place_block(frame, poses, first, count, block)
        total[:] = 0
        for beam in range(0, len(points), 4):
            # Indices are computed in vectors. Look-ups cannot be, so four share one addition to the total.
            beams = min(4, len(points) - beam)
            for k in range(beams):
                x, y = float32(points[beam + k, 0] * frame[SCALE]), float32(points[beam + k, 1] * frame[SCALE])
                for i in range(count):
                    end_column, end_row = column[i] + cos[i] * x - sin[i] * y, row[i] + sin[i] * x + cos[i] * y
                    index[k, i] = index_of(end_column, end_row, width, height)
            if beams == 4:
                for i in range(count):
                    total[i] += costs[a[i]] + costs[b[i]] + costs[c[i]] + costs[d[i]]
            else:
                for k in range(beams):
                    for i in range(count):
                        total[i] += costs[index[k, i]]
        for i in range(count):
            sums[first + i] = total[i]


@kernel
def _share_near(squared: Array, frame: Array, poses: Array, points: Array, limit: float) -> Array:
    """Return, for each point, the share of (n, 3) poses that put it closer to a wall than the limit."""
    table, shares = squared.ravel(), np.zeros(len(points))
    for pose in poses:
        column, row = to_table(frame, pose[0], pose[1])
        cos, sin = math.cos(pose[2] - frame[YAW]) * frame[SCALE], math.sin(pose[2] - frame[YAW]) * frame[SCALE]
        for k in range(len(points)):
            x, y = column + cos * points[k, 0] - sin * points[k, 1], row + sin * points[k, 0] + cos * points[k, 1]
            index = index_of(float32(x), float32(y), int32(squared.shape[1]), int32(squared.shape[0]))
            shares[k] += (table[index] < limit) / len(poses)
    return shares
