"""Odometry whose heading drifts away from its own direction of travel, as a gyro's does from the wheels'.

On the map that looks like a turned laser. But a laser's angle is there from the start, and this one grows from zero.
"""

from __future__ import annotations

import cmath
import math

from mcl_localizer.pipeline.base.findings import Finding

CRABBING = Finding(
    "odometry_crabbing",
    "The odometry's heading drifts away from its own direction of travel, by an angle that grows from zero, while on "
    "the map the robot drives straight. The laser is not the cause. Check the gyro's bias, and that the odometry "
    "integrates the wheels' speed along the heading that it reports.",
)
_STRIDES = 6  # For one measure of the angle.
_STEADY = 0.9
_GRADUAL = _NOTABLE = math.radians(12)


class Crabbing:
    def __init__(self) -> None:
        self.has_grown = False
        self._last: list[float] | None = None
        self._sum, self._strides = 0j, 0
        self._angle: float | None = None  # The latest, if it came about gradually from zero.

    def add(self, odometry: list[float]) -> None:
        """Take the odometry's x, y and yaw, every few tenths of a metre."""
        last, self._last = self._last or odometry, odometry
        travel, turn = complex(odometry[0] - last[0], odometry[1] - last[1]), odometry[2] - last[2]
        if not 0.2 < abs(travel) < 1.0 or abs(turn := math.remainder(turn, math.tau)) > 0.3:
            return
        self._sum += cmath.rect(1.0, 2 * (cmath.phase(travel) - last[2] - turn / 2))  # Doubled, for reversing.
        self._strides += 1
        if self._strides == _STRIDES:
            angle, steady = cmath.phase(self._sum) / 2, abs(self._sum) > _STEADY * _STRIDES
            self._sum, self._strides = 0j, 0
            if steady:  # A robot that can drive sideways changes the angle in steps.
                self._angle = angle if abs(angle - (self._angle or 0.0)) < _GRADUAL else None
                self.has_grown |= abs(self._angle or 0.0) > _NOTABLE
