"""What the node's clock would have shown as each record came."""

from __future__ import annotations

from mcl_localizer.messages.conversions import frame_name, stamp_of
from mcl_localizer.offline.bags.records import INITIAL_POSE, MAP, MASK, ODOMETRY, TRANSFORMS, Record, is_static
from mcl_localizer.pipeline.estimation.input_health import FRESH_NS, is_on_time


class NodeClock:
    """The time of recording, once any stamp has agreed with it. Otherwise the newest stamp, in nanoseconds.

    A simulation that was recorded on the wall clock has no other record of its own.
    """

    def __init__(self, odom_frame: str) -> None:
        self.now = 0
        self._odom_frame = odom_frame
        self._is_recorders = False
        self._odometry_stamp = 0
        self._newest: int | None = None
        self._stray: int | None = None  # The last stamp, if it was far from the newest.

    def advance(self, record: Record) -> int:
        if stamp := self._stamp(record):
            if record.type in (TRANSFORMS, ODOMETRY):
                if stamp < self._odometry_stamp - FRESH_NS:  # A simulator was reset.
                    self._is_recorders, self._newest = False, None
                self._odometry_stamp = stamp
            self._is_recorders |= is_on_time(stamp, record.time)
            self._follow(stamp)
        self.now = record.time if self._is_recorders or self._newest is None else self._newest
        return self.now

    def _follow(self, stamp: int) -> None:
        """It takes two stamps in a row to make the clock jump."""
        if self._newest is None or is_on_time(stamp, self._newest):
            self._newest, self._stray = max(stamp, self._newest or stamp), None
        elif self._stray is not None and abs(stamp - self._stray) < abs(stamp - self._newest):
            self._newest, self._stray = stamp, None
        else:
            self._stray = stamp

    def _stamp(self, record: Record) -> int:
        """Return the stamp of an observation or of odometry, and 0 for any other record."""
        if record.type == TRANSFORMS:
            for link in () if is_static(record.topic) else record.message.transforms:
                if frame_name(link.header.frame_id) == self._odom_frame:
                    return stamp_of(link)
            return 0
        return 0 if record.type in (MAP, MASK, INITIAL_POSE) else stamp_of(record.message)
