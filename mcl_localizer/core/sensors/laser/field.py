"""Likelihood field models (Probabilistic Robotics, section 6.4): each beam's endpoint is looked up in a cost table."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.maps.distance import SCALE, YAW, DistanceMap, index_of, to_table
from mcl_localizer.core.maps.rays import place_block
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns, exp, extremes, log
from mcl_localizer.core.particles.clusters import moments
from mcl_localizer.core.sensors.laser import masking
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan, subsample
from mcl_localizer.core.sensors.laser.unmapped import mapped_points
from mcl_localizer.kernels.jit import in_slices, kernel

_BLOCK_POSES = 256  # Chosen: the working arrays of this many poses stay in the L1 cache.
_RANDOM_RANGE_M = 20.0  # Chosen: p_rand = 1 / this. With the laser's own maximum, sharpness would depend on the laser.
_MAX_COST = 65535  # Derived: the largest uint16, the type of the cost table.
_HALF_WEIGHT_SURFELS = 35  # Chosen: a scan with this many surfels (evenly spaced surface points) has half the weight.
_FULL_WEIGHT_HIT_SHARE = 0.8  # Chosen: a scan is tempered further if the best particle explains less of it.


class _Field(LaserModel):
    def _look_up(self, table: Array, frame: Array, poses: Array, points: Array, unit: float) -> Array:
        """As `sum_costs`, with masked points imputed. A cost of 1 lowers a log weight by about `unit`."""
        if (mask := self._mask) is None or not masking.needs_imputing(poses):
            return sum_costs(table, frame, poses, points, self._settings.threads)
        costs = masking.costs_or_missing(table, frame, mask.table, mask.frame, columns(poses), points)
        masking.add_imputed(costs, unit, sums := np.zeros(len(poses)))
        return sums


class ClassicField(_Field):
    """w = exp(-mean(d²) / sigma_hit²) + w_min, where d is an endpoint's distance to the nearest occupied cell."""

    def _prepare(self) -> None:
        self._distances = DistanceMap(self._distance_map.grid, self._settings.laser_likelihood_max_dist)

    def _weigh(self, poses: Array, observation: Scan) -> Array:
        settings, distances = self._settings, self._distances
        points = subsample(self._usable(poses, observation.points), settings.max_beams)
        scale, count = (distances.grid.resolution / settings.sigma_hit) ** 2, max(len(points), 1)
        exponent = self._look_up(distances.squared, distances.frame, poses, points, scale / count) * scale / count
        return np.logaddexp(-exponent, math.log(settings.w_min) if settings.w_min else -math.inf)


class LikelihoodField(_Field):
    """p = z_hit exp(-d² / 2 sigma_hit²) + z_rand p_rand for each beam, whose endpoint is d from an obstacle.

    Neighbouring beams have correlated errors, so the plain product would be overconfident. The sum of log p is scaled
    as if there were only `independent_beams` beams.
    """

    _random_range_m = _RANDOM_RANGE_M

    def _prepare(self) -> None:
        settings = self._settings
        distances = np.minimum(self._distance_map.levels(), settings.laser_likelihood_max_dist)
        mixture = (
            settings.z_hit * np.exp(-0.5 * (distances / settings.sigma_hit) ** 2)
            + settings.z_rand / self._random_range_m
        )
        costs = np.log(mixture[0]) - np.log(np.maximum(mixture, 1e-12 * mixture[0]))
        self._cost_unit = max(float(costs[-1]), 1e-9) / _MAX_COST
        self._costs = self._distance_map.look_up_table(np.rint(costs / self._cost_unit).astype(np.uint16))

    def _weigh(self, poses: Array, observation: Scan) -> Array:
        costs, beams = self._sum_costs(poses, self._usable(poses, observation.points))
        return temper(costs, -self._cost_unit, beams, self._settings.independent_beams, self._settings.w_min)

    def _sum_costs(self, poses: Array, points: Array) -> tuple[Array, int]:
        points = subsample(points, self._settings.max_beams)
        if self._settings.do_beamskip:
            points = self._skip_beams(poses, points)
        unit = self._cost_unit * min(1.0, self._settings.independent_beams / max(len(points), 1))
        return self._look_up(self._costs, self._distance_map.frame, poses, points, unit), len(points)

    def _skip_beams(self, poses: Array, points: Array) -> Array:
        """Beam skipping, as in AMCL: once the particles have converged, drop beams that few of them explain."""
        settings = self._settings
        sample = subsample(poses, 200)
        covariance = moments(sample, np.full(len(sample), 1 / len(sample))).covariance
        if max(covariance[0, 0], covariance[1, 1]) > 0.25**2:
            return points
        limit_cells_squared = (settings.beam_skip_distance / self._distance_map.grid.resolution) ** 2
        kept = (
            _share_near(self._distance_map.squared, self._distance_map.frame, sample, points, limit_cells_squared)
            > settings.beam_skip_threshold
        )
        # If nearly every beam disagrees, it is the particles that are wrong.
        return points[kept] if np.count_nonzero(~kept) < settings.beam_skip_error_threshold * len(points) else points


class TemperedLikelihoodField(LikelihoodField):
    """The likelihood field for a filter that only tracks, because a separate search does global localization.

    A stale map offers chance matches everywhere, and a sharp model follows them. So the outlier term is larger, a
    scan's weight grows with the length of surface that it shows, and that weight falls if even the best particle leaves
    much of the scan unexplained.
    """

    _random_range_m = 1.0  # Chosen: an outlier costs little.

    def _weigh(self, poses: Array, observation: Scan) -> Array:
        points = mapped_points(self._distance_map, poses, self._usable(poses, observation.surfels[:2].T))
        settings, surfel_count = self._settings, len(points)
        costs, beams = self._sum_costs(poses, points)
        hit_share = 1 - extremes(costs)[0] / (_MAX_COST * max(beams, 1))
        scan_weight = (
            min(hit_share / _FULL_WEIGHT_HIT_SHARE, 1.0) ** 3 * surfel_count / (surfel_count + _HALF_WEIGHT_SURFELS)
        )
        return temper(costs, -self._cost_unit, beams, scan_weight * settings.independent_beams, settings.w_min)


def temper(sums: Array, unit: float, beams: int, independent_beams: float, w_min: float) -> Array:
    """Turn sums of per-beam logs into tempered log-likelihoods, in place.

    `unit` is the log-likelihood of one unit of `sums`. `w_min` is added to each likelihood, as a share of the largest.
    """
    _scale_and_floor(sums, unit * min(1.0, independent_beams / max(beams, 1)), float(w_min))
    return sums


@kernel
def _scale_and_floor(logs: Array, scale: float, w_min: float) -> None:
    for i in range(len(logs)):
        logs[i] *= scale
    best, floor = extremes(logs)[1], float32(max(w_min, 1e-35))
    for i in range(len(logs) if w_min > 0 else 0):
        logs[i] = best + log(exp(float32(logs[i] - best)) + floor)


def sum_costs(table: Array, frame: Array, poses: Array, points: Array, threads: int = 1) -> Array:
    """Return, for each pose in the map frame, the sum of the table's entries at the points in the robot's frame."""
    poses, sums = columns(poses), np.empty(len(poses))
    in_slices(lambda start, stop: _sum_costs(table, frame, poses, points, start, stop, sums), len(sums), threads, 5000)
    return sums


@kernel
def _sum_costs(table: Array, frame: Array, poses: Array, points: Array, start: int, stop: int, sums: Array) -> None:
    costs = table.ravel()
    height = int32(table.shape[0])
    width = int32(table.shape[1])
    block = np.empty((4, _BLOCK_POSES), float32)
    index = np.empty((4, _BLOCK_POSES), uint32)
    total = np.empty(_BLOCK_POSES, uint32)
    column, row, cos, sin = block[0], block[1], block[2], block[3]
    a, b, c, d = index[0], index[1], index[2], index[3]
    for first in range(start, stop, _BLOCK_POSES):
        count = min(_BLOCK_POSES, stop - first)
        place_block(frame, poses, first, count, block)
        total[:] = 0
        for beam in range(0, len(points), 4):
            # Index arithmetic vectorizes and look-ups do not, so four look-ups share one addition to the total.
            beams = min(4, len(points) - beam)
            for k in range(beams):
                x = float32(points[beam + k, 0] * frame[SCALE])
                y = float32(points[beam + k, 1] * frame[SCALE])
                for i in range(count):
                    end_column = column[i] + cos[i] * x - sin[i] * y
                    end_row = row[i] + sin[i] * x + cos[i] * y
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
    """Return, for each point, the share of poses that put it nearer to an obstacle than `limit`, in cells²."""
    table, shares = squared.ravel(), np.zeros(len(points))
    for pose in poses:
        column, row = to_table(frame, pose[0], pose[1])
        cos = math.cos(pose[2] - frame[YAW]) * frame[SCALE]
        sin = math.sin(pose[2] - frame[YAW]) * frame[SCALE]
        for k in range(len(points)):
            x = column + cos * points[k, 0] - sin * points[k, 1]
            y = row + sin * points[k, 0] + cos * points[k, 1]
            index = index_of(float32(x), float32(y), int32(squared.shape[1]), int32(squared.shape[0]))
            shares[k] += (table[index] < limit) / len(poses)
    return shares
