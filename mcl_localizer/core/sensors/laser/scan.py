"""One laser scan, as the sensor models take it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from mcl_localizer.core.base.lazy import lazy
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.sensors.laser.surfaces import describe
from mcl_localizer.core.sensors.laser.surfels import surfels_of
from mcl_localizer.kernels.jit import kernel

_BEAMS = 96
_LEVEL = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])
_STILL = np.zeros(3)
_CELL, _SEEN = 0.25, 3  # A panorama keeps what was seen this often in a cell of this many metres.


@dataclass(frozen=True)
class Scan:
    """Beam ends as (n, 2) `points` in the robot's frame, in the order of the sweep, seen from `origin`.

    `misses` holds the unit directions of beams that met nothing within `max_range`.
    """

    points: Array
    origin: tuple[float, float] = (0.0, 0.0)
    max_range: float = 100.0
    misses: Array = field(default_factory=lambda: np.empty((0, 2)))
    reach: float = field(init=False, repr=False)  # The longest range.

    def __post_init__(self) -> None:
        x, y = self.origin
        object.__setattr__(self, "reach", _farthest(np.ascontiguousarray(self.points, dtype=float), float(x), float(y)))

    @lazy
    def surfels(self) -> Array:
        """Private: rows of x, y and normal, spread evenly along the surfaces seen."""
        return surfels_of(np.ascontiguousarray(self.points, dtype=float), float(self.origin[0]), float(self.origin[1]))

    @lazy
    def features(self) -> Array:
        """Private: the surfels, and then beams spread by angle. Far walls need the former, near detail the latter."""
        return describe(np.ascontiguousarray(self.points, dtype=float), _BEAMS, self.surfels)

    @classmethod
    def from_ranges(
        cls,
        ranges: PoseLike,
        angle_min: float,
        angle_increment: float,
        min_range: float = 0.0,
        max_range: float = 100.0,
        mount: Array = _LEVEL,
        sweep: PoseLike = _STILL,
    ) -> Scan:
        """Keep the valid readings.

        `mount` is the 2 x 3 matrix from the laser's (x, y, 1) to the robot's (x, y). `sweep` is the robot's step
        between the first beam and the last, which is taken out.
        """
        ranges, mount = np.array(ranges, dtype=np.float32), np.ascontiguousarray(mount, dtype=float)
        layout = float(angle_min), float(angle_increment), float(min_range), float(max_range)
        points, misses = np.empty((len(ranges), 2)), np.empty((len(ranges), 2))
        hit, missed = _project(ranges, layout, mount, np.ascontiguousarray(sweep, dtype=float), points, misses)
        return cls(points[:hit], (mount.item(2), mount.item(5)), layout[3], misses[:missed])


def moved(scan: Scan, pose: Array) -> Scan:
    """Return a scan that was made at `pose`, in the frame that the pose is in."""
    (x, y), turn = se2.transform(pose, np.array([scan.origin]))[0].tolist(), (0.0, 0.0, pose[2])
    return Scan(se2.transform(pose, scan.points), (x, y), scan.max_range, se2.transform(turn, scan.misses))


def panorama(scan: Scan, earlier: list[tuple[Array, Scan]]) -> Scan:
    """Return a scan with what stayed put in earlier ones, made at these poses. A short laser's alone fits anywhere."""
    if len(earlier) < _SEEN:
        return scan
    parts = [scan.surfels]
    for pose, (x, y, nx, ny, corner) in ((pose, other.surfels) for pose, other in earlier):
        points, normals = se2.transform(pose, np.c_[x, y]), se2.transform((0.0, 0.0, pose[2]), np.c_[nx, ny])
        parts.append(np.vstack([points.T, normals.T, corner]))
    surfels = np.concatenate(parts, axis=1)
    cells = np.floor(surfels[0] / _CELL) * 2**16 + np.floor(surfels[1] / _CELL)
    _, first, counts = np.unique(cells, return_index=True, return_counts=True)
    surfels = surfels[:, np.sort(first[(counts >= _SEEN) | (first < scan.surfels.shape[1])])]
    whole = Scan(np.ascontiguousarray(surfels[:2].T, float), scan.origin, scan.max_range)
    vars(whole)["surfels"] = np.ascontiguousarray(surfels, np.float32)  # Its points are in no order to find them by.
    return whole


def spread_over(rows: Array, limit: int) -> Array:
    """Return at most `limit` of the rows, evenly spaced."""
    rows = np.ascontiguousarray(rows, dtype=float)
    return rows if len(rows) <= limit else _spread_over(rows, limit)


@kernel
def _farthest(points: Array, x: float, y: float) -> float:
    farthest = 0.0
    for i in range(len(points)):
        farthest = max(farthest, (points[i, 0] - x) ** 2 + (points[i, 1] - y) ** 2)
    return math.sqrt(farthest)


@kernel
def _spread_over(rows: Array, limit: int) -> Array:
    chosen = np.empty((limit, rows.shape[1]))
    for i in range(limit):
        for j in range(rows.shape[1]):
            chosen[i, j] = rows[(2 * i + 1) * len(rows) // (2 * limit), j]
    return chosen


@kernel
def _project(
    ranges: Array, layout: tuple[float, ...], mount: Array, sweep: Array, points: Array, misses: Array
) -> tuple[int, int]:
    """Fill the first rows of the points and of the misses. Return how many."""
    angle_min, increment, shortest, longest = layout
    longest, hit, missed = float(np.float32(longest)), 0, 0
    per_beam = 1 / max(len(ranges) - 1, 1)
    # Bearing and heading advance by fixed angles, so each is a running product of unit complex numbers.
    bearing, next_beam = (
        complex(math.cos(angle_min), math.sin(angle_min)),
        complex(math.cos(increment), math.sin(increment)),
    )
    heading, next_heading = complex(1, 0), complex(math.cos(sweep[2] * per_beam), math.sin(sweep[2] * per_beam))
    for i in range(len(ranges)):
        direction = complex(
            mount[0, 0] * bearing.real + mount[0, 1] * bearing.imag,
            mount[1, 0] * bearing.real + mount[1, 1] * bearing.imag,
        )
        if ranges[i] >= longest:
            ray = direction * heading * (1 / max(abs(direction), 1e-9))
            misses[missed, 0], misses[missed, 1] = ray.real, ray.imag
            missed += 1
        elif ranges[i] > shortest and ranges[i] > 0:
            end = (direction * float(ranges[i]) + complex(mount[0, 2], mount[1, 2])) * heading
            points[hit, 0], points[hit, 1] = end.real + sweep[0] * i * per_beam, end.imag + sweep[1] * i * per_beam
            hit += 1
        bearing, heading = bearing * next_beam, heading * next_heading
    return hit, missed
