"""Finds the floor in clouds, and by it how the odometry's frame leans.

FAST-LIO and its kin take the sensor's first pose for their frame, however it was held. So their vertical is not up.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.messages import rigid
from mcl_localizer.messages.rigid import Transform

_POINTS, _GUESSES = 600, 150
_THICKNESS, _NEAREST = 0.04, 0.15  # Metres: of a floor, and from it to the sensor.
_STEEPEST = math.radians(45)
_ON, _BENEATH = 0.1, 0.02  # A floor holds at least that share of the points, and has at most this share beneath it.
_MEMORY, _FEWEST = 20, 3  # Floors that are kept, and that must agree.
_EAGER, _RARE = 10, 20  # After so many clouds, only one in so many is looked at.
_AGREE = math.radians(2)  # Three floors in four must be as near to their median. A smaller lean is left alone.


def sample_of(points: Array, rotation: Array, count: int = _POINTS) -> Array:
    """Return some of the points that are echoes, turned, in random order. An even stride could fall on one ring."""
    points = points[:, np.random.default_rng(0).integers(points.shape[1], size=min(count, points.shape[1]))]
    return rotation @ points[:, np.isfinite(points).all(axis=0) & points.any(axis=0)]


def floor_of(points: Array) -> Array | None:
    """Return the upward normal of the floor in rows of x, y and z from the sensor, if they show one."""
    points = points[:, :_POINTS].T
    if len(low := points[points[:, 2] < 0.3 * np.hypot(points[:, 0], points[:, 1])]) < 30:
        return None
    a, b, c = low[np.random.default_rng(0).integers(len(low), size=(3, _GUESSES))]
    normals = np.cross(b - a, c - a)
    normals *= np.sign(normals[:, 2:]) / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12)
    depths = -(normals * a).sum(axis=1)
    heights = points @ normals.T + depths
    on = np.abs(heights) < _THICKNESS
    likely = (normals[:, 2] > math.cos(_STEEPEST)) & (depths > _NEAREST)
    shares = on.mean(axis=0) * (likely & ((heights < -3 * _THICKNESS).mean(axis=0) < _BENEATH))
    if shares.max() < _ON:
        return None
    floor = points[on[:, shares.argmax()]]
    variances, axes = np.linalg.eigh(np.cov(floor.T))
    # Points along one line, such as the foot of a wall, lie in any plane.
    return axes[:, 0] * np.sign(axes[2, 0]) if variances[1] > 0.3**2 else None


class Ground:
    """A slope that the robot crosses is outvoted. A lean is what the floor shows wherever the robot goes."""

    def __init__(self) -> None:
        self.level = rigid.IDENTITY  # Turns the odometry's frame upright.
        self._normals: deque[Array] = deque(maxlen=_MEMORY)  # In that frame.
        self._clouds = 0

    def reset(self) -> None:
        """Forget the floors. The lean stays in use until new ones speak against it."""
        self._normals.clear()
        self._clouds = 0

    @property
    def lean(self) -> float:
        return 2 * math.acos(self.level.rotation[3])

    def tilt(self, orientation: Transform) -> Transform:
        """Return the roll and pitch against the floor of a base with this orientation by odometry."""
        return rigid.tilt(rigid.compose(self.level, orientation))

    def is_due(self) -> bool:
        """Count a cloud, and say whether to look at it."""
        self._clouds += 1
        return self._clouds <= _EAGER or self._clouds % _RARE == 0

    def add(self, points: Array, rotation: Array, orientation: Transform) -> None:
        """Take a cloud, the rotation that levels it by `tilt`, and the base's orientation."""
        if (normal := floor_of(sample_of(points, rotation))) is None:
            return
        to_odometry = rigid.compose(orientation, rigid.invert(self.tilt(orientation)))
        self._normals.append(rigid.matrix(to_odometry.rotation) @ normal)
        if len(self._normals) < _FEWEST:
            return
        up = np.median(self._normals, axis=0)
        x, y, z = (up / np.linalg.norm(up)).tolist()
        agreed = np.quantile(np.linalg.norm(np.array(self._normals) - up, axis=1), 0.75) < _AGREE
        if agreed and 0 < z < math.cos(_AGREE):
            scale = 1 / math.sqrt(2 + 2 * z)
            self.level = Transform(rigid.IDENTITY.translation, (y * scale, -x * scale, 0.0, (1 + z) * scale))
        elif agreed or len(self._normals) > _MEMORY // 2:
            self.level = rigid.IDENTITY
