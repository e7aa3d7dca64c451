"""The health record of one input, and of the clock that they are all judged by. Times are in nanoseconds."""

from __future__ import annotations

import math
from typing import NamedTuple

from mcl_localizer.messages.rigid import Transform
from mcl_localizer.pipeline.tf.transforms import duration_text

FRESH_SECONDS = 1.5  # For which evidence holds, and by which its stamp may differ from the clock. Chosen.
FRESH_NS = round(FRESH_SECONDS * 1e9)
_STALL_NS = 10**9  # Of messages while the clock stands. Chosen: a /clock of 1 Hz still passes.
_STALL_M = 1.0  # Of odometry while the clock stands. Chosen likewise, for 1 m/s.
_CLOCK_CURE = "Synchronize the computers' clocks, or set use_sim_time if a bag or a simulator is playing"


class InputStatus(NamedTuple):
    """What a record says at one moment."""

    name: str
    awaited: str  # Completes "waiting for ...". Empty if the input is well.
    age_s: float | None = None  # Of its newest evidence. None if it has given none, or has no stamps.


def is_on_time(stamp: int, now: int) -> bool:
    return abs(now - stamp) <= FRESH_NS


class InputHealth:
    """An input is well while its newest evidence is near the clock, by its stamp and by its arrival."""

    def __init__(self, name: str, subject: str) -> None:
        self.name = name
        self.subject = subject  # What is awaited from it, such as "a scan on /scan".
        self.stamp: int | None = None  # Of the newest evidence.
        self.heard: tuple[int, int] | None = None  # The stamp and the arrival of the last message, of any worth.
        self._arrival = 0  # Of the newest evidence.
        self._revoked = False
        self._fault = ""  # What was lacking in the last message, as in `InputStatus.awaited`.

    def note(self, stamp: int, arrival: int, fault: str = "") -> None:
        """Take a message. It is evidence if it is on time and has no fault."""
        self.heard, self._fault = (stamp, arrival), fault
        if not fault and is_on_time(stamp, arrival):
            is_newest = self.stamp is None or stamp > self.stamp or not self.is_well(arrival)
            self.stamp = stamp if is_newest else self.stamp
            self._arrival, self._revoked = arrival, False

    def revoke(self) -> None:
        """Let the evidence so far count no longer."""
        self._revoked = True

    def is_well(self, now: int) -> bool:
        if self.stamp is None or self._revoked:
            return False
        return is_on_time(self.stamp, now) and is_on_time(self._arrival, now)

    def status(self, now: int) -> InputStatus:
        age_s = None if self.stamp is None else (now - self.stamp) / 1e9
        return InputStatus(self.name, "" if self.is_well(now) else self._awaited(now), age_s)

    def _awaited(self, now: int) -> str:
        if self.heard is None:
            return self.subject
        stamp, arrival = self.heard
        if is_on_time(arrival, now):
            if self._fault:
                return self._fault
            if not is_on_time(stamp, arrival):
                offset = f"{duration_text(abs(stamp - arrival))} {'ahead of' if stamp > arrival else 'behind'}"
                return f"{self.subject}, whose stamps are {offset} the clock. {_CLOCK_CURE}"
            if self._revoked:
                return self.subject
        return f"{self.subject}, which has stopped. Check its publisher"


class ClockHealth:
    """A clock that stands while the messages or the robot go on has stalled. If they stand too, it is a pause."""

    def __init__(self) -> None:
        self.now: int | None = None  # None in a replay, which has no clock.
        # By input: its last stamp, and how far its stamps have run since the clock came to stand.
        self._progress: dict[str, tuple[int, int]] = {}
        self._odometry: Transform | None = None  # The first since the clock came to stand.
        self.has_stalled = False

    def advance(self, now: int) -> bool:
        """Take the time, and say whether it has changed."""
        if has_changed := now != self.now:
            self.now, self._odometry, self.has_stalled = now, None, False
            self._progress.clear()
        return has_changed

    def note_stamp(self, name: str, stamp: int) -> None:
        """Take the stamp of an input's message, as it comes. One stray stamp is no progress, nor is a usual delay."""
        if self.now is None or 0 <= self.now - stamp <= FRESH_NS:
            return
        last, progress = self._progress.get(name, (stamp, 0))
        progress += stamp - last if 0 < stamp - last < FRESH_NS else 0
        self._progress[name] = stamp, progress
        self.has_stalled |= progress > _STALL_NS

    def note_odometry(self, pose: Transform | None) -> None:
        """Take the newest odometry. A driver that stamps by the standing clock shows a stall in no other way."""
        self._odometry = self._odometry or pose
        if pose is not None and self._odometry is not None:
            self.has_stalled |= math.dist(pose.translation, self._odometry.translation) > _STALL_M

    def status(self, now: int) -> InputStatus:
        if now == 0:
            return InputStatus("clock", "the clock: use_sim_time is true, but no time has come on /clock")
        if self.has_stalled and now == self.now:
            return InputStatus("clock", "the clock, which stands while the robot's messages go on. Check /clock")
        return InputStatus("clock", "")
