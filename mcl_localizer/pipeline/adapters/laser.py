"""From a LaserScan message to a `Scan` in the robot's frame."""

from __future__ import annotations

import math
from functools import lru_cache, partial
from operator import attrgetter
from typing import Any

import numpy as np

from mcl_localizer.core.base.settings import MAX_BEAMS
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan, moved
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import frame_name
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.messages.rotations import quaternion_of
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.adapters.attitude import Attitude, attitude_of
from mcl_localizer.pipeline.adapters.base import Adapter, Moment
from mcl_localizer.pipeline.adapters.ground import Ground
from mcl_localizer.pipeline.adapters.sweep import Steps, Sweep, View
from mcl_localizer.pipeline.adapters.timing import Timing, TimingLearner

_LONGEST_SWEEP = 0.5  # Seconds. Drivers that claim more have the unit wrong.
_NO_ECHO = 0.03, 0.15  # A share of range_max, and the most metres, under it that still mean no echo.
_NO_LIMIT = 100.0  # Metres, if neither scan nor parameter gives one.
_LEVEL = math.cos(math.radians(0.5))  # A laser that tilts less reaches no floor.
_FLOOR = 0.25  # A beam is taken to end on the floor if it drops to within this share of the floor's depth.
_SHALLOWEST = 0.05  # Metres. No laser is nearer to the floor.
_LAYOUT = attrgetter("angle_min", "angle_increment", "time_increment", "scan_time", "range_min", "range_max")
_STRAYS = 5  # Fewer beams than this make no floor.


class ScanAdapter(Adapter):
    """For any sensor whose messages become a `Scan`."""

    model, mount_cure = "laser", ", or give laser_mount"
    nothing = Scan(np.empty((0, 2)))

    def __init__(self) -> None:
        self.timing, self.ground = TimingLearner(), Ground()

    def mount(self, parameters: Parameters) -> Transform | None:
        if not parameters.laser_mount:
            return None
        x, y, z, roll, pitch, yaw = parameters.laser_mount
        return Transform((x, y, z), quaternion_of(roll, pitch, yaw))

    def reset(self) -> None:
        self.timing.reset()
        self.ground.reset()

    def is_empty(self, observation: Scan) -> bool:
        return not len(observation.points)

    def _timing(self, parameters: Parameters) -> Timing:
        if not parameters.deskew:
            return Timing(0.0, 0.0)
        return Timing(*parameters.laser_timing) if parameters.laser_timing else self.timing.timing

    def _attitude(self, message: Any, moment: Moment, timing: Timing) -> Attitude:
        frame = None if moment.parameters.laser_mount else frame_name(message.header.frame_id)
        return attitude_of(moment.frames, self.ground, frame, moment.mount, moment.stamp, timing)

    def _scan(self, moment: Moment, timing: Timing, view: View) -> Scan:
        """Return the scan as seen from where the robot was at the stamp, and learn from it."""
        parameters, project = moment.parameters, partial(_deskewed, moment, view)
        scan = project(moment.stamp, timing)
        # Learning compares the scans with the wheels.
        if parameters.deskew and not parameters.laser_timing and moment.frames.source != "laser":
            self.timing.add(moment.stamp, moment.odometry, moment.mount, moment.frames, project)
        return scan


class LaserAdapter(ScanAdapter):
    noun, cure = "scan", "Check the laser's driver"

    def __init__(self) -> None:
        super().__init__()
        self._layout: tuple[Any, ...] = ()  # Most drivers send the same one each time, so it is checked only once.
        self._limits = 0.0, 0.0

    def read(self, message: Any, moment: Moment) -> Scan:
        parameters = moment.parameters
        if (layout := (len(message.ranges), _LAYOUT(message), parameters)) != self._layout:
            _check(message)
            turn = abs(message.angle_increment) * len(message.ranges) / math.tau
            self.timing.declare(Timing(0.0, sweep_time(message) / 1e9), min(turn, 1.0))
            self._layout, self._limits = layout, range_limits(message.range_min, message.range_max, parameters)
        timing = self._timing(parameters)
        attitude = self._attitude(message, moment, timing)
        if attitude.motion is None and (plan := _plan_if_level(attitude.pose)) is not None:
            return self._scan(moment, timing, partial(_level_scan, message, plan, self._limits))
        return self._scan(moment, timing, _tilted_sweep(message, attitude, self._limits).scan)


@lru_cache(maxsize=32)
def _plan_if_level(pose: Transform) -> Array | None:
    return rigid.floor_plan(pose) if abs(rigid.rotate(pose.rotation, (0.0, 0.0, 1.0))[2]) > _LEVEL else None


def _deskewed(moment: Moment, view: View, stamp: int, timing: Timing) -> Scan:
    """Return the scan of this moment as seen from where the robot was at `stamp`."""
    frames = moment.frames
    if any(timing) and (start := moment.odometry if stamp == moment.stamp else frames.odometry(stamp)) is not None:
        first, last = frames.sweep(start, stamp, timing.first), frames.sweep(start, stamp, timing.last)
        if first is not None and last is not None:
            return view((first, last))
    return view(None)


def sweep_time(message: Any) -> int:
    """Return the nanoseconds from the first beam to the last, or 0 if the message does not credibly say."""
    seconds = float(message.time_increment) * (len(message.ranges) - 1)
    longest = 1.5 * message.scan_time if 0.005 < message.scan_time < _LONGEST_SWEEP else _LONGEST_SWEEP
    return round(seconds * 1e9) if abs(seconds) <= longest else 0


def range_limits(range_min: float, range_max: float, parameters: Parameters) -> tuple[float, float]:
    """Return the ranges between which a reading is of a surface."""
    # Noise is often added to beams that met nothing too, which would draw a ring around the robot.
    longest = range_max - min(_NO_ECHO[0] * range_max, _NO_ECHO[1])
    longest = min(longest, parameters.laser_max_range if parameters.laser_max_range > 0 else math.inf)
    shortest = max(parameters.laser_min_range, range_min if range_min < longest else 0.0)
    return shortest, longest if longest < 1e6 else _NO_LIMIT


def _check(message: Any) -> None:
    count, increment = len(message.ranges), message.angle_increment
    if not 0 < count <= MAX_BEAMS:
        raise LocalizerError(f"it has {count} ranges, where 1 to {MAX_BEAMS} are expected")
    if not (abs(message.angle_min) < 1e3 and abs(increment) < 1e3 and (increment != 0 or count == 1)):
        raise LocalizerError(f"its angle_min is {message.angle_min:g} and its angle_increment {increment:g}")
    if not message.range_max > 0:
        raise LocalizerError(f"its range_max is {message.range_max:g}")


def _level_scan(message: Any, plan: Array, limits: tuple[float, float], steps: Steps | None) -> Scan:
    """Bearings come from angle_min and the signed increment alone: angle_max is often wrong."""
    readings = message.ranges, message.angle_min, message.angle_increment, *limits, plan
    if steps is None:
        return Scan.from_ranges(*readings)
    scan = Scan.from_ranges(*readings, se2.between(*steps))
    return moved(scan, steps[0]) if steps[0].any() else scan


def _tilted_sweep(message: Any, attitude: Attitude, limits: tuple[float, float]) -> Sweep:
    """Level each beam, and drop those that may have ended on the floor."""
    shortest, longest = limits
    ranges = np.asarray(message.ranges, dtype=np.float32)
    beams = np.flatnonzero(ranges > max(shortest, 0.0))
    bearings, shares = message.angle_min + message.angle_increment * beams, beams / max(len(ranges) - 1, 1)
    hit, ranges = ranges[beams] < np.float32(longest), np.minimum(ranges[beams], longest)
    ends = np.array([ranges * np.cos(bearings), ranges * np.sin(bearings), np.zeros(len(beams))], np.float32)
    ends = attitude.levelled(ends, shares)
    drop, (x, y, height) = -ends[2], attitude.pose.translation
    # The base may ride above the floor. But then no beam ends below the floor, so the deepest show where it is.
    deepest = np.sort(drop[hit])[-_STRAYS:][:1].sum()
    for depth in (height, deepest) if deepest > height else (height,):
        hit &= np.abs(drop - depth) > _FLOOR * depth if depth > _SHALLOWEST else True
    # A beam that met nothing says that the way is clear only if it stayed near the height of the map.
    clear = (ranges >= np.float32(longest)) & (np.abs(drop) < _SHALLOWEST * 4)
    flat = (ends[0] + 1j * ends[1]).astype(complex)
    misses = flat[clear] / np.maximum(np.abs(flat[clear]), 1e-9)
    return Sweep(flat[hit] + complex(x, y), shares[hit], (x, y), longest, misses)
