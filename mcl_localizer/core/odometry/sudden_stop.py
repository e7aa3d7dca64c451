"""Where the robot would be if only its wheel odometry had stopped, as when a driver hangs at speed."""

from __future__ import annotations

import math

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import ZERO_STEP

_MAX_EXTRAPOLATION_S = 1.2  # For which a robot keeps its velocity well enough. Chosen.
_MIN_EXTRAPOLATION = 0.12  # Metres or radians. Measured: at a true stop, scan odometry may still catch up by 0.05.


class SuddenStop:
    def __init__(self) -> None:
        self.last_move = ZERO_STEP.move  # The last step that was extrapolated.
        self._velocity = ZERO_STEP.move  # m/s and rad/s, when the wheels stopped.
        self._pose = ZERO_STEP.move  # To which that has led since.
        self._seconds = math.inf  # Since they stopped.

    def reset(self, is_driving: bool) -> None:
        """Take a step in which the wheels did not stand. Only if the robot `is_driving` can a stop be sudden."""
        self._seconds = 0.0 if is_driving else math.inf

    def extrapolate(self, pose: Array, velocity: Array, seconds: float) -> Array | None:
        """Take a step in which they stood. Return the move from `pose` at constant velocity, if they just stopped."""
        if not self._seconds:
            self._pose, self._velocity = pose, velocity.copy()
        self._seconds += seconds
        if self._seconds > _MAX_EXTRAPOLATION_S:
            return None
        if seconds:  # Sensors may share a stamp.
            self.last_move = self._velocity * seconds
            self._pose = gaussian.compose(self._pose, self.last_move)
        is_clear = gaussian.step_size(self._velocity) * self._seconds > _MIN_EXTRAPOLATION
        return gaussian.between(pose, self._pose) if is_clear else None
