"""Wheel odometry that is updated less often than it is published. Between updates it is missing, not zero."""

from __future__ import annotations

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import ZERO_STEP

_MAX_HOLD_S = 2.5  # A longer pause between two updates is a halt. Chosen.
_HOLD_MARGIN = 1.3  # On the longest recent hold, since holds are uneven. Chosen.
_HOLD_DECAY = 0.9  # Of the longest hold, at each update. Chosen.
_MAX_UPDATE_STEPS = 3  # Interpolation spreads one update over this many readings. Chosen: for odometry at 10 Hz.
_WHOLE_UPDATE_SHARE = 0.7  # Of the bridged move. Of a smaller update, more may follow. Chosen.


class HeldOdometry:
    """Learns for how long the source holds its pose, and keeps account of the steps that bridged a hold."""

    def __init__(self) -> None:
        self.velocity = ZERO_STEP.move  # m/s and rad/s over the last hold.
        self.is_bridging = False
        self._hold_s = 0.0
        self._seconds_since_update = 0.0  # Since the first step of the last update.
        self._period_s = 0.0  # Between the last two updates, if both were isolated.
        self._update = ZERO_STEP.move  # The last update's move, so far.
        self._update_steps = _MAX_UPDATE_STEPS + 1
        self._was_zero = False
        self._bridged = ZERO_STEP.move  # Less what has been reported of it.
        self._seconds_bridged = 0.0

    @property
    def may_be_catching_up(self) -> bool:
        """Whether the last step was among the first after zero steps."""
        return self._update_steps <= _MAX_UPDATE_STEPS and self._seconds_since_update < _MAX_HOLD_S

    def update(self, move: Array, is_zero: bool, seconds: float, parked: bool) -> Array | None:
        """Return None during a hold. After one, return the reported move less the steps that bridged it."""
        self._seconds_since_update += seconds
        if is_zero:
            within_hold = self._seconds_bridged + seconds < _HOLD_MARGIN * self._hold_s
            # After a partial update, a zero step shows that it was whole.
            if within_hold and (self._was_zero if self.is_bridging else not parked):
                self._was_zero = self.is_bridging = True
                self._seconds_bridged += seconds
                return None
            self.velocity = self.velocity if within_hold and not parked else ZERO_STEP.move
        else:
            self._learn(move)
        self._was_zero = is_zero
        if parked or not is_zero:  # Otherwise the hold has run out, and another must not follow at once.
            self._seconds_bridged = 0.0
        if not self.is_bridging:
            return move
        is_partial = gaussian.step_size(move) < _WHOLE_UPDATE_SHARE * gaussian.step_size(self._bridged)
        if is_partial and not is_zero and self._update_steps < _MAX_UPDATE_STEPS:
            self._bridged = gaussian.between(move, self._bridged)
            return None
        move = gaussian.between(self._bridged, move)
        self.is_bridging, self._bridged = False, ZERO_STEP.move
        return move

    def _learn(self, move: Array) -> None:
        """Take a step that is not zero. An update is isolated if it is brief, with zero steps before and after it."""
        if self._was_zero:
            self._period_s = self._seconds_since_update * self.may_be_catching_up
            self._hold_s = max(_HOLD_DECAY * self._hold_s, self._period_s)
            self._update, self._update_steps, self._seconds_since_update = ZERO_STEP.move, 0, 0.0
        self._update_steps += 1
        if self._update_steps > _MAX_UPDATE_STEPS:
            self._hold_s *= _HOLD_DECAY
        elif self._period_s:
            self._update = gaussian.compose(self._update, move)
            self.velocity = self._update / self._period_s

    def bridge(self, move: Array) -> None:
        """Note the step that was used in place of a held one."""
        self._bridged = gaussian.compose(self._bridged, move)
