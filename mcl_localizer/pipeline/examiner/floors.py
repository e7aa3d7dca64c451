"""Whether the floor is level in a sensor's levelled clouds. If not, some tilt is missing from the transforms."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.pipeline.findings import Finding

_POINTS, _GUESSES = 600, 150
_THICKNESS, _NEAREST = 0.04, 0.15  # Metres: of a floor, and from it to the sensor.
_STEEPEST = math.radians(45)
_ON, _BENEATH = 0.1, 0.02  # A floor holds at least that share of the points, and has at most this share beneath it.
_TILTED = math.radians(4)
_OFTEN, _FEWEST = 0.25, 3  # The share and the count of the floors seen that must be tilted.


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


class Floors:
    def __init__(self, name: str) -> None:
        self._name = name
        self._normals: deque[Array] = deque(maxlen=100)

    def add(self, points: Array) -> None:
        """Take levelled points in random order, as `floor_of` does."""
        if (normal := floor_of(points)) is not None:
            self._normals.append(normal)

    def findings(self, levelled: bool) -> Iterator[Finding]:
        """`levelled` says that the odometry had a roll or pitch, and that it was used."""
        normals = np.reshape(self._normals, (-1, 3))
        tilts = np.arccos(np.minimum(normals[:, 2], 1.0))
        if (tilts > _TILTED).sum() < max(_FEWEST, _OFTEN * len(tilts)):
            return
        varies = np.median(np.linalg.norm(normals - np.median(normals, axis=0), axis=1)) > _TILTED / 2
        if levelled:
            cure = (
                "That is after levelling by the odometry's roll and pitch. Check the sensor's transform and stamps, "
                "and that the odometry's frame is level. If it cannot be, set level_by_odometry to false."
            )
        elif varies:
            cure = (
                "The tilt varies, so put the roll and pitch into the odometry, from an IMU, or into the mount on /tf."
            )
        else:
            cure = "The tilt is steady, so mend the roll and pitch in the sensor's transform."
        yield Finding(
            "sensor_tilts",
            f"The sensor of {self._name} tilts by up to {math.degrees(np.quantile(tilts, 0.9)):.0f}° against the floor "
            f"that it sees, so the band holds floor and misses walls. {cure}",
        )
