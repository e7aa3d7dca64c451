"""Fits the floor plane in point clouds, and estimates from it the tilt of the odometry frame.

FAST-LIO and similar odometries take the sensor's first pose as their frame, so its z axis need not be vertical.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.messages import rigid
from mcl_localizer.messages.rigid import Transform

_RANSAC_POINTS = 600  # Chosen.
_RANSAC_PLANES = 150  # Chosen.
_INLIER_DISTANCE_M = 0.04  # Chosen.
_MIN_SENSOR_HEIGHT_M = 0.15  # Chosen: above the floor.
_MAX_SLOPE_RAD = math.radians(45)  # Chosen.
_MIN_INLIER_FRACTION = 0.1  # Chosen: of the sampled points.
_MAX_FRACTION_BELOW = 0.02  # Chosen: a plane with more of the points below it is not the floor.
_MAX_NORMALS = 20  # Chosen: recent floor normals that are kept.
_MIN_NORMALS = 3  # Chosen: floor normals needed for an estimate.
_INITIAL_CLOUDS = 10  # Chosen: each of the first clouds is fitted.
_SAMPLE_EVERY_CLOUDS = 20  # Chosen: the interval between fits after those.
# Chosen: 75% of the normals must be this near their median. A smaller tilt is ignored.
_NORMAL_TOLERANCE_RAD = math.radians(2)


def sample_points(points: Array, rotation: Array, count: int = _RANSAC_POINTS) -> Array:
    """Return a rotated random sample of the valid points. A regular stride could select a single ring."""
    points = points[:, np.random.default_rng(0).integers(points.shape[1], size=min(count, points.shape[1]))]
    return rotation @ points[:, np.isfinite(points).all(axis=0) & points.any(axis=0)]


def floor_normal(points: Array) -> Array | None:
    """Return the floor's upward normal by RANSAC, or None. `points` has rows x, y and z, relative to the sensor."""
    points = points[:, :_RANSAC_POINTS].T
    if len(low := points[points[:, 2] < 0.3 * np.hypot(points[:, 0], points[:, 1])]) < 30:
        return None
    a, b, c = low[np.random.default_rng(0).integers(len(low), size=(3, _RANSAC_PLANES))]
    normals = np.cross(b - a, c - a)
    normals *= np.sign(normals[:, 2:]) / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12)
    sensor_heights = -(normals * a).sum(axis=1)
    heights = points @ normals.T + sensor_heights
    inliers = np.abs(heights) < _INLIER_DISTANCE_M
    plausible = (normals[:, 2] > math.cos(_MAX_SLOPE_RAD)) & (sensor_heights > _MIN_SENSOR_HEIGHT_M)
    inlier_fractions = inliers.mean(axis=0) * (
        plausible & ((heights < -3 * _INLIER_DISTANCE_M).mean(axis=0) < _MAX_FRACTION_BELOW)
    )
    if inlier_fractions.max() < _MIN_INLIER_FRACTION:
        return None
    floor = points[inliers[:, inlier_fractions.argmax()]]
    variances, axes = np.linalg.eigh(np.cov(floor.T))
    # Collinear points, such as the foot of a wall, do not determine a plane.
    return axes[:, 0] * np.sign(axes[2, 0]) if variances[1] > 0.3**2 else None


class FloorLeveller:
    """Estimates the odometry frame's tilt from the median of recent floor normals, which rejects local slopes."""

    def __init__(self) -> None:
        self._levelling = rigid.IDENTITY  # The rotation that makes the odometry frame's z axis vertical.
        self._normals: deque[Array] = deque(maxlen=_MAX_NORMALS)  # In the odometry frame.
        self._clouds = 0

    def reset(self) -> None:
        """Discard the normals. The estimated tilt stays in use until new ones contradict it."""
        self._normals.clear()
        self._clouds = 0

    @property
    def frame_tilt(self) -> float:
        """The angle between the odometry frame's z axis and the floor normal, in radians."""
        return 2 * math.acos(self._levelling.rotation[3])

    def tilt(self, orientation: Transform) -> Transform:
        """Return the base's roll and pitch relative to the floor, given its orientation in the odometry frame."""
        return rigid.tilt(rigid.compose(self._levelling, orientation))

    def is_sample_due(self) -> bool:
        """Count a cloud, and return whether to fit the floor in it."""
        self._clouds += 1
        return self._clouds <= _INITIAL_CLOUDS or self._clouds % _SAMPLE_EVERY_CLOUDS == 0

    def add(self, points: Array, rotation: Array, orientation: Transform) -> None:
        """Fit the floor. `rotation` levels the points by `tilt`; `orientation` is the base's in the odometry frame."""
        if (normal := floor_normal(sample_points(points, rotation))) is None:
            return
        to_odometry = rigid.compose(orientation, rigid.invert(self.tilt(orientation)))
        self._normals.append(rigid.matrix(to_odometry.rotation) @ normal)
        if len(self._normals) < _MIN_NORMALS:
            return
        up = np.median(self._normals, axis=0)
        x, y, z = (up / np.linalg.norm(up)).tolist()
        agreed = np.quantile(np.linalg.norm(np.array(self._normals) - up, axis=1), 0.75) < _NORMAL_TOLERANCE_RAD
        if agreed and 0 < z < math.cos(_NORMAL_TOLERANCE_RAD):
            scale = 1 / math.sqrt(2 + 2 * z)
            self._levelling = Transform(rigid.IDENTITY.translation, (y * scale, -x * scale, 0.0, (1 + z) * scale))
        elif agreed or len(self._normals) > _MAX_NORMALS // 2:
            self._levelling = rigid.IDENTITY
