"""Landmark model: range and bearing to surveyed points (Probabilistic Robotics, section 6.6), or bearing only."""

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

_TAIL_VARIANCE_RATIO = 9.0  # Chosen: a second Gaussian, three times as wide, still corrects poor odometry.
_TAIL_WEIGHT = 0.03  # Chosen: that Gaussian's peak. The main one's is 1.
_TAG_OUTLIER_LIKELIHOOD = 1e-3  # Chosen. A perfect match has 1.
_REFLECTOR_OUTLIER_LIKELIHOOD = 1e-2  # Chosen: false reflectors are commoner than false tags.
_GATE_CHI2 = 12.0  # Chosen: squared Mahalanobis distance. With 2 degrees of freedom, 99.75% of true sightings pass.
_PROPOSAL_COUNT = 2000  # Chosen: poses that `propose` returns.
_PROPOSAL_DRAWS = 40_000  # Chosen: poses from which it resamples them.
_MAX_SIGHTINGS = 12  # Chosen: bounds the cost of one observation.


class Sightings(NamedTuple):
    """Detected landmarks: (n, 2) `points` and the sensor's `origin`, in metres in the robot's frame.

    For tags, `numbers` has the index of each point's landmark in the map.
    """

    points: Array
    origin: tuple[float, float]
    numbers: tuple[int, ...] = ()


class LandmarkModel(SensorModel[Sightings]):
    """Tags have known correspondence. Reflectors are associated with the most likely landmark.

    `places` has the landmarks' (n, 2) positions in the map frame, in metres.
    """

    def __init__(self, places: Array, identified: bool, settings: LandmarkSettings | None = None) -> None:
        self._landmarks = np.ascontiguousarray(places, dtype=float)
        self.identifies = identified
        self._settings = settings or LandmarkSettings()
        self._has_range = not self._settings.landmark_bearing_only
        # Reflectors stand in rows, so many match at a wrong pose. Each gives two readings: a range and a bearing.
        self.chance = (1e-4 if identified else 0.45) ** (1.0 if self._has_range else 0.33)
        self.readings_per_patch = 1.0 if identified else 2.0

    def evidence(self, observation: Sightings) -> float:
        return min(0.15 * len(observation.points), 0.5)  # Chosen: a full laser scan counts as 1.

    def seen(self, observation: Sightings) -> Array:
        return np.vstack([observation.points.T, np.ones(len(observation.points))])

    def log_likelihood(self, poses: Array, observation: Sightings) -> Array:
        total, pose_rows = np.zeros(len(poses)), columns(poses)
        outlier_likelihood = _TAG_OUTLIER_LIKELIHOOD if self.identifies else _REFLECTOR_OUTLIER_LIKELIHOOD
        sensor_xy = _sensor_positions(poses, observation.origin)
        for candidates, distance, bearing, (sigma_range, sigma_bearing) in self._measurements(observation, sensor_xy):
            max_range = self._settings.landmark_max_range if not self.identifies else math.inf
            chi2 = _min_mahalanobis_squared(
                sensor_xy,
                pose_rows[2] + bearing,
                candidates,
                distance,
                sigma_range,
                sigma_bearing,
                max(max_range, 2 * distance),
            )
            total += np.log(
                np.exp(-0.5 * chi2) + _TAIL_WEIGHT * np.exp(-0.5 / _TAIL_VARIANCE_RATIO * chi2) + outlier_likelihood
            )
        return total

    def align(self, poses: Array, covariances: Array, observation: Sightings) -> Alignment | None:
        poses, covariances, costs = self._ekf_update(poses, covariances, observation)
        if not len(costs):
            return None
        inlier_share = (costs < _GATE_CHI2).mean(axis=0)
        # Any shiny surface may be detected as a reflector, so an unmatched one counts for less than an unmatched tag.
        conflict = (1 - inlier_share) * (0.6 if self.identifies else 0.3)
        return Alignment(poses, covariances, inlier_share - conflict, conflict, np.zeros(len(poses)))

    def agreement(self, poses: Array, covariances: Array, observation: Sightings) -> tuple[Array, Array, Array] | None:
        poses, covariances, costs = self._ekf_update(poses, covariances, observation)
        return (poses, covariances, np.exp(-costs / (2 * _GATE_CHI2)).mean(axis=0)) if len(costs) else None

    def _ekf_update(self, poses: Array, covariances: Array, observation: Sightings) -> tuple[Array, Array, Array]:
        """Apply the EKF update for each sighting inside the gate (Probabilistic Robotics, sections 7.4 and 7.5).

        Return the poses, their covariances, and a cost by [sighting, pose]: the squared Mahalanobis distance plus
        log(det S / det Q), for innovation covariance S and measurement covariance Q.
        """
        poses, covariances, rows = poses.copy(), np.array(covariances), np.arange(len(poses))
        measurements = self._measurements(observation, _sensor_positions(poses, observation.origin))
        costs = np.full((len(measurements), len(poses)), np.inf)
        for cost, (candidates, distance, bearing, (sigma_range, sigma_bearing)) in zip(
            costs, measurements, strict=True
        ):
            if not len(candidates):
                continue
            sensor_xy = _sensor_positions(poses, observation.origin)
            dx = candidates[:, :1] - sensor_xy[0]
            dy = candidates[:, 1:] - sensor_xy[1]
            ranges = np.maximum(np.hypot(dx, dy), 0.01)
            innovations = np.array([distance - ranges, se2.wrap(bearing + poses[:, 2] - np.arctan2(dy, dx))])
            best = ((innovations[0] / sigma_range) ** 2 + (innovations[1] / sigma_bearing) ** 2).argmin(axis=0)
            dx = dx[best, rows]
            dy = dy[best, rows]
            ranges = ranges[best, rows]
            innovation = innovations[:, best, rows].T
            jacobian = np.array([[-dx / ranges, -dy / ranges, 0 * dx], [dy / ranges**2, -dx / ranges**2, 0 * dx - 1]])
            jacobian = jacobian.transpose(2, 0, 1)
            # The sensor is off the robot's centre, so a change of yaw also moves it.
            lever = np.array([poses[:, 1] - sensor_xy[1], sensor_xy[0] - poses[:, 0]]).T
            jacobian[:, :, 2] += np.einsum("nij,nj->ni", jacobian[:, :, :2], lever)
            cross_covariance = covariances @ jacobian.transpose(0, 2, 1)
            s_inverse = np.linalg.inv(jacobian @ cross_covariance + np.diag([sigma_range**2, sigma_bearing**2]))
            cost[:] = np.einsum("ni,nij,nj->n", innovation, s_inverse, innovation)
            gain = cross_covariance @ s_inverse * (cost < _GATE_CHI2)[:, np.newaxis, np.newaxis]
            # Penalize an uncertain pose, whose wide gate would accept anything.
            cost -= np.log(np.linalg.det(s_inverse) * (sigma_range * sigma_bearing) ** 2)
            poses += np.einsum("nij,nj->ni", gain, innovation)
            covariances -= gain @ cross_covariance.transpose(0, 2, 1)
        poses[:, 2] = se2.wrap(poses[:, 2])
        return poses, covariances, costs

    def propose(self, observation: Sightings, rng: np.random.Generator) -> Array | None:
        """Sample poses from one noisy sighting each (Probabilistic Robotics, section 6.6.3), and resample by all."""
        measurements = self._measurements(observation)
        if not measurements:
            return None
        poses = np.empty((_PROPOSAL_DRAWS, 3))
        for index, (candidates, distance, bearing, (sigma_range, sigma_bearing)) in enumerate(measurements):
            part = poses[index :: len(measurements)]
            count, max_range = len(part), self._settings.landmark_max_range
            ranges = (
                rng.normal(distance, sigma_range, count) if self._has_range else max_range * np.sqrt(rng.random(count))
            )
            direction = rng.uniform(-math.pi, math.pi, count)
            part[:, :2] = candidates[rng.integers(len(candidates), size=count)]
            part[:, :2] -= (ranges * np.array([np.cos(direction), np.sin(direction)])).T
            part[:, 2] = direction - rng.normal(bearing, sigma_bearing, count)
        poses = se2.compose(poses, (-observation.origin[0], -observation.origin[1], 0.0))
        # Tempered, since the filter weighs them by these sightings once more.
        log_weights = 0.5 * self.log_likelihood(poses, observation)
        return poses[resampling.low_variance(np.exp(log_weights - log_weights.max()), _PROPOSAL_COUNT, rng)]

    def _measurements(self, observation: Sightings, sensor_xy: Array | None = None) -> list[tuple]:
        """Return (candidate landmarks, range, bearing, (sigma_range, sigma_bearing)) for each sighting, nearest first.

        Given the sensor's positions in the map frame, reflectors out of range of all of them are not candidates.
        """
        settings, rays = self._settings, observation.points - observation.origin
        distances = np.hypot(*rays.T)
        places = self._landmarks
        measurements = []
        if sensor_xy is not None and not self.identifies and len(rays):
            max_range = distances.max() + 3 if self._has_range else settings.landmark_max_range
            places = places[
                ((places > sensor_xy.min(axis=1) - max_range) & (places < sensor_xy.max(axis=1) + max_range)).all(
                    axis=1
                )
            ]
        for index in np.argsort(distances, kind="stable")[:_MAX_SIGHTINGS]:
            distance = float(distances[index]) if self._has_range else 1.0
            sigma_range = settings.landmark_sigma_range * (1 + distance) if self._has_range else 1e3
            # At short range, a survey error of 2 cm outweighs the sensor's bearing noise.
            sigma_bearing = math.hypot(settings.landmark_sigma_bearing, 0.02 / max(distance, 0.05))
            candidates = self._landmarks[[observation.numbers[index]]] if self.identifies else places
            measurements.append(
                (candidates, distance, math.atan2(rays[index, 1], rays[index, 0]), (sigma_range, sigma_bearing))
            )
        return measurements


def _sensor_positions(poses: Array, origin: tuple[float, float]) -> Array:
    """Return rows of the sensor's x and y in the map frame, with a column for each pose."""
    cos, sin = np.cos(poses[:, 2]), np.sin(poses[:, 2])
    return np.array([poses[:, 0] + cos * origin[0] - sin * origin[1], poses[:, 1] + sin * origin[0] + cos * origin[1]])


@kernel
def _min_mahalanobis_squared(
    sensor_xy: Array,
    bearings: Array,
    places: Array,
    distance: float,
    sigma_range: float,
    sigma_bearing: float,
    max_range: float,
) -> Array:
    """Return, for each pose, the least squared Mahalanobis distance from the sighting to a landmark in range.

    `bearings` has the sighting's direction in the map frame, for each pose.
    """
    chi2 = np.full(len(bearings), 1e3)
    for i in range(len(bearings)):
        cos, sin = math.cos(bearings[i]), math.sin(bearings[i])
        for j in range(len(places)):
            dx, dy = places[j, 0] - sensor_xy[0, i], places[j, 1] - sensor_xy[1, i]
            length = math.sqrt(dx * dx + dy * dy) + 1e-9
            # 2 - 2 cos(error), which is error² for small angles.
            angle_squared = 2 - 2 * (dx * cos + dy * sin) / length
            if length < max_range:
                chi2[i] = min(chi2[i], ((length - distance) / sigma_range) ** 2 + angle_squared / sigma_bearing**2)
    return chi2
