"""With `odom_source: laser`, the node stands in for the base's driver: it publishes odom→base, and `odom`."""

from __future__ import annotations

from collections import deque
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.node import Node

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import frame_name, stamp_of
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.estimation.safety import FRESH_SECONDS
from mcl_localizer.pipeline.tf.velocity import Velocity
from mcl_localizer.ros import encode
from mcl_localizer.ros.log import Log

PUBLISH_PERIOD_S = 0.025  # Chosen: tf2 never extrapolates, so a look-up at "now" waits for the next transform.


class LaserOdometry:
    def __init__(self, node: Node, tf: Any, log: Log) -> None:
        self._node = node
        self._tf = tf
        self._log = log
        self._publisher: Any = None
        self._topic: str | None = None
        self._sent_stamps: deque[int] = deque(maxlen=1000)  # The stamps of our transforms, which come back on /tf.
        self.restart()

    def restart(self) -> None:
        """Forget the speed, after a pause or a jump in time."""
        self._velocity, self._newest_stamp = Velocity(), 0

    def set_parameters(self, parameters: Parameters) -> None:
        """Advertise the topic only while it is ours."""
        self._parameters = parameters
        if (topic := parameters.odom_topic if parameters.odom_source == "laser" else None) != self._topic:
            self.close()
            self.restart()
            self._topic, self._publisher = topic, topic and self._node.create_publisher(Odometry, topic, 10)

    def note(self, result: Result) -> None:
        """Publish the odometry at a scan's stamp."""
        if self._topic is None or result.odom_to_base is None or result.odometry is None:
            return
        if result.informative:
            self._velocity.add(result.stamp, result.odometry)
        self._send(result.stamp, result.odometry, result.informative)

    def is_running(self, now: int) -> bool:
        """Say whether the last scan is recent enough to extrapolate from."""
        return (stamp := self._velocity.stamp) is not None and abs(now - stamp) < FRESH_SECONDS * 1e9

    def tick(self, now: int) -> None:
        """Between scans, publish the pose extrapolated at constant velocity."""
        if self.is_running(now) and now - self._newest_stamp >= PUBLISH_PERIOD_S / 2 * 1e9:
            self._send(now, self._velocity.pose_at(now), True)

    def _send(self, stamp: int, pose: Array, has_speed: bool) -> None:
        frames = self._parameters.odom_frame_id, self._parameters.base_frame_id
        if self._parameters.tf_broadcast:
            self._sent_stamps.append(stamp)
            self._tf.publish(encode.transform(stamp, *frames, *rigid.planar(pose)))
        # tf2 accepts stamps out of order, but the topic's readers do not. A scan is older than the last extrapolation.
        if self._publisher and has_speed and not 0 <= self._newest_stamp - stamp < FRESH_SECONDS * 1e9:
            self._newest_stamp = stamp
            self._publisher.publish(encode.odometry(stamp, *frames, pose, self._velocity.twist))

    def without_own_transforms(self, links: list[Any]) -> list[Any]:
        """Drop our own transforms. After a change of odom_source, they would be taken for wheel odometry."""
        return [link for link in links if not self._is_ours(link)] if self._sent_stamps else links

    def _is_ours(self, link: Any) -> bool:
        odom, base = self._parameters.odom_frame_id, self._parameters.base_frame_id
        if frame_name(link.header.frame_id) != odom:
            return False
        if (child := frame_name(link.child_frame_id)) == base and stamp_of(link) in reversed(self._sent_stamps):
            return True
        if self._topic is None:
            self._sent_stamps.clear()  # Wheel odometry has taken over.
        elif child == base and self._parameters.tf_broadcast and self._log.due("other odometry"):
            self._log.warning(
                f"Another node publishes {odom} -> {base}, as this one does with odom_source laser, so the robot jumps "
                "between the two. Stop that one, or set odom_source to auto."
            )
        return False

    def close(self) -> None:
        """Remove the topic."""
        if self._publisher:
            self._node.destroy_publisher(self._publisher)
        self._publisher = self._topic = None
