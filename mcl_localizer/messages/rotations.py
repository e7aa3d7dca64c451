"""The one place that converts quaternions. They are (x, y, z, w), as in ROS."""

from __future__ import annotations

import math
from collections.abc import Sequence

Quaternion = tuple[float, float, float, float]

try:
    from tf_transformations import euler_from_quaternion, quaternion_from_euler
except ImportError:  # It comes with ROS. transforms3d, which it wraps, puts w first.
    from transforms3d.euler import euler2quat, quat2euler

    def euler_from_quaternion(quaternion: Sequence[float]) -> Sequence[float]:
        return quat2euler((quaternion[3], *quaternion[:3]))

    def quaternion_from_euler(roll: float, pitch: float, yaw: float) -> Sequence[float]:
        w, x, y, z = euler2quat(roll, pitch, yaw)
        return x, y, z, w


def yaw_of(quaternion: Sequence[float]) -> float:
    x, y, z, w = quaternion
    sin, cos = 2 * (z * w + x * y), w * w + x * x - y * y - z * z
    if abs(sin) + abs(cos) > 1e-6:  # Fast path: the general conversion would cost a tenth of a scan's update.
        return math.atan2(sin, cos)
    return float(euler_from_quaternion(quaternion)[2])


def angles_of(quaternion: Sequence[float]) -> tuple[float, float, float]:
    """Return roll, pitch and yaw."""
    roll, pitch, yaw = map(float, euler_from_quaternion(quaternion))
    return roll, pitch, yaw


def quaternion_of(roll: float, pitch: float, yaw: float) -> Quaternion:
    if roll == pitch == 0:
        return 0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2)
    x, y, z, w = map(float, quaternion_from_euler(roll, pitch, yaw))
    return x, y, z, w
