"""Publishes map→odom, the pose and the particles."""

from __future__ import annotations

from typing import Any

from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from tf2_msgs.msg import TFMessage

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.pipeline import Result
from mcl_localizer.ros import encode
from mcl_localizer.ros.log import Log
from mcl_localizer.ros.odometry import LaserOdometry

try:
    from nav2_msgs.msg import ParticleCloud
except ImportError:
    ParticleCloud = None

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Outputs:
    """The publishers of the estimate."""

    def __init__(self, node: Node, log: Log) -> None:
        self._node = node
        self._tf = node.create_publisher(TFMessage, "/tf", 100)
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "amcl_pose", LATCHED)
        self._pose_array = node.create_publisher(PoseArray, "particlecloud", 5)  # reliable, as RViz asks by default
        self._cloud = ParticleCloud and node.create_publisher(ParticleCloud, "particle_cloud", qos_profile_sensor_data)
        self._pose_is_due = True
        self.odometry = LaserOdometry(node, self._tf, log)

    def request_pose(self) -> None:
        """Publish the pose with the next transform, even if no filter update has caused it."""
        self._pose_is_due = True

    def send_estimate(self, result: Result, parameters: Parameters) -> bytes | None:
        """Publish the transforms for a usable scan, and the pose after a filter update. Return that pose's message."""
        frame, odom = parameters.global_frame_id, parameters.odom_frame_id
        self.odometry.note(result)
        if not result.publishable or result.pose is None or result.covariance is None or result.odometry is None:
            return None
        if parameters.tf_broadcast and (correction := result.map_to_odom) is not None:
            stamp = result.stamp + round(parameters.transform_tolerance * 1e9)
            self._tf.publish(encode.transform(stamp, frame, odom, *correction))
        if result.update_ms is None and not self._pose_is_due:
            return None
        self._pose.publish(pose := encode.pose_with_covariance(result.stamp, frame, result.pose, result.covariance))
        self._pose_is_due = False
        return pose

    def cloud_has_subscribers(self) -> bool:
        """Return whether anyone listens to the particles."""
        return _has_subscribers(self._pose_array) or _has_subscribers(self._cloud)

    def send_cloud(self, stamp: int, frame: str, poses: Array, weights: Array) -> None:
        """Publish the particles in each form that has a listener."""
        if _has_subscribers(self._pose_array):
            self._pose_array.publish(encode.pose_array(stamp, frame, poses))
        if _has_subscribers(self._cloud):
            self._cloud.publish(encode.particle_cloud(stamp, frame, poses, weights))

    def close(self) -> None:
        """Remove the publishers."""
        self.odometry.close()
        for publisher in filter(None, (self._tf, self._pose, self._pose_array, self._cloud)):
            self._node.destroy_publisher(publisher)


def _has_subscribers(publisher: Any) -> bool:
    return publisher is not None and publisher.get_subscription_count() > 0
