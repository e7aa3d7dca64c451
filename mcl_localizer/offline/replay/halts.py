"""When the node's lock would have halted the robot. It polls the same `Safety` as the node does."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from mcl_localizer.core.base.state import State
from mcl_localizer.offline.bags.records import Elapsed
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.estimation.input_health import FRESH_NS, is_on_time
from mcl_localizer.pipeline.estimation.safety import Safety

_POLL_PERIOD_NS = 250_000_000  # Chosen: while the state stays. It bounds the cost.
_WAITING = "waiting for"
_MAX_CAUSES = 100  # Chosen: bounds memory, since some causes hold figures that keep changing.
_MIN_FINAL_HALT_S = 1.0  # Chosen: of a halt after the last observation. A recording's streams end a little apart.


class Halt(NamedTuple):
    time: float  # Seconds into the run.
    seconds: float
    cause: str  # A state other than tracking, or "waiting for" and an input.


class HaltLog:
    """Times that are given are on the node's clock, in nanoseconds. Those returned count from the first result."""

    def __init__(self, safety: Safety) -> None:
        self.released_at: float | None = None
        self._safety = safety
        self._elapsed = Elapsed()
        self._polled_at: int | None = None
        self._state = State.UNLOCALIZED
        self._observed_at = 0.0
        self._halts: list[Halt] = []
        self._halted_at: float | None = None
        self._causes: Counter[str] = Counter()  # Polls of the present halt.

    def advance(self, now: int) -> None:
        """Let the time pass until a record comes. In a gap of the recording, the inputs expire."""
        if (last := self._polled_at) is None or now < last - FRESH_NS:
            self._safety.reset_time()
            self._poll(now)
        elif now >= last + _POLL_PERIOD_NS:
            for time in range(last + _POLL_PERIOD_NS, min(now - _POLL_PERIOD_NS, last + 2 * FRESH_NS), _POLL_PERIOD_NS):
                self._poll(time)
            self._poll(now)

    def add(self, results: list[Result], now: int) -> None:
        """Take the results that a record led to."""
        first = next((result for result in results if not result.odometry_only), None)
        if first is not None and not self._elapsed.has_begun:
            self._elapsed.advance(first.stamp if is_on_time(first.stamp, now) else now)
        before, self._state = self._state, results[-1].state
        is_locked = self.released_at is None or self._halted_at is not None
        if is_locked or self._state is not before:
            self._poll(now)
        if first is not None:
            self._observed_at = self._elapsed.seconds

    def _poll(self, now: int) -> None:
        self._polled_at = now
        self._safety.advance(now)
        if not self._elapsed.has_begun:
            return
        self._elapsed.advance(now)
        seconds = self._elapsed.seconds
        if self._safety.is_safe(now):
            self.released_at = seconds if self.released_at is None else self.released_at
            if self._halted_at is not None:
                self._halts.append(self._halt_since(self._halted_at))
                self._halted_at = None
                self._causes.clear()
        elif self.released_at is not None:
            self._halted_at = seconds if self._halted_at is None else self._halted_at
            obstacle = self._safety.obstacle(now) if self._state is State.TRACKING else None
            cause = f"{_WAITING} {obstacle.awaited}" if obstacle else self._state.value
            if cause in self._causes or len(self._causes) < _MAX_CAUSES:
                self._causes[cause] += 1

    def _halt_since(self, seconds: float) -> Halt:
        """Inputs that depend on each other expire together, so the one that was awaited longest is named."""
        first = next(iter(self._causes))
        cause = self._causes.most_common(1)[0][0] if first.startswith(_WAITING) else first
        return Halt(seconds, self._elapsed.seconds - seconds, cause)

    def halts(self) -> tuple[Halt, ...]:
        """Return the times for which the lock was engaged after its first release."""
        if self._halted_at is None:
            return tuple(self._halts)
        last = self._halt_since(self._halted_at)
        counts = last.time < self._observed_at or last.seconds >= _MIN_FINAL_HALT_S
        return (*self._halts, last) if counts else tuple(self._halts)
