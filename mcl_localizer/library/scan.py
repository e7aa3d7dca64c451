"""Laser scans, and how the localizer reads them."""

from __future__ import annotations

import math
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.sensors.laser import scan as core
from mcl_localizer.errors import LocalizerError
from mcl_localizer.library import checks, unit_checks
from mcl_localizer.messages import rigid
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.adapters.laser import LaserAdapter, range_limits

# Chosen: beyond any laser. Some drivers give infinity as their limit, or the largest float as a reading.
_MAX_RANGE_M = 1e6
# With an angle_increment of 0, all readings share one bearing. Many that disagree mean that the 0 is a mistake.
_MAX_SAME_BEARING_READINGS = 8  # Chosen.
_MAX_SAME_BEARING_SPREAD_M = 0.5  # Chosen.
# The latest scan that was made from each of the caller's point arrays, by the array's address.
_LATEST_SCAN_BY_BUFFER: WeakValueDictionary[int, Scan] = WeakValueDictionary()


class _RangeArguments(NamedTuple):
    """The arguments of `from_ranges`."""

    ranges: Array
    angle_min: float
    angle_increment: float
    min_range: float
    max_range: float
    mount: Array
    sweep: Array


class Scan(core.Scan):
    """One laser scan. Most are made with `Scan.from_ranges`.

    points: the (n, 2) ends of the beams that met something, in metres in the robot's frame, in the order of the sweep.
        Further columns, and rows that are not finite, are left out. If you refill the array, the scan follows it,
        until you make another scan of the same array: then it is as it was made.
    origin: the laser's (x, y) in that frame.
    max_range: how far the laser sees, in metres.
    misses: the (m, 2) unit directions of the beams that met nothing. Only the beam model uses them.
    """

    _readings: _RangeArguments | None = None
    _original_points: Array

    def __post_init__(self) -> None:
        if (origin := checks.floats("origin", self.origin, "the laser's x and y")).shape != (2,):
            raise checks.refusal("origin", self.origin, "the laser's x and y")
        given, fields = self.points, vars(self)
        fields.update(origin=tuple(checks.bounded("origin", origin).tolist()), max_range=_max_range(self.max_range))
        fields.update(misses=_finite_pairs("misses", self.misses), points=_finite_pairs("points", given))
        super().__post_init__()
        if isinstance(given, np.ndarray) and given.size:
            if (older := _LATEST_SCAN_BY_BUFFER.get(given.ctypes.data)) is not None:
                vars(older)["points"] = older._original_points
            fields.update(_original_points=self.points, points=given)
            _LATEST_SCAN_BY_BUFFER[given.ctypes.data] = self

    @classmethod
    def from_ranges(
        cls,
        ranges: PoseLike,
        angle_min: float,
        angle_increment: float,
        min_range: float = 0.0,
        max_range: float = 100.0,
        mount: PoseLike = (0.0, 0.0, 0.0),
        sweep: PoseLike = (0.0, 0.0, 0.0),
    ) -> Scan:
        """Return the scan of a laser's readings, given as in a sensor_msgs/LaserScan.

        ranges: metres. NaN, and readings up to `min_range`, are dropped. Those from `max_range` on met nothing.
        angle_min, angle_increment: the first beam's bearing and the step to the next, in radians, anticlockwise.
        mount: the laser's pose (x, y, yaw) on the robot. For a laser that is tilted or upside down, give the 2 x 3
            matrix that takes its (x, y, 1) to the robot's (x, y).
        sweep: the robot's step (forward, left, turn) from the first beam to the last, for de-skewing.
        """
        expected = "a list of metres, one for each beam"
        if (ranges := checks.floats("ranges", ranges, expected)).ndim != 1:
            raise checks.refusal("ranges", ranges, expected)
        angle_min = checks.number("angle_min", angle_min, "the first beam's bearing in radians")
        angle_increment = checks.number("angle_increment", angle_increment, "the radians from one beam to the next")
        min_range, max_range = checks.number("min_range", min_range, "metres", -math.inf), _max_range(max_range)
        if min_range >= max_range:
            raise LocalizerError(f"min_range is {min_range:g} and max_range {max_range:g}; give the shorter first")
        ranges = np.minimum(np.maximum(ranges, 0), _MAX_RANGE_M).astype(np.float32)
        if angle_increment == 0:
            valid = ranges[(ranges > min_range) & (ranges < max_range)]
            if len(valid) > _MAX_SAME_BEARING_READINGS and np.ptp(valid) > _MAX_SAME_BEARING_SPREAD_M:
                raise checks.refusal("angle_increment", 0, "the radians from one beam to the next")
        unit_checks.warn_if_degrees("A scan's angle_min", angle_min)
        unit_checks.warn_if_degrees(
            "A scan's angle_increment, summed over its beams,", angle_increment * max(len(ranges) - 1, 0)
        )
        readings = _RangeArguments(
            ranges, angle_min, angle_increment, min_range, max_range, _mount(mount), checks.step(sweep, "sweep")
        )
        scan = object.__new__(cls)  # To check the points again would take longer than to make them.
        vars(scan).update(vars(core.Scan.from_ranges(*readings)), _readings=readings)
        return scan


def checked_scan(value: object) -> core.Scan:
    """Return a scan as the kernels take it: of the points that it has now."""
    scan = checks.instance("the scan", value, core.Scan, "a Scan, such as Scan.from_ranges(ranges, angle_min, ...)")
    if isinstance(scan, Scan) and scan._readings is None:
        return core.Scan(_finite_pairs("points", scan.points), scan.origin, scan.max_range, scan.misses)
    return scan


def fingerprint_of(scan: core.Scan) -> int | None:
    """Return a hash of the ranges that a scan was made from. Its points also depend on `sweep`."""
    readings = vars(scan).get("_readings")
    return None if readings is None else hash(np.asarray(readings.ranges).tobytes())


def _finite_pairs(name: str, value: object) -> Array:
    rows = checks.pairs(name, value, "an (n, 2) array of x and y, or use Scan.from_ranges")
    return rows[(np.abs(rows) <= checks.MAX_MAGNITUDE).all(axis=1)]


def with_laser_parameters(scan: core.Scan, parameters: Parameters) -> core.Scan:
    """Return a scan of the localizer's own, with the laser's parameters applied."""
    readings = scan._readings if isinstance(scan, Scan) else None
    min_range, max_range = range_limits(readings.min_range if readings else 0.0, scan.max_range, parameters)
    if readings is not None:
        mount = LaserAdapter().mount(parameters)
        readings = readings._replace(
            min_range=min_range,
            max_range=max_range,
            mount=readings.mount if mount is None else rigid.planar_projection(mount),
        )
        return core.Scan.from_ranges(*readings)
    rays = checks.bounded("points", scan.points) - scan.origin
    ranges = np.hypot(rays[:, 0], rays[:, 1])
    near, far = ranges <= max(min_range, 0), ranges >= max_range
    misses = np.concatenate([scan.misses, rays[far] / ranges[far, np.newaxis]])
    return core.Scan(scan.points[~(near | far)], scan.origin, max_range, misses)


def _max_range(value: object) -> float:
    return min(checks.number("max_range", value, "how far the laser sees, in metres", 1e-6, math.inf), _MAX_RANGE_M)


def _mount(value: object) -> Array:
    expected = "the laser's (x, y, yaw) on the robot, or a 2 x 3 matrix"
    if (mount := checks.floats("mount", value, expected)).shape == (
        3,
    ):  # By a quaternion, to round as one from TF does.
        unit_checks.warn_if_degrees("The yaw of a scan's mount", checks.pose("mount", mount, expected)[2])
        return rigid.planar_projection(rigid.planar(mount))
    if mount.shape not in ((2, 3), (3, 3)):  # The third row of a homogeneous matrix says nothing.
        raise checks.refusal("mount", mount, expected)
    return checks.bounded("mount", mount)[:2].copy()
