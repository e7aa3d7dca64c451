"""The recent messages, bounded in time and in size."""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

from mcl_localizer.recording.channels import Channel

_ENTRY_OVERHEAD_BYTES = 200  # Measured: an entry's tuple and numbers, and the header of its bytes.


class Entry(NamedTuple):
    """`payload` is a serialized message, or a value that `snapshot` serializes only if it is saved."""

    time: int  # Of arrival, in nanoseconds.
    channel: Channel
    payload: Any
    size: int  # The bytes of memory that evicting it frees.


def entry(time: int, channel: Channel, payload: Any, payload_bytes: int) -> Entry:
    return Entry(time, channel, payload, payload_bytes + _ENTRY_OVERHEAD_BYTES)


class Buffer:
    """Evicts the oldest entries, but keeps for each latched channel the one that holds at its start."""

    def __init__(self) -> None:
        self.max_nanoseconds = 0
        self.max_bytes = 0
        self.size = 0
        self.entries: deque[Entry] = deque()
        self.at_start: dict[Channel, Entry] = {}

    def add(self, new: Entry) -> None:
        entries = self.entries
        entries.append(new)
        self.size += new.size
        oldest = new.time - self.max_nanoseconds
        while entries and (self.size > self.max_bytes or entries[0].time < oldest):
            self._evict()

    def clear(self) -> None:
        while self.entries:
            self._evict()

    def _evict(self) -> None:
        old = self.entries.popleft()
        self.size -= old.size
        if old.channel.latched:
            self.at_start[old.channel] = old
