"""Detects sensor tilt that TF does not describe, from floor returns in clouds and in planar scans."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan, moved
from mcl_localizer.pipeline.adapters.ground import floor_normal
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result

_MIN_TILT_RAD = math.radians(4)  # Chosen.
_MIN_TILTED_FRACTION = 0.25  # Chosen: of the samples, for a finding.
_MIN_TILTED_SAMPLES = 3  # Chosen.
_VARYING_TILT_ADVICE = (
    "The tilt varies, so put the roll and pitch into the odometry, from an IMU, or into the mount on /tf."
)
_PAIR_EVERY_SCANS = 13  # Chosen.
_PAIR_GAP_SCANS = 3  # Chosen: between the two scans of a pair.
_CLEAN_PAIRS_BEFORE_THINNING = 10  # Chosen: consecutive pairs without a floor line.
_THINNING_FACTOR = 5  # Chosen: after those, one pair in this many is checked.
_MIN_LINE_SURFELS = 12  # Chosen: nearly 2 m of surface elements, which is wider than people and doors.
_MAX_PAIR_TURN_RAD = 0.15  # Chosen: in a larger turn, a timing error would shift walls too.


class CloudTiltCheck:
    """Checks that the floor is horizontal in levelled clouds."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._normals: deque[Array] = deque(maxlen=100)

    def reset(self) -> None:
        self._normals.clear()

    def add(self, points: Array) -> None:
        """Add a cloud's levelled points: rows x, y and z relative to the sensor, in random order."""
        if (normal := floor_normal(points)) is not None:
            self._normals.append(normal)

    def findings(self, levelled: bool) -> Iterator[Finding]:
        """`levelled` is whether the odometry had a nonzero roll or pitch that was applied."""
        normals = np.reshape(self._normals, (-1, 3))
        tilts = np.arccos(np.minimum(normals[:, 2], 1.0))
        if (tilts > _MIN_TILT_RAD).sum() < max(_MIN_TILTED_SAMPLES, _MIN_TILTED_FRACTION * len(tilts)):
            return
        varies = np.median(np.linalg.norm(normals - np.median(normals, axis=0), axis=1)) > _MIN_TILT_RAD / 2
        if levelled:
            advice = (
                "That is after levelling by the odometry's roll and pitch. Check the sensor's transform and stamps. "
                "If it is the odometry's roll and pitch that are wrong, set level_by_odometry to false."
            )
        elif varies:
            advice = _VARYING_TILT_ADVICE
        else:
            advice = "The tilt is steady, so mend the roll and pitch in the sensor's transform."
        yield Finding(
            "sensor_tilts",
            f"The sensor of {self._name} tilts by {math.degrees(np.quantile(tilts, 0.9)):.0f}° or more against the "
            f"floor that it sees, so the band holds floor and misses walls. {advice}",
        )


class ScanTiltCheck:
    """A planar laser that pitches down sees the floor as a line. Unlike a wall, later beams pass through that line."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._scans = 0
        self._clean_pairs = 0
        self._earlier: tuple[Array, Scan] | None = None
        self._tilts: deque[float] = deque(maxlen=100)  # Radians, for each pair of scans. 0 if no line vanished.

    def add(self, result: Result, height: float) -> None:
        """Add a result that has a scan, from a laser `height` metres above the base."""
        assert result.odometry is not None
        phase = self._scans % _PAIR_EVERY_SCANS
        self._scans += 1
        if self._clean_pairs > _CLEAN_PAIRS_BEFORE_THINNING and self._scans // _PAIR_EVERY_SCANS % _THINNING_FACTOR:
            return
        if phase == 0:
            self._earlier = result.odometry, result.observation
        elif phase == _PAIR_GAP_SCANS and self._earlier is not None:
            step = se2.between(self._earlier[0], result.odometry)
            earlier = self._earlier[1]
            if abs(step[2]) < _MAX_PAIR_TURN_RAD and math.hypot(step[0], step[1]) < 1:
                distance = _vanished_line_distance(earlier, moved(result.observation, step))
                self._clean_pairs = self._clean_pairs + 1 if distance == math.inf else 0
                self._tilts.append(math.atan2(max(height, 1e-3), distance))

    def findings(self) -> Iterator[Finding]:
        tilts = [tilt for tilt in self._tilts if tilt > 0]
        if len(tilts) >= max(_MIN_TILTED_SAMPLES, _MIN_TILTED_FRACTION * len(self._tilts) / 2):
            degrees = math.degrees(np.quantile(tilts, 0.9))
            yield Finding(
                "sensor_tilts",
                f"The laser of {self._name} tilts{f' by about {degrees:.0f}°' * (degrees > 1)}: it sees long lines "
                f"that are gone a moment later, as echoes from the floor are. {_VARYING_TILT_ADVICE}",
            )


def _vanished_line_distance(earlier: Scan, later: Scan) -> float:
    """Return the distance to a long line in `earlier` that beams of `later` (same frame) pass through, or infinity."""
    x, y, nx, ny = earlier.surfels[:4]
    rays = np.concatenate([later.points - later.origin, later.misses * later.max_range]) @ (1, 1j)
    if len(x) < _MIN_LINE_SURFELS or len(rays) < _MIN_LINE_SURFELS:
        return math.inf
    targets = x + 1j * y - complex(*later.origin)
    rays = rays[np.argsort(np.angle(rays))]
    after = np.searchsorted(np.angle(rays), np.angle(targets)) % len(rays)
    beyond = np.minimum(np.abs(rays[after]), np.abs(rays[after - 1])) > 1.2 * np.abs(targets) + 0.3
    seen_through = beyond & (np.abs(np.angle(rays[after] * rays[after - 1].conj())) < 0.05)
    if seen_through.sum() < _MIN_LINE_SURFELS:
        return math.inf
    x, y, nx, ny = earlier.surfels[:4, seen_through]
    offsets = (x - x[:, None]) * nx[:, None] + (y - y[:, None]) * ny[:, None]
    in_line = ((np.abs(offsets) < 0.1) & (nx * nx[:, None] + ny * ny[:, None] > 0.98)).sum(axis=1)
    if in_line[best := in_line.argmax()] < _MIN_LINE_SURFELS:
        return math.inf
    return float(abs((x[best] - earlier.origin[0]) * nx[best] + (y[best] - earlier.origin[1]) * ny[best]))
