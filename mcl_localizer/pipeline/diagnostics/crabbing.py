"""Detects crabbing: odometry whose heading drifts from its own direction of travel, as with a biased gyro.

On the map this resembles a yaw error in the laser's mount. But that error is constant, and this one grows from zero.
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
_STEPS_PER_ESTIMATE = 6  # Chosen.
_MIN_RESULTANT_LENGTH = 0.9  # Chosen: the mean resultant length of the steps' directions, where 1 is perfect agreement.
_MAX_ANGLE_CHANGE_RAD = math.radians(12)  # Chosen: between consecutive estimates, for a drift to be gradual.
_MIN_REPORTED_ANGLE_RAD = math.radians(12)  # Chosen.


class CrabbingCheck:
    def __init__(self) -> None:
        self.detected = False
        self._last: list[float] | None = None
        self._direction_sum = 0j
        self._steps = 0
        self._angle: float | None = None  # The latest crab angle in radians, if it grew gradually from zero.

    def add(self, odometry: list[float]) -> None:
        """Add an odometry pose (x, y, yaw). Call this every few tenths of a metre."""
        last = self._last or odometry
        self._last = odometry
        travel = complex(odometry[0] - last[0], odometry[1] - last[1])
        turn = odometry[2] - last[2]
        if not 0.2 < abs(travel) < 1.0 or abs(turn := math.remainder(turn, math.tau)) > 0.3:
            return
        # Doubling the angle makes driving backwards equivalent to driving forwards.
        self._direction_sum += cmath.rect(1.0, 2 * (cmath.phase(travel) - last[2] - turn / 2))
        self._steps += 1
        if self._steps == _STEPS_PER_ESTIMATE:
            angle = cmath.phase(self._direction_sum) / 2
            steady = abs(self._direction_sum) > _MIN_RESULTANT_LENGTH * _STEPS_PER_ESTIMATE
            self._direction_sum = 0j
            self._steps = 0
            if steady:  # An omnidirectional robot changes the angle abruptly, which is not drift.
                self._angle = angle if abs(angle - (self._angle or 0.0)) < _MAX_ANGLE_CHANGE_RAD else None
                self.detected |= abs(self._angle or 0.0) > _MIN_REPORTED_ANGLE_RAD
