"""The part of a bag that is replayed."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from mcl_localizer.errors import LocalizerError
from mcl_localizer.offline.bags.bag import Bag, Topic
from mcl_localizer.offline.bags.records import Record

SECOND_NS = 10**9
_MARGIN_NS = 2 * SECOND_NS  # Chosen: enough odometry around the range to interpolate at its first and last scans.


@dataclass(frozen=True)
class TimeRange:
    """A bag from `start` to `end`, both included. They are times of recording, in nanoseconds."""

    bag: Bag
    start: int
    end: int

    def __contains__(self, time: int) -> bool:
        return self.start <= time <= self.end

    def read_with_margin(self, topics: Collection[Topic]) -> Iterator[Record]:
        """Yield the records of the range, and of a margin before and after it."""
        return self.bag.read(topics, max(0, self.start - _MARGIN_NS), self.end + _MARGIN_NS)

    def read_end(self, topics: Collection[Topic], duration_ns: int) -> Iterator[Record]:
        """Yield the records of the range's last `duration_ns`, and of the margin after it."""
        return self.bag.read(topics, max(0, self.end - duration_ns), self.end + _MARGIN_NS)


def choose_time_range(bag: Bag, start: float, end: float) -> TimeRange:
    """Return the range from `start` to `end` seconds into the recording. Refuse one that begins outside it."""
    length = (bag.end - bag.start) / SECOND_NS
    if not 0 <= start <= length or not start < end:
        raise LocalizerError(
            f"--start {start:g} to --end {end:g} is not a part of {bag.path}. Both count seconds from its beginning, "
            f"and it lasts {length:.1f} s."
        )
    start_ns = bag.start + round(start * SECOND_NS)
    end_ns = bag.end if end >= length else bag.start + round(end * SECOND_NS)
    return TimeRange(bag, start_ns, end_ns)
