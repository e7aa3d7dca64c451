"""The node's time, and its jumps backwards when a bag loops or a simulation restarts."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from rclpy.exceptions import InvalidHandle
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.serialization import deserialize_message
from rosgraph_msgs.msg import Clock

from mcl_localizer.ros.polling import PolledSubscription

_MIN_JUMP_NS = 500_000_000  # Chosen: smaller steps back are a clock being adjusted.
_STALE_WINDOW_S = 1.0  # Chosen: wall time for which messages from before a jump may still arrive.


class NodeClock:
    """Reads /clock only when the time is wanted. Through the executor, 1000 ticks a second would take a whole core."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._source: tuple[PolledSubscription, Any] | None = None
        self._stale_above_ns = 0  # Nanoseconds. Later stamps are from before the last jump.
        self._stale_until = -math.inf  # Monotonic seconds, until which that test applies.
        self.now = 0

    def subscribe(self, topic: str, callback: Any, qos: QoSProfile) -> Any:
        """Stand in for the subscription that rclpy makes for simulated time, and return it."""
        self._source = PolledSubscription(self._node, Clock, topic, qos), callback
        return self._source[0].raw

    def advance(self) -> bool:
        """Update `now`, and return whether time has jumped backwards."""
        if self._source is not None:
            subscription, set_time = self._source
            with suppress(InvalidHandle):  # rclpy removes the subscription when use_sim_time is switched off
                for data in subscription.take()[-1:]:
                    set_time(deserialize_message(data, Clock))
        before, self.now = self.now, self._node.get_clock().now().nanoseconds
        if before - self.now <= _MIN_JUMP_NS:
            return False
        if self.now:  # at zero, simulated time has yet to start
            self._stale_above_ns = (before + self.now) // 2
            self._stale_until = time.monotonic() + _STALE_WINDOW_S
        return True

    def is_stale(self, stamps: Iterable[int]) -> bool:
        """Return whether a message with these stamps was sent before the last jump, and has only now come."""
        if time.monotonic() > self._stale_until:
            return False
        return max(stamps, default=0) > max(self._stale_above_ns, self.now + _MIN_JUMP_NS)
