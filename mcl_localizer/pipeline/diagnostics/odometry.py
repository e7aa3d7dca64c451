"""The odometry by itself, and against the path that the map gave."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator

from mcl_localizer.core.base.state import State
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.diagnostics.crabbing import CRABBING, Crabbing

_STRIDE = 0.3  # Metres between samples.
_TURNED = math.cos(0.3 / 2)  # Two quaternions' product at 0.3 rad.
_SPUN = math.cos(1.0 / 2)
_FEWEST_STEPS = 8


class Odometry:
    def __init__(self) -> None:
        self._last: tuple[int, Transform] | None = None
        self._sampled: Transform | None = None
        self._tracked: tuple[list[float], list[float]] | None = None  # Odometry and pose at the last sample.
        self._scans = self._strides = self._turns = self._jumps = 0
        self._largest_jump = 0.0
        self._steps = self._reversed = self._turn_steps = self._turns_reversed = 0
        self._directions = 0j  # The sum of the path's directions of travel, relative to the odometry's.
        self._crabbing = Crabbing()
        self._claimed = self._driven = self._claimed_turn = self._turned = 0.0

    @property
    def roamed(self) -> bool:
        return self._strides >= 8 and self._turns >= 3

    def add(self, stamp: int, odometry: Transform, result: Result) -> bool:
        """Say whether the robot has come to a new place."""
        self._scans += 1
        if result.odometry is None:  # With a map the tracker looks for jumps, and it can ask the scan.
            self._look_for_jump(stamp, odometry)
        elif result.state is not State.TRACKING:
            self._tracked = None
        if self._sampled is not None:
            metres, likeness = _difference(self._sampled, odometry)
            if metres < _STRIDE and likeness > _TURNED:
                return False
            self._strides += metres >= _STRIDE
            self._turns += likeness <= _TURNED
        if result.odometry is not None:
            self._crabbing.add(result.odometry.tolist())
        self._sampled, before, self._tracked = odometry, self._tracked, None
        if result.state is State.TRACKING and result.fit > 0.5 and result.odometry is not None:
            assert result.pose is not None
            self._tracked = result.odometry.tolist(), result.pose.tolist()
            if before is not None:
                self._compare(*_step(before[0], self._tracked[0]), *_step(before[1], self._tracked[1]))
        return True

    def _look_for_jump(self, stamp: int, odometry: Transform) -> None:
        if self._last is not None:
            seconds, (metres, likeness) = abs(stamp - self._last[0]) / 1e9, _difference(self._last[1], odometry)
            if metres > 0.5 + 3 * seconds or (likeness < _SPUN and seconds < 0.25):
                self._jumps, self._largest_jump = self._jumps + 1, max(self._largest_jump, metres)
        self._last = stamp, odometry

    def _compare(self, claimed: complex, claimed_turn: float, driven: complex, turned: float) -> None:
        if max(abs(claimed), abs(driven)) > 1.0:  # One of them jumped.
            return
        if abs(claimed) > 0.2 and abs(driven) > 0.05:
            direction = cmath.rect(1.0, cmath.phase(driven / claimed))
            self._steps, self._directions = self._steps + 1, self._directions + direction
            self._reversed += direction.real < -0.7
            self._claimed, self._driven = self._claimed + abs(claimed), self._driven + abs(driven)
        if abs(claimed_turn) + abs(turned) > 0.4:
            self._turn_steps += 1
            self._turns_reversed += turned * claimed_turn < -0.02
            self._claimed_turn, self._turned = self._claimed_turn + abs(claimed_turn), self._turned + abs(turned)

    def findings(self, trust_path: bool) -> Iterator[Finding]:
        if self._jumps:
            yield Finding(
                "odometry_jump",
                f"The odometry jumped {self._jumps} time(s), by up to {self._largest_jump:.2f} m. Check whether its "
                "source restarted, and that only one node publishes it.",
            )
        if self._scans >= 50 and not self._strides + self._turns:
            message = "By its odometry the robot has not moved. If it did, check the wheel encoders and their driver."
            yield Finding("odometry_still", message, "info")
        if trust_path:
            yield from self._directions_findings()
            yield from self._scale_findings()

    def _directions_findings(self) -> Iterator[Finding]:
        angle = math.degrees(cmath.phase(self._directions))
        steady = self._steps >= _FEWEST_STEPS and abs(self._directions) > 0.8 * self._steps
        if self._crabbing.has_grown and self._steps >= _FEWEST_STEPS and abs(angle) > 4:
            yield CRABBING
        elif steady and abs(angle) > 8:
            yield Finding(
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

    def _scale_findings(self) -> Iterator[Finding]:
        for code, what, steps, claimed, true, cause in (
            (
                "odometry_scale",
                "distances",
                self._steps,
                self._claimed,
                self._driven,
                "radius and the map's resolution",
            ),
            ("odometry_turn_scale", "turns", self._turn_steps, self._claimed_turn, self._turned, "separation"),
        ):
            if steps >= 2 * _FEWEST_STEPS and true > 0 and abs(claimed / true - 1) > 0.15:
                yield Finding(
                    code,
                    f"The odometry's {what} are {claimed / true:.2f} times those on the map. Check the wheel {cause}.",
                )


def _difference(first: Transform, second: Transform) -> tuple[float, float]:
    """Return the distance, and the cosine of half the angle."""
    ((x0, y0, _), (a0, b0, c0, d0)), ((x1, y1, _), (a1, b1, c1, d1)) = first, second
    return math.hypot(x1 - x0, y1 - y0), abs(a0 * a1 + b0 * b1 + c0 * c1 + d0 * d1)


def _step(start: list[float], end: list[float]) -> tuple[complex, float]:
    """Return the travel in the start's frame, and the turn."""
    travel = complex(end[0] - start[0], end[1] - start[1]) * cmath.rect(1.0, -start[2])
    return travel, math.remainder(end[2] - start[2], math.tau)
