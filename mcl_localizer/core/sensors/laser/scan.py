"""One laser scan, as the sensor models take it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mcl_localizer.core.base.lazy import lazy
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.sensors.laser.smoothing import smoothed
from mcl_localizer.core.sensors.laser.surfaces import matching_features
from mcl_localizer.core.sensors.laser.surfels import extract_surfels
from mcl_localizer.kernels.jit import kernel

_FEATURE_BEAMS = 96  # Chosen: the most beams, evenly spaced by angle, that matching uses besides the surfels.
_IDENTITY_MOUNT = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])
_NO_MOTION = np.zeros(3)
_PANORAMA_CELL_M = 0.25  # Chosen: merged scans keep one surfel in each cell of this size.
_PANORAMA_MIN_COUNT = 3  # Chosen: a cell with fewer surfels may have held a moving object.


@dataclass(frozen=True)
class Scan:
    """Beam endpoints as (n, 2) `points` in sweep order, and the laser's `origin`, in metres in the robot's frame.

    `misses` holds the unit directions of beams with no echo within `max_range`.
    """

    points: Array
    origin: tuple[float, float] = (0.0, 0.0)
    max_range: float = 100.0
    misses: Array = field(default_factory=lambda: np.empty((0, 2)))
    reach: float = field(init=False, repr=False)  # The longest measured range, in metres.
    reflectors = np.empty(
        (0, 2)
    )  # Private: (n, 2) sightings in the robot's frame, nearest first. See `add_reflectors`.

    def __post_init__(self) -> None:
        x, y = self.origin
        object.__setattr__(
            self, "reach", _longest_range(np.ascontiguousarray(self.points, dtype=float), float(x), float(y))
        )

    @lazy
    def _smoothed(self) -> Array:
        return smoothed(np.ascontiguousarray(self.points, dtype=float), float(self.origin[0]), float(self.origin[1]))

    @lazy
    def surfels(self) -> Array:
        """Private: points evenly spaced along the surfaces, as rows of x, y, normal x and y, and corner flag."""
        return extract_surfels(self._smoothed, float(self.origin[0]), float(self.origin[1]))

    @lazy
    def features(self) -> Array:
        """Private: the surfels, which favour far walls, then beams evenly spaced by angle, which favour near detail."""
        return matching_features(self._smoothed, _FEATURE_BEAMS, self.surfels)

    @classmethod
    def from_ranges(
        cls,
        ranges: PoseLike,
        angle_min: float,
        angle_increment: float,
        min_range: float = 0.0,
        max_range: float = 100.0,
        mount: Array = _IDENTITY_MOUNT,
        sweep: PoseLike = _NO_MOTION,
    ) -> Scan:
        """Make a scan of the valid readings, in metres and radians.

        `mount` is the 2 x 3 matrix from the laser's (x, y, 1) to the robot's (x, y). `sweep` is the robot's step
        between the first beam and the last, by which the scan is deskewed.
        """
        ranges, mount = np.array(ranges, dtype=np.float32), np.ascontiguousarray(mount, dtype=float)
        layout = float(angle_min), float(angle_increment), float(min_range), float(max_range)
        points, misses = np.empty((len(ranges), 2)), np.empty((len(ranges), 2))
        hit, missed = _project(ranges, layout, mount, np.ascontiguousarray(sweep, dtype=float), points, misses)
        return cls(points[:hit], (mount.item(2), mount.item(5)), layout[3], misses[:missed])


def add_reflectors(scan: Scan, sightings: Array) -> None:
    """Give a scan that was just made its sightings of reflectors."""
    vars(scan)["reflectors"] = sightings


def moved(scan: Scan, pose: Array) -> Scan:
    """Transform a scan that was taken at `pose` into the frame in which that pose is given."""
    (x, y), turn = se2.transform(pose, np.array([scan.origin]))[0].tolist(), (0.0, 0.0, pose[2])
    return Scan(se2.transform(pose, scan.points), (x, y), scan.max_range, se2.transform(turn, scan.misses))


def scaled(scan: Scan, factor: float) -> Scan:
    """Multiply a scan's ranges. Surfels that it has already are kept, so that two factors compare without noise."""
    shift = (1 - factor) * np.array(scan.origin)
    result = replace(scan, points=np.multiply(factor, scan.points) + shift, max_range=factor * scan.max_range)
    add_reflectors(result, factor * scan.reflectors + shift)
    if "surfels" in vars(scan):
        vars(result)["surfels"] = surfels = scan.surfels.copy()
        surfels[:2] = factor * surfels[:2] + shift[:, np.newaxis]
    return result


def panorama(scan: Scan, earlier: list[tuple[Array, Scan]]) -> Scan:
    """Merge the static surfaces of earlier scans into a scan. One short-range scan alone would fit in many places.

    `earlier` pairs each scan with its pose in the robot's current frame.
    """
    if len(earlier) < _PANORAMA_MIN_COUNT:
        return scan
    parts = [scan.surfels]
    for pose, (x, y, nx, ny, corner) in ((pose, other.surfels) for pose, other in earlier):
        points = se2.transform(pose, np.c_[x, y])
        normals = se2.transform((0.0, 0.0, pose[2]), np.c_[nx, ny])
        parts.append(np.vstack([points.T, normals.T, corner]))
    surfels = np.concatenate(parts, axis=1)
    cells = np.floor(surfels[0] / _PANORAMA_CELL_M) * 2**16 + np.floor(surfels[1] / _PANORAMA_CELL_M)
    _, first, counts = np.unique(cells, return_index=True, return_counts=True)
    surfels = surfels[:, np.sort(first[(counts >= _PANORAMA_MIN_COUNT) | (first < scan.surfels.shape[1])])]
    merged = Scan(np.ascontiguousarray(surfels[:2].T, float), scan.origin, scan.max_range)
    # Set the cached value: extracting surfels needs points in sweep order.
    vars(merged)["surfels"] = np.ascontiguousarray(surfels, np.float32)
    add_reflectors(merged, scan.reflectors)
    return merged


def subsample(rows: Array, limit: int) -> Array:
    """Return at most `limit` of the rows, evenly spaced."""
    rows = np.ascontiguousarray(rows, dtype=float)
    return rows if len(rows) <= limit else _subsample(rows, limit)


@kernel
def _longest_range(points: Array, x: float, y: float) -> float:
    farthest = 0.0
    for i in range(len(points)):
        farthest = max(farthest, (points[i, 0] - x) ** 2 + (points[i, 1] - y) ** 2)
    return math.sqrt(farthest)


@kernel
def _subsample(rows: Array, limit: int) -> Array:
    chosen = np.empty((limit, rows.shape[1]))
    for i in range(limit):
        for j in range(rows.shape[1]):
            chosen[i, j] = rows[(2 * i + 1) * len(rows) // (2 * limit), j]
    return chosen


@kernel
def _project(
    ranges: Array, layout: tuple[float, ...], mount: Array, sweep: Array, points: Array, misses: Array
) -> tuple[int, int]:
    """Fill the first rows of `points` and `misses`, in the robot's frame at the first beam. Return both counts."""
    angle_min, increment, min_range, max_range = layout
    max_range = float(np.float32(max_range))
    hit = 0
    missed = 0
    per_beam = 1 / max(len(ranges) - 1, 1)
    # Bearing and heading advance by fixed angles, so each is a running product of unit complex numbers.
    bearing = complex(math.cos(angle_min), math.sin(angle_min))
    next_beam = complex(math.cos(increment), math.sin(increment))
    heading = complex(1, 0)
    next_heading = complex(math.cos(sweep[2] * per_beam), math.sin(sweep[2] * per_beam))
    for i in range(len(ranges)):
        direction = complex(
            mount[0, 0] * bearing.real + mount[0, 1] * bearing.imag,
            mount[1, 0] * bearing.real + mount[1, 1] * bearing.imag,
        )
        if ranges[i] >= max_range:
            ray = direction * heading * (1 / max(abs(direction), 1e-9))
            misses[missed, 0], misses[missed, 1] = ray.real, ray.imag
            missed += 1
        elif ranges[i] > min_range and ranges[i] > 0:
            end = (direction * float(ranges[i]) + complex(mount[0, 2], mount[1, 2])) * heading
            points[hit, 0], points[hit, 1] = end.real + sweep[0] * i * per_beam, end.imag + sweep[1] * i * per_beam
            hit += 1
        bearing, heading = bearing * next_beam, heading * next_heading
    return hit, missed
