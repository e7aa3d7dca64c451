"""Reads the node's health records while a bag is replayed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from mcl_localizer.offline.bags.records import Record
from mcl_localizer.offline.replay.node_clock import NodeClock
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.estimation.safety import CORRECTION, Safety

_POLL_PERIOD_NS = 100_000_000  # Chosen: about as often as the node does.
_MAX_POLL_GAP_S = 1.0  # Chosen: a longer gap between records is a pause of the recording.
_MIN_FAULT_S = 0.5  # Chosen: on top of a record's own 1.5 s, since a healthy robot's streams end a little apart.


@dataclass
class _Fault:
    awaited: str
    since_s: float
    seconds: float = 0.0
    locked_seconds: float = 0.0


class InputWatch:
    """Finds the inputs that worked, and then failed. The other checks explain those that never work."""

    def __init__(self, safety: Safety, clock: NodeClock) -> None:
        self._clock = clock
        self._safety = safety
        self._have_worked: set[str] = set()
        self._faults: dict[str, _Fault] = {}

    def follow(self, records: Iterable[Record], end: int) -> Iterator[Record]:
        """Yield the records, and look at the inputs once they have been processed. Past `end` come only transforms."""
        polled_at, elapsed_s = None, 0.0
        for record in records:
            yield record
            if record.time > end:
                continue
            now = self._clock.now
            if polled_at is None or abs(now - polled_at) >= _POLL_PERIOD_NS:
                interval_s = 0.0 if polled_at is None else max(now - polled_at, 0) / 1e9
                polled_at, elapsed_s = now, elapsed_s + interval_s
                self._poll(now, elapsed_s, interval_s if interval_s < _MAX_POLL_GAP_S else 0.0)

    def _poll(self, now: int, elapsed_s: float, interval_s: float) -> None:
        for name, awaited, _ in self._safety.statuses(now):
            if not awaited:
                self._have_worked.add(name)
            elif name in self._have_worked and name != CORRECTION:
                fault = self._faults.setdefault(name, _Fault(awaited, elapsed_s))
                fault.seconds += interval_s
                fault.locked_seconds += interval_s * (self._safety.obstacle(now) is not None)

    def findings(self) -> Iterator[Finding]:
        for fault in self._faults.values():
            if fault.seconds >= _MIN_FAULT_S:
                lock = f"have shut for {fault.locked_seconds:.1f} s" if fault.locked_seconds else "not have shut for it"
                wait = f"For {fault.seconds:.1f} s, first at {fault.since_s:.1f} s, the node would have waited for"
                yield Finding("input_failed", f"{wait} {fault.awaited}. The lock would {lock}.")
