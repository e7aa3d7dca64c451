"""Sonar and other single-beam rangers: the beam model (Probabilistic Robotics, section 6.3), extended to a cone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.base.settings import SonarSettings
from mcl_localizer.core.maps.distance import DistanceMap
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.maps.rays import expected_ranges
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import Alignment, SensorModel

_RAY_SPACING_RAD = 0.1  # Chosen: between the rays that sample the cone.
_MAX_RAYS = 9  # Chosen: bounds the cost of a wide cone.
_SIGMA_GROWTH_PER_M = 0.25  # Chosen: relative growth of a hit's standard deviation, as the cone widens.
_LAMBDA_SHORT_PER_M = 0.5  # Chosen: rate of the exponential distribution of short readings.
_FARTHER_ECHO_SHARE = 0.2  # Chosen: echoes that skip the nearest surface, because it is oblique or too small.
_TEMPERING_EXPONENT = 0.5  # Chosen: consecutive readings have correlated errors.
_NOMINAL_RANGE_M = 2.0  # Chosen: the point on the cone's axis that stands for the area observed.
_CHUNK_POSES = 16384  # Chosen: bounds the memory of ray casting.


class Echo(NamedTuple):
    """One reading, in metres and radians in the robot's frame. A `range` of `max_range` means no echo."""

    origin: tuple[float, float]
    bearing: float
    field_of_view: float
    range: float
    max_range: float


class SonarModel(SensorModel[Echo]):
    """p = z_hit p_hit + z_short p_short + z_max p_max + z_rand p_rand, where random readings include crosstalk."""

    chance = 0.4  # Chosen.
    readings_per_patch = 0.8  # Chosen.

    def __init__(self, grid: Grid, settings: SonarSettings | None = None) -> None:
        self._settings = settings or SonarSettings()
        self._distance_map = DistanceMap(grid)

    def log_likelihood(self, poses: Array, observation: Echo) -> Array:
        chunks = [
            self._likelihood(poses[i : i + _CHUNK_POSES], observation) for i in range(0, len(poses), _CHUNK_POSES)
        ]
        return _TEMPERING_EXPONENT * np.log(np.concatenate(chunks) + 1e-9)

    def evidence(self, observation: Echo) -> float:
        return 1 / 24 if observation.range < observation.max_range else 1 / 72  # Chosen: a laser scan counts as 1.

    def seen(self, observation: Echo) -> Array:
        """Return a fixed point on the cone's axis. At the measured range, crosstalk would always look like new area."""
        (x, y), bearing = observation.origin, observation.bearing
        return np.array([[x + _NOMINAL_RANGE_M * math.cos(bearing)], [y + _NOMINAL_RANGE_M * math.sin(bearing)], [1.0]])

    def align(self, poses: Array, covariances: Array, observation: Echo) -> Alignment | None:
        rays = self._cast_cone(poses, observation)
        nearest, zeros = rays.min(axis=0), np.zeros(len(poses))
        if observation.range >= observation.max_range:  # Missed echoes are common, so one is only a weak conflict.
            if (nearest > 0.8 * observation.max_range).all():
                return None
            return Alignment(poses, covariances, zeros, zeros + 0.3, zeros)
        ray_matches = np.abs(rays - observation.range) < 2 * self._sigma(observation)
        hit = np.abs(nearest - observation.range) < 2 * self._sigma(observation)
        beyond_wall = (observation.range > nearest) & ~ray_matches.any(axis=0)
        # Specular reflection also gives long readings, so one is only a partial conflict.
        conflict = 0.7 * beyond_wall
        return Alignment(
            poses, covariances, np.where(hit, 1.0, 0.5 * ray_matches.any(axis=0)) - conflict, conflict, zeros
        )

    def _sigma(self, echo: Echo) -> float:
        return max(self._settings.sonar_sigma, self._distance_map.grid.resolution) * (
            1 + _SIGMA_GROWTH_PER_M * echo.range
        )

    def _cast_cone(self, poses: Array, echo: Echo) -> Array:
        """Return the expected ranges across the cone in metres, by [ray, pose]."""
        count = min(round(echo.field_of_view / _RAY_SPACING_RAD) + 1, _MAX_RAYS)
        angles = echo.bearing + echo.field_of_view * (np.linspace(-0.47, 0.47, count) if count > 1 else np.zeros(1))
        directions = np.column_stack((np.cos(angles), np.sin(angles)))
        return expected_ranges(self._distance_map, poses, echo.origin, directions, echo.max_range)

    def _likelihood(self, poses: Array, echo: Echo) -> Array:
        settings = self._settings
        rays = self._cast_cone(poses, echo)
        sigma = self._sigma(echo)
        nearest = rays.min(axis=0)
        if echo.range >= echo.max_range:
            return settings.sonar_z_max + settings.sonar_z_hit * (nearest > echo.max_range - sigma)
        gaussians = np.exp(np.maximum(-0.5 * ((rays - echo.range) / sigma) ** 2, -30)) * (rays < echo.max_range)
        nearest_gaussian = np.take_along_axis(gaussians, rays.argmin(axis=0)[np.newaxis], axis=0)[0]
        hit = ((1 - _FARTHER_ECHO_SHARE) * nearest_gaussian + _FARTHER_ECHO_SHARE * gaussians.mean(axis=0)) / (
            sigma * math.sqrt(math.tau)
        )
        short = settings.sonar_z_short * _LAMBDA_SHORT_PER_M * math.exp(-_LAMBDA_SHORT_PER_M * echo.range)
        return (
            settings.sonar_z_hit * hit
            + short * (echo.range < nearest)
            + settings.sonar_z_rand / min(echo.max_range, 10)
        )
