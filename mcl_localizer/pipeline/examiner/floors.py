"""Whether the floor is level in a sensor's levelled clouds. If not, some tilt is missing from the transforms."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.pipeline.adapters.ground import floor_of
from mcl_localizer.pipeline.findings import Finding

_TILTED = math.radians(4)
_OFTEN, _FEWEST = 0.25, 3  # The share and the count of the floors seen that must be tilted.


class Floors:
    def __init__(self, name: str) -> None:
        self._name = name
        self._normals: deque[Array] = deque(maxlen=100)

    def reset(self) -> None:
        self._normals.clear()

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
                "That is after levelling by the odometry's roll and pitch. Check the sensor's transform and stamps. "
                "If it is the odometry's roll and pitch that are wrong, set level_by_odometry to false."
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
