"""Serialized messages to ones that the pipeline can read."""

from __future__ import annotations

from typing import Any

from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import LaserScan, PointCloud2
from tf2_msgs.msg import TFMessage

from mcl_localizer.messages import cdr, livox
from mcl_localizer.ros.clouds import type_name

_READERS = {TFMessage: cdr.transforms, Odometry: cdr.odometry, LaserScan: cdr.scan, PointCloud2: cdr.cloud}


def decode(data: bytes, message_type: type) -> Any:
    """Return the message in `data`. Rare types and encodings are left to rclpy."""
    reader = _READERS.get(message_type)
    if reader is None and type_name(message_type) in livox.TYPES:
        return livox.from_cdr(data)
    if reader is None or not cdr.is_readable(data):
        return deserialize_message(data, message_type)
    return reader(data)
