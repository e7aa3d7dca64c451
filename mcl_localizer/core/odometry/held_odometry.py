"""Wheel odometry that is updated less often than it is published. Between updates it is missing, not zero."""

from __future__ import annotations

import math

from mcl_localizer.core.base.thresholds import SAME_PLACE_DISTANCE
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import ZERO_STEP, Step

_MAX_HOLD_S = 2.5  # A longer pause between two updates is a halt. Chosen.
_HOLD_MARGIN = 1.3  # On the longest recent hold, since holds are uneven. Chosen.
_HOLD_DECAY = 0.9  # Of the longest hold, at each update. Chosen.
_MAX_UPDATE_S = 0.11  # Interpolation spreads one update over this long. Chosen: for odometry that is sent at 10 Hz.
_MIN_COARSE_HOLD_S = 0.15  # From this hold on, the odometry does not resolve a scan's sweep. Chosen.


class HeldOdometry:
    """Learns for how long the source holds its pose, and keeps account of the steps that bridged a hold."""

    def __init__(self) -> None:
        self.velocity = ZERO_STEP.move  # m/s and rad/s over the last hold.
        self.is_bridging = False
        self._hold_s = 0.0
        self._seconds_since_update = math.inf  # Since the first step of the last update.
        self._period_s = 0.0  # Between the last two updates, if both were isolated.
        self._update = ZERO_STEP.move  # The last update's move, so far.
        self._is_isolated = False  # The last update was brief, with zero steps before it.
        self._was_zero = False
        self._bridged = ZERO_STEP.move  # The moves that were used in place of held ones.
        self._withheld = ZERO_STEP  # What the source has reported meanwhile.
        self._seconds_bridged = 0.0

    @property
    def may_be_catching_up(self) -> bool:
        """Whether the last step was among the first after zero steps."""
        return self._is_isolated and self._seconds_since_update < _MAX_HOLD_S

    @property
    def is_coarse(self) -> bool:
        """Whether the source's steps say nothing of the motion from one scan to the next."""
        return self._is_isolated and self._hold_s > _MIN_COARSE_HOLD_S

    def update(self, step: Step, is_zero: bool, seconds: float, parked: bool) -> Step | None:
        """Return None during a hold. After one, return the reported step less the steps that bridged it."""
        if is_zero and not seconds:  # A second reading of the same moment shows no hold.
            return None if self.is_bridging else step
        if seconds > _MAX_HOLD_S:  # After a gap in the readings, the step holds many updates.
            self._was_zero = self._is_isolated = False
        if not is_zero:
            self._learn(step.move, seconds)
        self._seconds_since_update += seconds * (is_zero or not self._was_zero)
        was_zero, self._was_zero = self._was_zero, is_zero
        if is_zero:
            within_hold = self._seconds_bridged + seconds < _HOLD_MARGIN * self._hold_s
            # The first zero step after an update shows that it is whole.
            is_missing = within_hold and (was_zero if self.is_bridging else not parked)
            self.velocity = self.velocity if within_hold and not parked else ZERO_STEP.move
        else:
            # An update may be only partly in, unless it is already far beyond the bridge.
            excess = gaussian.step_size(step.move) - gaussian.step_size(self._bridged)
            is_missing = self._is_isolated and (self.is_bridging or self.is_coarse) and excess < SAME_PLACE_DISTANCE
        if not is_zero or (parked and not is_missing):  # A hold that has run out must not be followed by another.
            self._seconds_bridged = 0.0
        if is_missing:
            self.is_bridging = True
            self._seconds_bridged += seconds * is_zero
            self._withheld = self._withheld.then(step)
            return None
        if self.is_bridging:
            whole = self._withheld.then(step)
            step = Step(gaussian.between(self._bridged, whole.move), whole.noise)
            self.end_bridge()
        return step

    def end_bridge(self) -> None:
        self.is_bridging, self._bridged, self._withheld = False, ZERO_STEP.move, ZERO_STEP

    def _learn(self, move: Array, seconds: float) -> None:
        """Take a step that is not zero."""
        if self._was_zero:
            self._period_s = self._seconds_since_update + seconds if self.may_be_catching_up else 0.0
            self._hold_s = max(_HOLD_DECAY * self._hold_s, self._period_s)
            self._update, self._is_isolated, self._seconds_since_update = ZERO_STEP.move, True, 0.0
        self._is_isolated &= self._seconds_since_update < _MAX_UPDATE_S
        if not self._is_isolated:
            self._hold_s *= _HOLD_DECAY
        elif self._period_s:
            self._update = gaussian.compose(self._update, move)
            self.velocity = self._update / self._period_s

    def bridge(self, move: Array) -> None:
        """Note the step that was used in place of a held one."""
        self._bridged = gaussian.compose(self._bridged, move)
