"""Checks the odometry for jumps, and for errors of sign, direction and scale against the localized path."""

from __future__ import annotations

import cmath
import math
from collections import deque
from collections.abc import Collection, Iterator
from statistics import median

from mcl_localizer.core.base.state import State
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.diagnostics.crabbing import CRABBING, CrabbingCheck, heading_offset

_SAMPLE_DISTANCE_M = 0.3  # Chosen: travel between samples.
# Turns are compared as the dot product of two quaternions, which is the cosine of half the angle.
_SAMPLE_TURN_COSINE = math.cos(0.3 / 2)  # Chosen: a turn of 0.3 rad also triggers a sample.
_JUMP_TURN_COSINE = math.cos(1.0 / 2)  # Chosen: a sudden turn of 1 rad is a jump.
_MIN_STEPS = 8  # Chosen: compared steps needed for a finding.
_MAX_RATIOS = 500  # Chosen: bounds memory.
_MAX_SCALE_ERROR = 0.12  # Chosen: four times what a sound robot's odometry is off.
_MIN_AGREEING_SHARE = 0.75  # Chosen: of the ratios, that must be off by half of that, in one direction.
_SCALES = {
    "odometry_scale": ("distances", "the wheel radius"),
    "odometry_turn_scale": ("turns", "the wheel separation, or the gyro's scale"),
}


def scale_findings(code: str, ratios: Collection[float], reference: str) -> Iterator[Finding]:
    """Report odometry that is out of scale in most steps. A carry or a slip spoils only a few of the ratios."""
    if len(ratios) < _MIN_STEPS or abs((ratio := median(ratios)) - 1) < _MAX_SCALE_ERROR:
        return
    agreeing = sum((each - 1) * math.copysign(1, ratio - 1) > _MAX_SCALE_ERROR / 2 for each in ratios)
    if agreeing >= _MIN_AGREEING_SHARE * len(ratios):
        what, cause = _SCALES[code]
        yield Finding(code, f"The odometry's {what} are {ratio:.2f} times those {reference}. Check {cause}.")


class OdometryCheck:
    def __init__(self) -> None:
        self._last: tuple[int, Transform] | None = None
        self._sampled: Transform | None = None
        self._tracked: tuple[list[float], list[float]] | None = None  # Odometry and pose at the last sample.
        self._scans = 0
        self._distance_samples = 0
        self._turn_samples = 0
        self._jumps = 0
        self._largest_jump = 0.0
        self._steps = 0
        self._reversed = 0
        self._turn_steps = 0
        self._turns_reversed = 0
        self._directions = 0j  # Sum of unit vectors: the direction of travel on the map, relative to the odometry's.
        self._crabbing = CrabbingCheck()
        self._distance_ratios: deque[float] = deque(maxlen=_MAX_RATIOS)  # The odometry's step over that on the map.
        self._turn_ratios: deque[float] = deque(maxlen=_MAX_RATIOS)

    @property
    def has_explored(self) -> bool:
        return self._distance_samples >= 8 and self._turn_samples >= 3

    def add(self, stamp: int, odometry: Transform, result: Result) -> bool:
        """Add odom -> base at a scan. Return whether the robot has moved enough for a new sample."""
        self._scans += 1
        if result.odometry is None:  # With a map, the tracker detects jumps, and checks them against the scan.
            self._detect_jump(stamp, odometry)
        elif result.state is not State.TRACKING:
            self._tracked = None
        if self._sampled is not None:
            metres, half_angle_cosine = _difference(self._sampled, odometry)
            if metres < _SAMPLE_DISTANCE_M and half_angle_cosine > _SAMPLE_TURN_COSINE:
                return False
            self._distance_samples += metres >= _SAMPLE_DISTANCE_M
            self._turn_samples += half_angle_cosine <= _SAMPLE_TURN_COSINE
        if result.odometry is not None:
            self._crabbing.add(result.odometry.tolist())
        self._sampled = odometry
        before = self._tracked
        self._tracked = None
        if result.state is State.TRACKING and result.fit > 0.5 and result.odometry is not None:
            assert result.pose is not None
            self._tracked = result.odometry.tolist(), result.pose.tolist()
            if before is not None:
                self._compare(*_step(before[0], self._tracked[0]), *_step(before[1], self._tracked[1]))
        return True

    def _detect_jump(self, stamp: int, odometry: Transform) -> None:
        if self._last is not None:
            seconds = abs(stamp - self._last[0]) / 1e9
            metres, half_angle_cosine = _difference(self._last[1], odometry)
            if metres > 0.5 + 3 * seconds or (half_angle_cosine < _JUMP_TURN_COSINE and seconds < 0.25):
                self._jumps += 1
                self._largest_jump = max(self._largest_jump, metres)
        self._last = stamp, odometry

    def _compare(self, by_odometry: complex, odometry_turn: float, on_map: complex, map_turn: float) -> None:
        if max(abs(by_odometry), abs(on_map)) > 1.0:  # One of them jumped.
            return
        if abs(by_odometry) > 0.2 and abs(on_map) > 0.05:
            direction = cmath.rect(1.0, cmath.phase(on_map / by_odometry))
            self._steps += 1
            self._directions += direction
            self._reversed += direction.real < -0.7
            self._distance_ratios.append(abs(by_odometry / on_map))
        if abs(odometry_turn) + abs(map_turn) > 0.4:
            self._turn_steps += 1
            self._turns_reversed += map_turn * odometry_turn < -0.02
            self._turn_ratios.append(abs(odometry_turn) / max(abs(map_turn), 1e-3))

    def findings(self, path_is_reliable: bool) -> Iterator[Finding]:
        if self._jumps:
            yield Finding(
                "odometry_jump",
                f"The odometry jumped {self._jumps} time(s), by up to {self._largest_jump:.2f} m. Check whether its "
                "source restarted, and that only one node publishes it.",
            )
        if self._scans >= 50 and not self._distance_samples + self._turn_samples:
            message = "By its odometry the robot has not moved. If it did, check the wheel encoders and their driver."
            yield Finding("odometry_still", message, "info")
        if path_is_reliable:
            yield from self._direction_findings()
            for code, ratios in zip(_SCALES, (self._distance_ratios, self._turn_ratios), strict=True):
                if len(ratios) >= 2 * _MIN_STEPS:
                    reference = "on the map" + ", if its resolution is right" * (ratios is self._distance_ratios)
                    yield from scale_findings(code, ratios, reference)

    def _direction_findings(self) -> Iterator[Finding]:
        angle = math.degrees(cmath.phase(self._directions))
        steady = self._steps >= _MIN_STEPS and abs(self._directions) > 0.8 * self._steps
        if self._crabbing.detected and self._steps >= _MIN_STEPS and abs(angle) > 4:
            yield CRABBING
        elif steady and abs(angle) > 8:
            yield heading_offset(self._crabbing.course, -math.radians(angle)) or Finding(
                "mount_turned",
                f"On the map the robot travels {abs(angle):.0f}° off the direction that its odometry gives, so the "
                f"laser is turned, and the heading is wrong by as much. Add {-math.radians(angle):.2f} rad to its "
                "mount's yaw" + (", unless the odometry is reversed: then mend its sign." if abs(angle) > 160 else "."),
            )
        elif self._reversed >= max(3, 0.002 * self._steps):
            yield Finding(
                "odometry_reversed",
                f"The odometry is reversed in {self._reversed} of {self._steps} steps: the map shows the robot going "
                "the other way. Check that its driver keeps the sign of the speed when backing up.",
            )
        if self._turns_reversed >= max(3, 0.3 * self._turn_steps):
            yield Finding(
                "odometry_turns_reversed",
                f"The odometry's turns are reversed in {self._turns_reversed} of {self._turn_steps} steps. Check "
                "whether the wheels are swapped or the gyro is upside down; a left turn must raise the yaw.",
            )


def _difference(first: Transform, second: Transform) -> tuple[float, float]:
    """Return the distance, and the cosine of half the angle."""
    (x0, y0, _), (a0, b0, c0, d0) = first
    (x1, y1, _), (a1, b1, c1, d1) = second
    return math.hypot(x1 - x0, y1 - y0), abs(a0 * a1 + b0 * b1 + c0 * c1 + d0 * d1)


def _step(start: list[float], end: list[float]) -> tuple[complex, float]:
    """Return the travel in the start's frame, and the turn."""
    travel = complex(end[0] - start[0], end[1] - start[1]) * cmath.rect(1.0, -start[2])
    return travel, math.remainder(end[2] - start[2], math.tau)
