"""Single-beam rangers: the four-part beam model (Probabilistic Robotics, section 6.3) over a cone."""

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

_RAY_SPACING, _MOST_RAYS = 0.1, 9  # Radians.
_GROWTH = 0.25  # The share by which a hit's deviation grows with each metre, as the cone widens.
_SHORT_RATE = 0.5  # Per metre.
_FARTHER = 0.2  # The share of echoes that skip the nearest surface, which was glancing or too small.
_INDEPENDENCE = 0.5  # A reading shares its errors with the one before.
_LOOK = 2.0  # Metres.
_PIECE = 16384


class Echo(NamedTuple):
    """One reading, placed in the robot's frame. A `range` of `max_range` is no echo."""

    origin: tuple[float, float]
    bearing: float
    field_of_view: float
    range: float
    max_range: float


class SonarModel(SensorModel[Echo]):
    """A reading is a hit, something in the way, a missed echo, or crosstalk from another ranger."""

    chance, readings_per_patch = 0.4, 0.8

    def __init__(self, grid: Grid, settings: SonarSettings | None = None) -> None:
        self._settings = settings or SonarSettings()
        self._walls = DistanceMap(grid)

    def log_likelihood(self, poses: Array, observation: Echo) -> Array:
        pieces = [self._likelihood(poses[i : i + _PIECE], observation) for i in range(0, len(poses), _PIECE)]
        return _INDEPENDENCE * np.log(np.concatenate(pieces) + 1e-9)

    def evidence(self, observation: Echo) -> float:
        return 1 / 24 if observation.range < observation.max_range else 1 / 72

    def seen(self, observation: Echo) -> Array:
        """Return where the ranger looks. By where the echo came from, crosstalk would always be news."""
        (x, y), bearing = observation.origin, observation.bearing
        return np.array([[x + _LOOK * math.cos(bearing)], [y + _LOOK * math.sin(bearing)], [1.0]])

    def align(self, poses: Array, covariances: Array, observation: Echo) -> Alignment | None:
        rays = self._cast(poses, observation)
        nearest, nothing = rays.min(axis=0), np.zeros(len(poses))
        if observation.range >= observation.max_range:  # Missed echoes are common. Only a run of them says anything.
            if (nearest > 0.8 * observation.max_range).all():
                return None
            return Alignment(poses, covariances, nothing, nothing + 0.3, nothing)
        near = np.abs(rays - observation.range) < 2 * self._sigma(observation)
        hit = np.abs(nearest - observation.range) < 2 * self._sigma(observation)
        through = (observation.range > nearest) & ~near.any(axis=0)
        # Sound also glances off one wall and returns from another, so a long reading is not a full refutation.
        conflict = 0.7 * through
        return Alignment(poses, covariances, np.where(hit, 1.0, 0.5 * near.any(axis=0)) - conflict, conflict, nothing)

    def _sigma(self, echo: Echo) -> float:
        return max(self._settings.sonar_sigma, self._walls.grid.resolution) * (1 + _GROWTH * echo.range)

    def _cast(self, poses: Array, echo: Echo) -> Array:
        count = min(round(echo.field_of_view / _RAY_SPACING) + 1, _MOST_RAYS)
        angles = echo.bearing + echo.field_of_view * (np.linspace(-0.47, 0.47, count) if count > 1 else np.zeros(1))
        directions = np.column_stack((np.cos(angles), np.sin(angles)))
        return expected_ranges(self._walls, poses, echo.origin, directions, echo.max_range)

    def _likelihood(self, poses: Array, echo: Echo) -> Array:
        settings, rays, sigma = self._settings, self._cast(poses, echo), self._sigma(echo)
        nearest = rays.min(axis=0)
        if echo.range >= echo.max_range:
            return settings.sonar_z_max + settings.sonar_z_hit * (nearest > echo.max_range - sigma)
        bells = np.exp(np.maximum(-0.5 * ((rays - echo.range) / sigma) ** 2, -30)) * (rays < echo.max_range)
        first = np.take_along_axis(bells, rays.argmin(axis=0)[np.newaxis], axis=0)[0]
        hit = ((1 - _FARTHER) * first + _FARTHER * bells.mean(axis=0)) / (sigma * math.sqrt(math.tau))
        short = settings.sonar_z_short * _SHORT_RATE * math.exp(-_SHORT_RATE * echo.range)
        return (
            settings.sonar_z_hit * hit
            + short * (echo.range < nearest)
            + settings.sonar_z_rand / min(echo.max_range, 10)
        )
