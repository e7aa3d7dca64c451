"""Observations that wait for their transforms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcl_localizer.messages.rigid import Transform
from mcl_localizer.pipeline.tf.transforms import Unavailable

_LENGTH = 100


class Placement(NamedTuple):
    """Where the robot and the sensor were at an observation's stamp."""

    odom_to_base: Transform | None  # None if the scans stand in for odometry.
    mount: Transform


@dataclass
class PendingObservation:
    source: tuple[str, str]  # Topic and frame.
    stamp: int
    message: Any
    adapter: Any = None
    since: int | None = None
    waited: int = 0
    error: Unavailable | None = None
    predates_pose: bool = False  # It came before the last initial pose, or wish for a search.

    def is_overtaken_by(self, placed: PendingObservation) -> bool:
        """Say whether to give up, now that one that came later has been placed and the pose moves on."""
        from_the_future = self.source == placed.source
        return from_the_future or (self.error is not None and not self.error.gap and self.stamp <= placed.stamp)


class Queue:
    def __init__(self) -> None:
        self._entries: list[PendingObservation] = []

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, waiting: PendingObservation) -> None:
        self._entries.append(waiting)

    def note_pose(self) -> None:
        for waiting in self._entries:
            waiting.predates_pose = True

    def overdue(self, nanoseconds: float) -> PendingObservation | None:
        """Return an entry that has waited this long for its transforms."""
        return next((each for each in self._entries if each.error and each.waited >= nanoseconds), None)

    def expire(self) -> None:
        for waiting in self._entries:
            waiting.since = -(2**63)

    def drain(
        self, locate: Callable[[PendingObservation, bool], Placement], now: int | None, patience: float, flush: bool
    ) -> Iterator[tuple[PendingObservation, Placement | None]]:
        """Yield each entry that `locate` can place, and with None each that it never will.

        `locate` is told whether this is the entry's last chance. With no clock, only the queue's length ends a wait.
        """
        entries, self._entries = self._entries, []
        blocked: dict[tuple[str, str], PendingObservation] = {}
        for position, waiting in enumerate(entries):
            waiting.since = now if waiting.since is None else waiting.since
            waiting.waited = 0 if now is None or waiting.since is None else abs(now - waiting.since)
            overdue = flush or waiting.waited > patience or len(entries) - position > _LENGTH
            ahead = blocked.get(waiting.source)
            if ahead is not None and ahead.stamp <= waiting.stamp and not overdue:
                waiting.error = ahead.error
                self._entries.append(waiting)
                continue
            try:
                placement = locate(waiting, overdue)
            except Unavailable as error:
                waiting.error = error
                if overdue or error.gap < 0:
                    yield waiting, None
                else:
                    blocked[waiting.source] = waiting
                    self._entries.append(waiting)
                continue
            if self._entries:
                blocked.pop(waiting.source, None)
                overtaken = [old for old in self._entries if old.is_overtaken_by(waiting)]
                self._entries = [old for old in self._entries if not old.is_overtaken_by(waiting)]
                yield from [(old, None) for old in overtaken]
            yield waiting, placement
