"""Range and bearing to surveyed points (Probabilistic Robotics, section 6.6), or the bearing alone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.base.settings import LandmarkSettings
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import columns
from mcl_localizer.core.particles import resampling
from mcl_localizer.core.sensors.base import Alignment, SensorModel
from mcl_localizer.kernels.jit import kernel

_WIDE, _WIDE_SHARE = 9.0, 0.03  # A tail with three times the deviation, so that poor odometry is still pulled back.
_TAG_FLOOR, _REFLECTOR_FLOOR = 1e-3, 1e-2  # The likelihood of an outlier, where a perfect match has 1.
_GATE = 12.0  # A squared Mahalanobis distance beyond which a sighting is an outlier.
_PROPOSALS, _DRAWS = 2000, 40_000
_MOST_SIGHTINGS = 12


class Sightings(NamedTuple):
    """(n, 2) `points` in the robot's frame, seen from `origin`. Tags also have the `numbers` of their landmarks."""

    points: Array
    origin: tuple[float, float]
    numbers: tuple[int, ...] = ()


class LandmarkModel(SensorModel[Sightings]):
    """Tags, which name their landmark, or else reflectors, each of which may be any of the `places`."""

    def __init__(self, places: Array, identified: bool, settings: LandmarkSettings | None = None) -> None:
        self._places, self.identifies = np.ascontiguousarray(places, dtype=float), identified
        self._settings = settings or LandmarkSettings()
        self._ranged = not self._settings.landmark_bearing_only
        # Reflectors stand in rows, so a wrong place matches many. But each shows in a range and in a bearing.
        self.chance = (1e-4 if identified else 0.45) ** (1.0 if self._ranged else 0.33)
        self.readings_per_patch = 1.0 if identified else 2.0

    def evidence(self, observation: Sightings) -> float:
        return min(0.15 * len(observation.points), 0.5)

    def seen(self, observation: Sightings) -> Array:
        return np.vstack([observation.points.T, np.ones(len(observation.points))])

    def log_likelihood(self, poses: Array, observation: Sightings) -> Array:
        total, table = np.zeros(len(poses)), columns(poses)
        floor = _TAG_FLOOR if self.identifies else _REFLECTOR_FLOOR
        eyes = _eyes(poses, observation.origin)
        for candidates, distance, bearing, (along, across) in self._each(observation, eyes):
            reach = self._settings.landmark_max_range if not self.identifies else math.inf
            squares = _nearest(eyes, table[2] + bearing, candidates, distance, along, across, max(reach, 2 * distance))
            total += np.log(np.exp(-0.5 * squares) + _WIDE_SHARE * np.exp(-0.5 / _WIDE * squares) + floor)
        return total

    def align(self, poses: Array, covariances: Array, observation: Sightings) -> Alignment | None:
        poses, covariances, squares = self._correct(poses, covariances, observation)
        if not len(squares):
            return None
        agreed = (squares < _GATE).mean(axis=0)
        # Anything shiny may pass for a reflector, so only a tag in the wrong place refutes a pose.
        conflict = (1 - agreed) * (0.6 if self.identifies else 0.3)
        return Alignment(poses, covariances, agreed - conflict, conflict, np.zeros(len(poses)))

    def agreement(self, poses: Array, covariances: Array, observation: Sightings) -> tuple[Array, Array, Array] | None:
        poses, covariances, squares = self._correct(poses, covariances, observation)
        return (poses, covariances, np.exp(-squares / (2 * _GATE)).mean(axis=0)) if len(squares) else None

    def _correct(self, poses: Array, covariances: Array, observation: Sightings) -> tuple[Array, Array, Array]:
        """Take each sighting that agrees as a step of a Kalman filter. Also return their squared distances."""
        poses, covariances, rows = poses.copy(), np.array(covariances), np.arange(len(poses))
        each = self._each(observation, _eyes(poses, observation.origin))
        squares = np.full((len(each), len(poses)), np.inf)
        for square, (candidates, distance, bearing, (sigma_range, sigma_bearing)) in zip(squares, each, strict=True):
            if not len(candidates):
                continue
            eyes = _eyes(poses, observation.origin)
            dx, dy = candidates[:, :1] - eyes[0], candidates[:, 1:] - eyes[1]
            ranges = np.maximum(np.hypot(dx, dy), 0.01)
            errors = np.array([distance - ranges, se2.wrap(bearing + poses[:, 2] - np.arctan2(dy, dx))])
            best = ((errors[0] / sigma_range) ** 2 + (errors[1] / sigma_bearing) ** 2).argmin(axis=0)
            dx, dy, ranges, error = dx[best, rows], dy[best, rows], ranges[best, rows], errors[:, best, rows].T
            slopes = np.array([[-dx / ranges, -dy / ranges, 0 * dx], [dy / ranges**2, -dx / ranges**2, 0 * dx - 1]])
            slopes = slopes.transpose(2, 0, 1)
            lever = np.array([poses[:, 1] - eyes[1], eyes[0] - poses[:, 0]]).T  # The eye moves as the robot turns.
            slopes[:, :, 2] += np.einsum("nij,nj->ni", slopes[:, :, :2], lever)
            shared = covariances @ slopes.transpose(0, 2, 1)
            inverse = np.linalg.inv(slopes @ shared + np.diag([sigma_range**2, sigma_bearing**2]))
            square[:] = np.einsum("ni,nij,nj->n", error, inverse, error)
            gain = shared @ inverse * (square < _GATE)[:, np.newaxis, np.newaxis]
            square -= np.log(np.linalg.det(inverse) * (sigma_range * sigma_bearing) ** 2)  # A vague pose fits anything.
            poses += np.einsum("nij,nj->ni", gain, error)
            covariances -= gain @ shared.transpose(0, 2, 1)
        poses[:, 2] = se2.wrap(poses[:, 2])
        return poses, covariances, squares

    def propose(self, observation: Sightings, rng: np.random.Generator) -> Array | None:
        """Draw poses around a landmark from one noisy sighting each, and choose among them by all the sightings."""
        each = self._each(observation)
        if not each:
            return None
        poses = np.empty((_DRAWS, 3))
        for index, (candidates, distance, bearing, (sigma_range, sigma_bearing)) in enumerate(each):
            part = poses[index :: len(each)]
            count, reach = len(part), self._settings.landmark_max_range
            ranges = rng.normal(distance, sigma_range, count) if self._ranged else reach * np.sqrt(rng.random(count))
            towards = rng.uniform(-math.pi, math.pi, count)
            part[:, :2] = candidates[rng.integers(len(candidates), size=count)]
            part[:, :2] -= (ranges * np.array([np.cos(towards), np.sin(towards)])).T
            part[:, 2] = towards - rng.normal(bearing, sigma_bearing, count)
        poses = se2.compose(poses, (-observation.origin[0], -observation.origin[1], 0.0))
        # Tempered, since the filter weighs them by these sightings once more.
        logs = 0.5 * self.log_likelihood(poses, observation)
        return poses[resampling.low_variance(np.exp(logs - logs.max()), _PROPOSALS, rng)]

    def _each(self, observation: Sightings, eyes: Array | None = None) -> list[tuple]:
        """Return each sighting's possible landmarks, range, bearing and two deviations. The nearest come first."""
        settings, rays = self._settings, observation.points - observation.origin
        distances, places, each = np.hypot(*rays.T), self._places, []
        if eyes is not None and not self.identifies and len(rays):
            reach = distances.max() + 3 if self._ranged else settings.landmark_max_range
            places = places[((places > eyes.min(axis=1) - reach) & (places < eyes.max(axis=1) + reach)).all(axis=1)]
        for index in np.argsort(distances, kind="stable")[:_MOST_SIGHTINGS]:
            distance = float(distances[index]) if self._ranged else 1.0
            sigma_range = settings.landmark_sigma_range * (1 + distance) if self._ranged else 1e3
            # Close by, an error in the survey outweighs the sensor's.
            sigma_bearing = math.hypot(settings.landmark_sigma_bearing, 0.02 / max(distance, 0.05))
            candidates = self._places[[observation.numbers[index]]] if self.identifies else places
            each.append(
                (candidates, distance, math.atan2(rays[index, 1], rays[index, 0]), (sigma_range, sigma_bearing))
            )
        return each


def _eyes(poses: Array, origin: tuple[float, float]) -> Array:
    """Return rows of the sensor's x and y in the map."""
    cos, sin = np.cos(poses[:, 2]), np.sin(poses[:, 2])
    return np.array([poses[:, 0] + cos * origin[0] - sin * origin[1], poses[:, 1] + sin * origin[0] + cos * origin[1]])


@kernel
def _nearest(
    eyes: Array, towards: Array, places: Array, distance: float, sigma_range: float, sigma_bearing: float, reach: float
) -> Array:
    """Return the squared Mahalanobis distance from the sighting to the place within reach that suits it best."""
    squares = np.full(len(towards), 1e3)
    for i in range(len(towards)):
        cos, sin = math.cos(towards[i]), math.sin(towards[i])
        for j in range(len(places)):
            dx, dy = places[j, 0] - eyes[0, i], places[j, 1] - eyes[1, i]
            length = math.sqrt(dx * dx + dy * dy) + 1e-9
            chord = 2 - 2 * (dx * cos + dy * sin) / length  # The squared angle, where that is small.
            if length < reach:
                squares[i] = min(squares[i], ((length - distance) / sigma_range) ** 2 + chord / sigma_bearing**2)
    return squares
