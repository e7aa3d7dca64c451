"""Our CDR bytes against rclpy's own."""

import math
import struct

import numpy as np
import pytest
from geometry_msgs.msg import Point, Pose, PoseArray, PoseWithCovarianceStamped, Quaternion
from hypothesis import given, settings
from hypothesis import strategies as st
from nav2_msgs.msg import Particle, ParticleCloud
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import LaserScan
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from mcl_localizer.offline.simulator import messages
from mcl_localizer.ros import encode
from mcl_localizer.ros.decode import decode
from support.ros_robot import to_ros
from support.simulated import assert_same_fields

few = settings(max_examples=40)
stamps = st.integers(0, 2**31 * 10**9 - 1)
frames = st.text("abc/_é", max_size=17)  # every length, hence every alignment
numbers = st.floats(-1e6, 1e6)
links = st.tuples(stamps, frames, frames, st.tuples(*[numbers] * 6))
particles = st.lists(st.tuples(numbers, numbers, st.floats(-math.pi, math.pi), st.floats(0, 1)), max_size=5)


def header(stamp, frame):
    return to_ros(messages.header(stamp, frame), Header())


def pose(x, y, yaw):
    turn = Quaternion(z=float(np.sin(yaw / 2)), w=float(np.cos(yaw / 2)))
    return Pose(position=Point(x=x, y=y), orientation=turn)


def assert_same_bytes(ours, message):
    assert deserialize_message(ours, type(message)) == message
    theirs = serialize_message(message)
    # rclpy leaves its padding uninitialised, and some middlewares add to the end.
    assert len(theirs) >= len(ours)
    assert all(mine in (other, 0) for mine, other in zip(ours, theirs, strict=False))


@few
@given(stamps, frames, particles)
def test_clouds(stamp, frame, rows):
    table = np.array(rows).reshape(-1, 4)
    arrows = PoseArray(header=header(stamp, frame), poses=[pose(*row[:3]) for row in rows])
    cloud = ParticleCloud(
        header=arrows.header, particles=[Particle(pose=pose(*row[:3]), weight=row[3]) for row in rows]
    )
    assert_same_bytes(encode.pose_array(stamp, frame, table[:, :3]), arrows)
    assert_same_bytes(encode.particle_cloud(stamp, frame, table[:, :3], table[:, 3]), cloud)


@few
@given(stamps, frames)
def test_pose(stamp, frame):
    message = PoseWithCovarianceStamped(header=header(stamp, frame))
    message.pose.pose = pose(1.5, -2.0, 3.0)
    message.pose.covariance[[0, 1, 5, 6, 7, 11, 30, 31, 35]] = range(1, 10)
    ours = encode.pose_with_covariance(stamp, frame, np.array([1.5, -2.0, 3.0]), np.arange(1.0, 10).reshape(3, 3))
    assert_same_bytes(ours, message)


@few
@given(links)
def test_transform(link):
    fields = messages.transform(*link)
    translation, rotation = (list(vars(part).values()) for part in vars(fields.transform).values())
    message = to_ros(messages.tf(0, [fields]).message, TFMessage())
    assert_same_bytes(encode.transform(*link[:3], translation, rotation), message)


@few
@given(stamps, frames, frames)
def test_odometry(stamp, parent, child):
    message = to_ros(messages.odometry(stamp, parent, child, (0, 0, 0), (0.5, -0.25, 2.0)).message, Odometry())
    message.pose.pose = pose(1.5, -2.0, 3.0)
    ours = encode.odometry(stamp, parent, child, np.array([1.5, -2.0, 3.0]), np.array([0.5, -0.25, 2.0]))
    assert_same_bytes(ours, message)


@few
@given(st.lists(links, max_size=3))
def test_reading_transforms(links):
    message = to_ros(messages.tf(0, [messages.transform(*link) for link in links]).message, TFMessage())
    assert_same_fields(decode(serialize_message(message), TFMessage), message)


@few
@given(links)
def test_reading_odometry(link):
    message = to_ros(messages.odometry(*link[:3], link[3][:3]).message, Odometry())
    assert_same_fields(decode(serialize_message(message), Odometry), message)


@few
@given(stamps, frames, st.lists(st.floats(width=32), max_size=9))
def test_reading_scans(stamp, frame, ranges):
    message = LaserScan(header=header(stamp, frame), angle_min=-1.0, angle_max=2.0, angle_increment=0.25)
    message.time_increment, message.scan_time, message.range_min, message.range_max = 0.125, 0.5, 0.75, 12.0
    message.ranges.extend(ranges)
    message.intensities.extend([7.0] * len(ranges))
    assert_same_fields(decode(serialize_message(message), LaserScan), message)


def test_big_endian_bytes_are_left_to_rclpy():
    data = b"\0\0\0\0" + struct.pack(">iII4s7fIfI", 5, 6, 4, b"abc\0", *range(7), 1, 2.5, 0)
    scan = decode(data, LaserScan)
    assert (scan.header.stamp.sec, scan.header.frame_id, scan.range_max) == (5, "abc", 6.0)
    assert list(scan.ranges) == pytest.approx([2.5])
