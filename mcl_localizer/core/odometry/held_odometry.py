"""Wheel odometry that is updated less often than it is published. Between updates it is missing, not zero."""

from __future__ import annotations

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import ZERO_STEP

_MAX_HOLD_S = 2.5  # A longer pause between two updates is a halt. Chosen.
_HOLD_MARGIN = 1.3  # On the longest recent hold, since holds are uneven. Chosen.
_HOLD_DECAY = 0.9  # Of the longest hold, at each update. Chosen.


class HeldOdometry:
    """Learns for how long the source holds its pose, and keeps account of the steps that bridged a hold."""

    def __init__(self) -> None:
        self.velocity = ZERO_STEP.move  # m/s and rad/s over the last hold.
        self.is_bridging = False
        self._hold_s = 0.0
        self._seconds_unchanged = 0.0
        self._update_was_isolated = False  # The last update came after a hold.
        self._bridged = ZERO_STEP.move
        self._seconds_bridged = 0.0

    def update(self, move: Array, is_zero: bool, seconds: float, parked: bool) -> Array | None:
        """Return None during a hold. After one, return the reported move less the steps that bridged it."""
        held_s = self._seconds_unchanged
        self._seconds_unchanged = held_s + seconds if is_zero else 0.0
        if is_zero:
            within_hold = self._seconds_bridged + seconds < _HOLD_MARGIN * self._hold_s
            if within_hold and (self.is_bridging or not parked):
                self.is_bridging = True
                self._seconds_bridged += seconds
                return None
            self.velocity = ZERO_STEP.move
        else:
            self._hold_s *= _HOLD_DECAY
            if self._update_was_isolated and 0 < held_s < _MAX_HOLD_S:
                self._hold_s = max(self._hold_s, held_s + seconds)
                self.velocity = move / (held_s + seconds)
            self._update_was_isolated = held_s > 0
        if parked or not is_zero:  # Otherwise the hold has run out, and another must not follow at once.
            self._seconds_bridged = 0.0
        if self.is_bridging:
            move = gaussian.between(self._bridged, move)
            self.is_bridging, self._bridged = False, ZERO_STEP.move
        return move

    def bridge(self, move: Array) -> None:
        """Note the step that was used in place of a held one."""
        self._bridged = gaussian.compose(self._bridged, move)
