"""The node's time, and its jumps backwards when a bag loops or a simulation restarts."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import Any

from rclpy.exceptions import InvalidHandle
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rosgraph_msgs.msg import Clock

from mcl_localizer.pipeline.messages import stamp_of
from mcl_localizer.ros.decode import decode
from mcl_localizer.ros.mailroom import Mailbox

_JUMP = 500_000_000  # smaller steps back are a clock being adjusted
_STRAGGLE_SECONDS = 1.0


class NodeClock:
    """Reads /clock only when the time is wanted. Through the executor, 1000 ticks a second would take a whole core."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._source: tuple[Mailbox, Any] | None = None
        self._limit, self._limit_ends = 0, -math.inf
        self.now = 0

    def subscribe(self, topic: str, callback: Any, qos: QoSProfile) -> Any:
        """Stand in for the subscription that rclpy makes for simulated time, and return it."""
        self._source = Mailbox(self._node, Clock, topic, qos, lambda _: None), callback
        return self._source[0].subscription

    def advance(self) -> bool:
        """Update `now`, and return whether time has jumped backwards."""
        if self._source is not None:
            mailbox, set_time = self._source
            with suppress(InvalidHandle):  # rclpy removes the subscription when use_sim_time is switched off
                for data in mailbox.take()[-1:]:
                    set_time(decode(data, Clock))
        before, self.now = self.now, self._node.get_clock().now().nanoseconds
        if before - self.now <= _JUMP:
            return False
        if self.now:  # at zero, simulated time has yet to start
            self._limit, self._limit_ends = (before + self.now) // 2, time.monotonic() + _STRAGGLE_SECONDS
        return True

    def is_straggler(self, message: Any) -> bool:
        """Return whether a message was sent before the last jump, and has only now come."""
        if time.monotonic() > self._limit_ends:
            return False
        stamps = map(stamp_of, getattr(message, "transforms", [message]))
        return max(stamps, default=0) > max(self._limit, self.now + _JUMP)
