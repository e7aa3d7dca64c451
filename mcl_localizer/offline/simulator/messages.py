"""Plain objects with the fields of ROS messages. Stamps are integer nanoseconds."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace as Message

import numpy as np

from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.messages.rotations import quaternion_of
from mcl_localizer.offline.bags.records import INITIAL_POSE, MAP, ODOMETRY, TRANSFORMS, Record

SECOND = 1_000_000_000
_POINT_TYPES = ("", "i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8")  # By their codes in PointField.


def header(stamp: int, frame: str) -> Message:
    """Return a std_msgs/Header."""
    return Message(stamp=Message(sec=stamp // SECOND, nanosec=stamp % SECOND), frame_id=frame)


def _vector(x: float = 0.0, y: float = 0.0, z: float = 0.0) -> Message:
    return Message(x=float(x), y=float(y), z=float(z))


def _quaternion(roll: float, pitch: float, yaw: float) -> Message:
    x, y, z, w = quaternion_of(roll, pitch, yaw)
    return Message(x=x, y=y, z=z, w=w)


def _pose(pose: PoseLike) -> Message:
    return Message(position=_vector(pose[0], pose[1]), orientation=_quaternion(0.0, 0.0, pose[2]))


def transform(stamp: int, parent: str, child: str, placement: Sequence[float]) -> Message:
    """Return a geometry_msgs/TransformStamped for (x, y, z, roll, pitch, yaw)."""
    link = Message(translation=_vector(*placement[:3]), rotation=_quaternion(*placement[3:]))
    return Message(header=header(stamp, parent), child_frame_id=child, transform=link)


def tf(time: int, transforms: list[Message], topic: str = "/tf") -> Record:
    """Return the record of a tf2_msgs/TFMessage."""
    return Record(time, topic, TRANSFORMS, Message(transforms=transforms))


def odometry(stamp: int, parent: str, child: str, pose: PoseLike, velocity: PoseLike = (0, 0, 0)) -> Record:
    """Return the record of a nav_msgs/Odometry."""
    twist = Message(linear=_vector(velocity[0], velocity[1]), angular=_vector(z=velocity[2]))
    message = Message(
        header=header(stamp, parent),
        child_frame_id=child,
        pose=Message(pose=_pose(pose), covariance=np.zeros(36)),
        twist=Message(twist=twist, covariance=np.zeros(36)),
    )
    return Record(stamp, "/odom", ODOMETRY, message)


def point_cloud(stamp: int, frame: str, points: Array) -> Message:
    """Return a sensor_msgs/PointCloud2 that is laid out as a two-dimensional structured array is."""
    layout = [(name, field[0], field[1]) for name, field in (points.dtype.fields or {}).items()]
    return Message(
        header=header(stamp, frame),
        height=points.shape[0],
        width=points.shape[1],
        fields=[
            Message(name=name, offset=offset, datatype=_POINT_TYPES.index(kind.str[1:]), count=1)
            for name, kind, offset in layout
        ],
        is_bigendian=any(kind.byteorder == ">" for _, kind, _ in layout),
        point_step=points.itemsize,
        row_step=points.itemsize * points.shape[1],
        data=np.frombuffer(points.tobytes(), np.uint8),
        is_dense=False,
    )


def occupancy_grid(stamp: int, cells: Array, resolution: float, origin: PoseLike) -> Record:
    """Return the record of a nav_msgs/OccupancyGrid."""
    head = header(stamp, "map")
    height, width = cells.shape
    info = Message(map_load_time=head.stamp, resolution=resolution, width=width, height=height, origin=_pose(origin))
    return Record(stamp, "/map", MAP, Message(header=head, info=info, data=cells.ravel()))


def initial_pose(
    stamp: int, pose: PoseLike, variances: Sequence[float] = (0.25, 0.25, 0.0685), frame: str = "map"
) -> Record:
    """Return the record of a geometry_msgs/PoseWithCovarianceStamped, by default as RViz sends it."""
    covariance = np.zeros(36)
    covariance[[0, 7, 35]] = variances
    message = Message(header=header(stamp, frame), pose=Message(pose=_pose(pose), covariance=covariance))
    return Record(stamp, "/initialpose", INITIAL_POSE, message)
