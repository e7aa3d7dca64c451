"""The bond with Nav2's lifecycle manager, which shuts navigation down after 4 s without a heartbeat."""

from __future__ import annotations

import threading
import time
import uuid

from bond.msg import Status
from rclpy.node import Node
from rclpy.qos import QoSProfile

from mcl_localizer.ros.decode import decode
from mcl_localizer.ros.polling import PolledSubscription

_BOND_TIMEOUT_S = 4.0  # The default bond_timeout of Nav2's lifecycle manager.


class Heartbeat:
    """Beats on a thread of its own and on wall time, so that neither work nor a paused simulation delays it."""

    def __init__(self, node: Node) -> None:
        self._node = node
        # Made before activation, so that discovery does not eat into the 2 s in which the bond must form.
        self._publisher = node.create_publisher(Status, "bond", 5)
        self._subscription = PolledSubscription(node, Status, "bond", QoSProfile(depth=100))
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    @property
    def has_listener(self) -> bool:
        """Whether there is a bond, and anyone but this node would hear it end."""
        return self._thread is not None and self._thread.is_alive() and self._publisher.get_subscription_count() > 1

    def start(self, period: float) -> None:
        """Offer a new bond."""
        self._stopping.clear()
        self._subscription.take()  # what is left there concerns an earlier bond
        self._thread = threading.Thread(target=self._beat, args=(period,), name="heartbeat", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """End the bond. Nothing of it is sent after this returns, as that would break the next one."""
        if self._thread is not None:
            self._stopping.set()
            self._thread.join()
            self._thread = None

    def close(self) -> None:
        """End the bond and leave the topic."""
        self.stop()
        self._subscription.close()
        self._node.destroy_publisher(self._publisher)

    def _beat(self, period: float) -> None:
        status = Status(id=self._node.get_name(), instance_id=str(uuid.uuid4()), active=True)
        status.heartbeat_timeout, status.heartbeat_period = _BOND_TIMEOUT_S, period
        partners: set[str] = set()
        self._send(status)
        while status.active:
            status.active = not (self._stopping.wait(period) or self._partner_left(status, partners))
            self._send(status)

    def _send(self, status: Status) -> None:
        status.header.stamp.sec, status.header.stamp.nanosec = divmod(time.monotonic_ns(), 1_000_000_000)
        self._publisher.publish(status)

    def _partner_left(self, ours: Status, partners: set[str]) -> bool:
        name, instance = ours.id.encode(), ours.instance_id.encode()
        # Every Nav2 node publishes on this topic: filter the bytes before decoding.
        for theirs in (
            decode(data, Status) for data in self._subscription.take() if name in data and instance not in data
        ):
            if theirs.id != ours.id:
                continue
            if theirs.active:
                partners.add(theirs.instance_id)
            elif theirs.instance_id in partners:  # otherwise it is a late closing message of an earlier bond
                return True
        return False
