"""Detects odometry whose heading differs from its own direction of travel.

A biased gyro makes that angle grow from zero, and a compass makes it constant. On the map both resemble a yaw error in
the laser's mount, with which the odometry by itself drives straight.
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
_MIN_COURSE_RAD = math.radians(6)  # Chosen: a smaller course is straight ahead.


def heading_offset(course: float, laser_turn: float) -> Finding | None:
    """Blame the odometry's heading if it is the odometry, more than the laser, that denies driving forwards.

    `course` is the odometry's usual direction of travel in the base frame, and `laser_turn` the angle by which the
    laser would have to be turned to agree with it. Both are in radians.
    """
    if abs(course) < max(_MIN_COURSE_RAD, abs(math.remainder(course - laser_turn, math.tau)) / 2):
        return None
    degrees = abs(math.degrees(course))
    source = "its speed has the wrong sign" if degrees > 160 else "a compass or an IMU gives the heading"
    return Finding(
        "odometry_heading_offset",
        f"The odometry travels {degrees:.0f}° off its own heading, and the scans disagree with it. Either {source}, "
        f"or the robot did travel so and the laser is turned by {math.degrees(laser_turn):.0f}°. To tell, drive "
        "straight forward. If the odometry's position does not move along its heading, mend the odometry and leave "
        "the laser alone. If it does, mend the laser's transform.",
    )


class CrabbingCheck:
    def __init__(self) -> None:
        self.detected = False
        self._travel = 0j  # The sum of the steps, each in the base frame.
        self._last: list[float] | None = None
        self._direction_sum = 0j
        self._steps = 0
        self._angle: float | None = None  # The latest crab angle in radians, if it grew gradually from zero.

    @property
    def course(self) -> float:
        """The odometry's mean direction of travel in the base frame, in radians."""
        return cmath.phase(self._travel)

    def add(self, odometry: list[float]) -> None:
        """Add an odometry pose (x, y, yaw). Call this every few tenths of a metre."""
        last = self._last or odometry
        self._last = odometry
        travel = complex(odometry[0] - last[0], odometry[1] - last[1])
        turn = odometry[2] - last[2]
        if not 0.2 < abs(travel) < 1.0 or abs(turn := math.remainder(turn, math.tau)) > 0.3:
            return
        self._travel += travel * cmath.rect(1.0, -last[2] - turn / 2)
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
