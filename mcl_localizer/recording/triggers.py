"""What makes the recorder save by itself."""

from __future__ import annotations

import math
from typing import NamedTuple

from mcl_localizer.core.base.events import Finding
from mcl_localizer.core.base.state import State
from mcl_localizer.pipeline.base.results import Result

_MOVED_M = 0.05  # Chosen: above the jitter of scan odometry on a parked robot.
_MOVED_RAD = 0.05  # Chosen: likewise.
_DRIVING_NS = 4 * 10**9  # Derived: the lock engages within 2 s of the last result, and a slow robot needs 2 s to move.


class Trigger(NamedTuple):
    reason: str  # lost, jump, lock or request. It becomes part of the file's name.
    text: str


REQUEST = Trigger("request", "A recording was requested.")


class Triggers:
    """Each method returns the trigger that its news amounts to, if any."""

    def __init__(self) -> None:
        self.state: State | None = None
        self.locked: bool | None = None
        self._last_place: list[float] | None = None  # The odometry's pose when the robot last counted as moved.
        self._moved_at: int | None = None

    def note_result(self, result: Result, now: int) -> Trigger | None:
        if result.odometry is not None:
            self._note_odometry(result.odometry.tolist(), now)
        before, self.state = self.state, result.state
        is_newly_lost = result.state is State.LOST and before is not State.LOST
        return Trigger("lost", "The state became lost.") if is_newly_lost else None

    def note_finding(self, finding: Finding) -> Trigger | None:
        return Trigger("jump", finding.message) if finding.code == "jump" else None

    def note_lock(self, locked: bool, now: int) -> Trigger | None:
        before, self.locked = self.locked, locked
        is_driving = self._moved_at is not None and abs(now - self._moved_at) < _DRIVING_NS
        engaged = locked and before is False
        return Trigger("lock", "The lock engaged while the robot was driving.") if engaged and is_driving else None

    def _note_odometry(self, pose: list[float], now: int) -> None:
        if (last := self._last_place) is None:
            self._last_place = pose
        elif math.dist(last[:2], pose[:2]) > _MOVED_M or abs(math.remainder(pose[2] - last[2], math.tau)) > _MOVED_RAD:
            self._last_place = pose
            self._moved_at = now
