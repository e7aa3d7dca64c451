"""Tilts that are missing from the transforms, as the floor shows them in clouds and in scans."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan, moved
from mcl_localizer.pipeline.adapters.ground import floor_of
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result

_TILTED = math.radians(4)
_OFTEN, _FEWEST = 0.25, 3  # The share and the count of the floors seen that must be tilted.
_VARIES = "The tilt varies, so put the roll and pitch into the odometry, from an IMU, or into the mount on /tf."
_PAIR_EVERY, _PAIR_APART = 13, 3  # Scans.
_CALM, _RARE = 10, 5  # After this many pairs without a line, only one in so many is looked at.
_LONG = 12  # Surfels in a line, which make nearly 2 m. People and doors are shorter.
_STRAIGHT_ON = 0.15  # Radians that the robot may turn between a pair. A wrong timing shifts walls in turns.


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
            cure = _VARIES
        else:
            cure = "The tilt is steady, so mend the roll and pitch in the sensor's transform."
        yield Finding(
            "sensor_tilts",
            f"The sensor of {self._name} tilts by {math.degrees(np.quantile(tilts, 0.9)):.0f}° or more against the "
            f"floor that it sees, so the band holds floor and misses walls. {cure}",
        )


class FloorLines:
    """A planar laser that dips draws a line on the floor. Unlike a wall, that line is seen through a moment later."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._scans = self._calm = 0
        self._earlier: tuple[Array, Scan] | None = None
        self._tilts: deque[float] = deque(maxlen=100)  # For each pair. 0 if no line vanished.

    def add(self, result: Result, height: float) -> None:
        """Take a result that has a scan, from a laser this far above the base."""
        assert result.odometry is not None
        phase, self._scans = self._scans % _PAIR_EVERY, self._scans + 1
        if self._calm > _CALM and self._scans // _PAIR_EVERY % _RARE:
            return
        if phase == 0:
            self._earlier = result.odometry, result.observation
        elif phase == _PAIR_APART and self._earlier is not None:
            step, earlier = se2.between(self._earlier[0], result.odometry), self._earlier[1]
            if abs(step[2]) < _STRAIGHT_ON and math.hypot(step[0], step[1]) < 1:
                distance = _vanished(earlier, moved(result.observation, step))
                self._calm = self._calm + 1 if distance == math.inf else 0
                self._tilts.append(math.atan2(max(height, 1e-3), distance))

    def findings(self) -> Iterator[Finding]:
        tilts = [tilt for tilt in self._tilts if tilt > 0]
        if len(tilts) >= max(_FEWEST, _OFTEN * len(self._tilts) / 2):
            degrees = math.degrees(np.quantile(tilts, 0.9))
            yield Finding(
                "sensor_tilts",
                f"The laser of {self._name} tilts{f' by about {degrees:.0f}°' * (degrees > 1)}: it sees long lines "
                f"that are gone a moment later, as echoes from the floor are. {_VARIES}",
            )


def _vanished(earlier: Scan, later: Scan) -> float:
    """Return the distance of a long line in one scan that a later one, in the same frame, sees through, or infinity."""
    x, y, nx, ny = earlier.surfels[:4]
    rays = np.concatenate([later.points - later.origin, later.misses * later.max_range]) @ (1, 1j)
    if len(x) < _LONG or len(rays) < _LONG:
        return math.inf
    targets, rays = x + 1j * y - complex(*later.origin), rays[np.argsort(np.angle(rays))]
    after = np.searchsorted(np.angle(rays), np.angle(targets)) % len(rays)
    beyond = np.minimum(np.abs(rays[after]), np.abs(rays[after - 1])) > 1.2 * np.abs(targets) + 0.3
    through = beyond & (np.abs(np.angle(rays[after] * rays[after - 1].conj())) < 0.05)
    if through.sum() < _LONG:
        return math.inf
    x, y, nx, ny = earlier.surfels[:4, through]
    offsets = (x - x[:, None]) * nx[:, None] + (y - y[:, None]) * ny[:, None]
    in_line = ((np.abs(offsets) < 0.1) & (nx * nx[:, None] + ny * ny[:, None] > 0.98)).sum(axis=1)
    if in_line[best := in_line.argmax()] < _LONG:
        return math.inf
    return float(abs((x[best] - earlier.origin[0]) * nx[best] + (y[best] - earlier.origin[1]) * ny[best]))
