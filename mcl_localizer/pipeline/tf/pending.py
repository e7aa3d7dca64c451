"""Observations that wait for their transforms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcl_localizer.messages.rigid import Transform
from mcl_localizer.pipeline.tf.transforms import TransformUnavailable

_MAX_QUEUE_LENGTH = 100  # Chosen.


class ObservationTransforms(NamedTuple):
    """The transforms at an observation's stamp."""

    odom_to_base: Transform | None  # None when scan odometry is in use.
    mount: Transform  # The sensor's pose in the base frame.


@dataclass
class PendingObservation:
    source: tuple[str, str]  # Topic and frame.
    stamp: int  # Nanoseconds, as are all times here.
    message: Any
    adapter: Any = None
    arrival: int = 0  # On the caller's clock. 0 if it is not known.
    refusal: str = ""  # Why it must not reach the filter. It is queued only to keep the results in order.
    since: int | None = None  # When the wait began, on the caller's clock.
    waited: int = 0
    error: TransformUnavailable | None = None  # From the last failed look-up.
    predates_pose: bool = False  # It arrived before the latest initial pose or relocalization request.

    def is_superseded_by(self, resolved: PendingObservation) -> bool:
        """Return whether to drop this entry, now that the transforms of a later arrival have been found."""
        same_source = self.source == resolved.source  # Then this entry's stamp is out of order, in the future.
        return same_source or (self.error is not None and not self.error.gap and self.stamp <= resolved.stamp)


class Queue:
    def __init__(self) -> None:
        self._entries: list[PendingObservation] = []

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, pending: PendingObservation) -> None:
        self._entries.append(pending)

    def note_pose(self) -> None:
        """Mark all entries as older than a new initial pose or relocalization request."""
        for pending in self._entries:
            pending.predates_pose = True

    def overdue(self, nanoseconds: float) -> list[PendingObservation]:
        """Return the entries that have waited this long for their transforms."""
        return [each for each in self._entries if each.error and each.waited >= nanoseconds]

    def expire(self) -> None:
        """Make every entry time out at the next `drain`."""
        for pending in self._entries:
            pending.since = -(2**63)

    def drain(
        self,
        locate: Callable[[PendingObservation, bool], ObservationTransforms],
        now: int | None,
        patience: float,
        flush: bool,
    ) -> Iterator[tuple[PendingObservation, ObservationTransforms | None]]:
        """Yield each entry whose transforms `locate` finds, and with None each entry that is dropped.

        `locate` is told whether this is the entry's last attempt. `patience` is the timeout in nanoseconds. If `now` is
        None, only the queue's length ends a wait.
        """
        entries = self._entries
        self._entries = []
        blocked: dict[tuple[str, str], PendingObservation] = {}
        for position, pending in enumerate(entries):
            pending.since = now if pending.since is None else pending.since
            pending.waited = 0 if now is None or pending.since is None else abs(now - pending.since)
            overdue = flush or pending.waited > patience or len(entries) - position > _MAX_QUEUE_LENGTH
            ahead = blocked.get(pending.source)
            if ahead is not None and ahead.stamp <= pending.stamp and not overdue:
                pending.error = ahead.error
                self._entries.append(pending)
                continue
            if pending.refusal:
                yield pending, None
                continue
            try:
                placement = locate(pending, overdue)
            except TransformUnavailable as error:
                # A copy: the error's traceback holds this frame, and so would keep every message in a cycle.
                pending.error = TransformUnavailable(str(error), error.gap)
                if overdue or error.gap < 0:
                    yield pending, None
                else:
                    blocked[pending.source] = pending
                    self._entries.append(pending)
                continue
            if self._entries:
                blocked.pop(pending.source, None)
                superseded = [old for old in self._entries if old.is_superseded_by(pending)]
                self._entries = [old for old in self._entries if not old.is_superseded_by(pending)]
                yield from [(old, None) for old in superseded]
            yield pending, placement
