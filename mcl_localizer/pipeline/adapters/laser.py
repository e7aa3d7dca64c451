"""Converts a sensor_msgs/LaserScan to a de-skewed `Scan` in the base frame."""

from __future__ import annotations

import math
from functools import lru_cache, partial
from operator import attrgetter
from typing import Any

import numpy as np

from mcl_localizer.core.base.settings import MAX_BEAMS
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan, add_reflectors, moved
from mcl_localizer.core.sensors.laser.sightings import beams_with_echoes, bright_runs
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import frame_name
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.messages.rotations import quaternion_of
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.adapters.attitude import SweepAttitude, sweep_attitude
from mcl_localizer.pipeline.adapters.base import Adapter, MessageContext
from mcl_localizer.pipeline.adapters.ground import FloorLeveller
from mcl_localizer.pipeline.adapters.sweep import Deskew, Sweep, SweepSteps
from mcl_localizer.pipeline.adapters.timing import Timing
from mcl_localizer.pipeline.adapters.timing_learner import TimingLearner

_MAX_SWEEP_S = 0.5  # Chosen: drivers that declare more have the unit wrong.
# A reading just below range_max counts as no return. The margin is the smaller of these two.
_NO_RETURN_MARGIN_FRACTION = 0.03  # Chosen: of range_max.
_NO_RETURN_MARGIN_M = 0.15  # Chosen.
_DEFAULT_MAX_RANGE_M = 100.0  # Chosen: used if neither the scan nor laser_max_range gives a finite limit.
_LEVEL_TILT_COSINE = math.cos(math.radians(0.5))  # Chosen: a laser that tilts less is treated as level.
_FLOOR_MARGIN_FRACTION = 0.25  # Chosen: of the laser's height. An endpoint this near the floor is a floor return.
_MIN_LASER_HEIGHT_M = 0.05  # Chosen: no laser is mounted lower.
_MIN_FLOOR_BEAMS = 5  # Chosen: fewer low endpoints are outliers, and do not locate the floor.
_LAYOUT = attrgetter("angle_min", "angle_increment", "time_increment", "scan_time", "range_min", "range_max")


class ScanAdapter(Adapter):
    """For any sensor whose messages become a `Scan`."""

    model, mount_advice = "laser", ", or give laser_mount (laser_mounts for several lasers)"
    nothing = Scan(np.empty((0, 2)))

    def __init__(self) -> None:
        self.timing = TimingLearner()
        self.leveller = FloorLeveller()

    def mount(self, parameters: Parameters, frame: str = "") -> Transform | None:
        if not (given := parameters.mount_of(frame)):
            return None
        x, y, z, roll, pitch, yaw = given
        return Transform((x, y, z), quaternion_of(roll, pitch, yaw))

    def reset(self) -> None:
        self.timing.reset()
        self.leveller.reset()

    def is_empty(self, observation: Scan) -> bool:
        return not len(observation.points)

    def _timing(self, parameters: Parameters) -> Timing:
        if not parameters.deskew:
            return Timing(0.0, 0.0)
        return Timing(*parameters.laser_timing) if parameters.laser_timing else self.timing.timing

    def _attitude(self, message: Any, moment: MessageContext, timing: Timing) -> SweepAttitude:
        name = frame_name(message.header.frame_id)
        frame = None if moment.parameters.mount_of(name) else name
        return sweep_attitude(moment.frames, self.leveller, frame, moment.mount, moment.stamp, timing)

    def _scan(self, moment: MessageContext, timing: Timing, deskew: Deskew) -> Scan:
        """Return the scan de-skewed to the base frame at its stamp, and pass it to the timing learner."""
        parameters, project = moment.parameters, partial(_deskewed, moment, deskew)
        scan = project(moment.stamp, timing)
        # The timing is learnt against wheel odometry, so scan odometry cannot serve.
        if parameters.deskew and not parameters.laser_timing and not moment.frames.sweeps_by_scans:
            self.timing.add(moment.stamp, moment.odometry, moment.mount, moment.frames, project)
        return scan


class LaserAdapter(ScanAdapter):
    noun, cure = "scan", "Check the laser's driver"

    def __init__(self) -> None:
        super().__init__()
        self._layout: tuple[Any, ...] = ()  # Most drivers send the same one each time, so it is checked only once.
        self._limits = 0.0, 0.0

    def fingerprint(self, message: Any) -> int:
        return hash(np.asarray(message.ranges).tobytes())

    def read(self, message: Any, moment: MessageContext) -> Scan:
        parameters = moment.parameters
        if (layout := (len(message.ranges), _LAYOUT(message), parameters)) != self._layout:
            _check(message)
            revolution_fraction = abs(message.angle_increment) * len(message.ranges) / math.tau
            self.timing.declare(Timing(0.0, sweep_time(message) / 1e9), min(revolution_fraction, 1.0))
            self._layout = layout
            self._limits = range_limits(message.range_min, message.range_max, parameters)
        timing = self._timing(parameters)
        attitude = self._attitude(message, moment, timing)
        if attitude.motion is None and (projection := _projection_if_level(attitude.pose)) is not None:
            scan, sweep = self._scan(moment, timing, partial(_level_scan, message, projection, self._limits)), None
        else:
            sweep = _tilted_sweep(message, attitude, self._limits)
            scan = self._scan(moment, timing, sweep.scan)
        if parameters.reflector_min_intensity and len(message.intensities) == len(message.ranges):
            add_reflectors(scan, self._sightings(message, scan, sweep, parameters.reflector_min_intensity))
        return scan

    def _sightings(self, message: Any, scan: Scan, sweep: Sweep | None, min_intensity: float) -> Array:
        """Find the reflectors among the scan's own points, so that they are de-skewed and levelled with it."""
        if sweep is None:
            beams = beams_with_echoes(np.array(message.ranges, dtype=np.float32), *map(float, self._limits))
        else:
            beams = np.rint(sweep.fractions * (len(message.ranges) - 1)).astype(np.int64)
        is_bright = np.asarray(message.intensities, dtype=np.float32) >= np.float32(min_intensity)
        x, y = map(float, scan.origin)
        return bright_runs(
            np.ascontiguousarray(scan.points), beams, is_bright, x, y, abs(float(message.angle_increment))
        )


@lru_cache(maxsize=32)
def _projection_if_level(pose: Transform) -> Array | None:
    return (
        rigid.planar_projection(pose)
        if abs(rigid.rotate(pose.rotation, (0.0, 0.0, 1.0))[2]) > _LEVEL_TILT_COSINE
        else None
    )


def _deskewed(moment: MessageContext, deskew: Deskew, stamp: int, timing: Timing) -> Scan:
    """Return the scan de-skewed to the base frame at `stamp`, as far as the odometry allows."""
    frames = moment.frames
    if any(timing) and (start := moment.odometry if stamp == moment.stamp else frames.odometry(stamp)) is not None:
        first = frames.sweep(start, stamp, timing.first)
        last = frames.sweep(start, stamp, timing.last)
        if first is not None and last is not None:
            return deskew((first, last))
    return deskew(None)


def sweep_time(message: Any) -> int:
    """Return the nanoseconds from the first beam to the last, or 0 if the declared value is implausible."""
    seconds = float(message.time_increment) * (len(message.ranges) - 1)
    max_seconds = 1.5 * message.scan_time if 0.005 < message.scan_time < _MAX_SWEEP_S else _MAX_SWEEP_S
    return round(seconds * 1e9) if abs(seconds) <= max_seconds else 0


def range_limits(range_min: float, range_max: float, parameters: Parameters) -> tuple[float, float]:
    """Return the minimum and maximum range of a valid return, in metres."""
    # Noise is often added to max-range readings too, which would appear as a ring of obstacles around the robot.
    max_range = range_max - min(_NO_RETURN_MARGIN_FRACTION * range_max, _NO_RETURN_MARGIN_M)
    max_range = min(max_range, parameters.laser_max_range if parameters.laser_max_range > 0 else math.inf)
    min_range = max(parameters.laser_min_range, range_min if range_min < max_range else 0.0)
    return min_range, max_range if max_range < 1e6 else _DEFAULT_MAX_RANGE_M


def _check(message: Any) -> None:
    count, increment = len(message.ranges), message.angle_increment
    if not 0 < count <= MAX_BEAMS:
        raise LocalizerError(f"it has {count} ranges, where 1 to {MAX_BEAMS} are expected")
    if not (abs(message.angle_min) < 1e3 and abs(increment) < 1e3 and (increment != 0 or count == 1)):
        raise LocalizerError(f"its angle_min is {message.angle_min:g} and its angle_increment {increment:g}")
    if not message.range_max > 0:
        raise LocalizerError(f"its range_max is {message.range_max:g}")


def _level_scan(message: Any, projection: Array, limits: tuple[float, float], steps: SweepSteps | None) -> Scan:
    """Bearings come from angle_min and the signed increment alone: angle_max is often wrong."""
    readings = message.ranges, message.angle_min, message.angle_increment, *limits, projection
    if steps is None:
        return Scan.from_ranges(*readings)
    scan = Scan.from_ranges(*readings, gaussian.between(*steps))
    return moved(scan, steps[0]) if gaussian.step_size(steps[0]) else scan


def _tilted_sweep(message: Any, attitude: SweepAttitude, limits: tuple[float, float]) -> Sweep:
    """Level each beam, and drop those that may have ended on the floor."""
    min_range, max_range = limits
    ranges = np.asarray(message.ranges, dtype=np.float32)
    beams = np.flatnonzero(ranges > max(min_range, 0.0))
    bearings = message.angle_min + message.angle_increment * beams
    fractions = beams / max(len(ranges) - 1, 1)
    hit = ranges[beams] < np.float32(max_range)
    ranges = np.minimum(ranges[beams], max_range)
    ends = np.array([ranges * np.cos(bearings), ranges * np.sin(bearings), np.zeros(len(beams))], np.float32)
    ends = attitude.levelled(ends, fractions)
    drop = -ends[2]
    x, y, height = attitude.pose.translation
    # The base frame may lie above the floor. No beam ends below the floor, so the lowest endpoints locate it.
    deepest = np.sort(drop[hit])[-_MIN_FLOOR_BEAMS:][:1].sum()
    for depth in (height, deepest) if deepest > height else (height,):
        hit &= np.abs(drop - depth) > _FLOOR_MARGIN_FRACTION * depth if depth > _MIN_LASER_HEIGHT_M else True
    # A beam with no return indicates free space only if it stayed near the laser's height.
    clear = (ranges >= np.float32(max_range)) & (np.abs(drop) < _MIN_LASER_HEIGHT_M * 4)
    flat = (ends[0] + 1j * ends[1]).astype(complex)
    misses = flat[clear] / np.maximum(np.abs(flat[clear]), 1e-9)
    return Sweep(flat[hit] + complex(x, y), fractions[hit], (x, y), max_range, misses)
