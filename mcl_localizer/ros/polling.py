"""Subscriptions that one thread polls, bypassing the executor.

rclpy's executor spends more on each message than the filter does on a scan. So messages stay in the middleware's queues
until they are taken in a batch. That needs two semi-private calls, `take_message` and `WaitSet`. Where those are
missing, the executor's callbacks fill queues of ours instead.
"""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup, ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import QoSProfile

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

try:
    from rclpy.impl.implementation_singleton import rclpy_implementation as _rclpy

    DIRECT = hasattr(_rclpy.Subscription, "take_message") and hasattr(_rclpy.WaitSet, "add_subscription")
except (ImportError, AttributeError):
    DIRECT = False


class _NeverExecutedGroup(ReentrantCallbackGroup):
    """A callback group whose members the executor never runs."""

    def can_execute(self, entity: object) -> bool:
        return False


class PolledSubscription:
    """Of its messages, the newest `qos.depth` are kept. Without the direct calls, each also sets `arrived`."""

    def __init__(
        self, node: Node, kind: type, topic: str, qos: QoSProfile, arrived: threading.Event | None = None
    ) -> None:
        self._node, self._arrived = node, arrived
        self.queue: deque[bytes] = deque(maxlen=qos.depth)
        group = _NeverExecutedGroup() if DIRECT else MutuallyExclusiveCallbackGroup()
        # Nothing would take a QoS event, and in Fast DDS one left untaken ends every wait at once.
        events = SubscriptionEventCallbacks(use_default_callbacks=False)
        self.raw = Node.create_subscription(
            node, kind, topic, self._put, qos, callback_group=group, event_callbacks=events, raw=True
        )

    def _put(self, data: bytes) -> None:
        self.queue.append(data)
        if self._arrived is not None:
            self._arrived.set()

    def take(self) -> list[bytes]:
        """Return the serialized messages that have come, oldest first."""
        if not DIRECT:
            return [self.queue.popleft() for _ in range(len(self.queue))]
        handle, kind = self.raw.handle, self.raw.msg_type
        batch: list[bytes] = []
        with handle:
            # Bounded, so that a flood on one topic cannot starve the others.
            while len(batch) != self.queue.maxlen and (taken := handle.take_message(kind, True)) is not None:
                batch.append(taken[0])
        return batch

    def close(self) -> None:
        """Unsubscribe."""
        self._node.destroy_subscription(self.raw)


class WaitSet:
    """Lets one thread sleep until any of several subscriptions has a message."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._arrived, self._interrupted = threading.Event(), False
        self._guard = node.create_guard_condition(lambda: None, callback_group=_NeverExecutedGroup())
        self._wait_set: Any = None
        self._capacity = -1

    def subscribe(self, kind: type, topic: str, qos: QoSProfile) -> PolledSubscription:
        """Return a subscription that can be waited for."""
        return PolledSubscription(self._node, kind, topic, qos, self._arrived)

    def wait(self, subscriptions: Sequence[PolledSubscription], seconds: float) -> None:
        """Sleep until there is a message, `interrupt` is called or time runs out. None may be closed meanwhile."""
        if not DIRECT:
            deadline = time.monotonic() + seconds
            while not (self._interrupted or any(subscription.queue for subscription in subscriptions)):
                if not self._arrived.wait(deadline - time.monotonic()):
                    break
                self._arrived.clear()
            self._interrupted = False
            return
        if len(subscriptions) > self._capacity:
            self._capacity = len(subscriptions)
            self._wait_set = _rclpy.WaitSet(self._capacity, 1, 0, 0, 0, 0, self._node.context.handle)
        self._wait_set.clear_entities()
        self._wait_set.add_guard_condition(self._guard.handle)
        for subscription in subscriptions:
            self._wait_set.add_subscription(subscription.raw.handle)
        self._wait_set.wait(int(seconds * 1e9))

    def interrupt(self) -> None:
        """End the current wait, from any thread."""
        self._interrupted = True
        self._arrived.set()
        self._guard.trigger()

    def close(self) -> None:
        """Free what waiting needs."""
        self._wait_set = None
        self._node.destroy_guard_condition(self._guard)
