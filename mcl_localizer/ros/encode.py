"""Serializes outgoing messages to CDR straight from arrays.

Building one particle cloud from message objects would take as long as 100 filter updates.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence

import numpy as np

from mcl_localizer.core.numerics.se2 import Array

_PREAMBLE = b"\x00\x01\x00\x00"  # little-endian CDR; values are aligned relative to its end
_PLANAR = np.ix_((0, 1, 5), (0, 1, 5))  # x, y and yaw in a 6 x 6 covariance


def transform(stamp: int, parent: str, child: str, translation: Sequence[float], rotation: Sequence[float]) -> bytes:
    """Return a tf2_msgs/TFMessage with one transform."""
    head = struct.pack("<I", 1) + _header(stamp, parent) + _string(child)
    return _message(head, struct.pack("<7d", *translation, *rotation))


def pose_with_covariance(stamp: int, frame: str, pose: Array, covariance: Array) -> bytes:
    """Return a geometry_msgs/PoseWithCovarianceStamped."""
    full = np.zeros((6, 6), "<f8")
    full[_PLANAR] = covariance
    return _message(_header(stamp, frame), _poses(np.reshape(pose, (1, 3)), 7).tobytes() + full.tobytes())


def odometry(stamp: int, parent: str, child: str, pose: Array, twist: Array) -> bytes:
    """Return a nav_msgs/Odometry with the forward, left and turning speeds, and no covariances."""
    values = np.zeros(7 + 36 + 6 + 36, "<f8")
    values[:7], values[[43, 44, 48]] = _poses(np.reshape(pose, (1, 3)), 7), twist
    return _message(_header(stamp, parent) + _string(child), values.tobytes())


def pose_array(stamp: int, frame: str, poses: Array) -> bytes:
    """Return a geometry_msgs/PoseArray."""
    return _sequence(stamp, frame, _poses(poses, 7))


def particle_cloud(stamp: int, frame: str, poses: Array, weights: Array) -> bytes:
    """Return a nav2_msgs/ParticleCloud."""
    rows = _poses(poses, 8)
    rows[:, 7] = weights
    return _sequence(stamp, frame, rows)


def _poses(poses: Array, columns: int) -> Array:
    """Return rows that start with a geometry_msgs/Pose: a position, and a turn about z as a quaternion."""
    rows = np.zeros((len(poses), columns), "<f8")
    rows[:, :2] = poses[:, :2]
    half = poses[:, 2] / 2.0
    rows[:, 5], rows[:, 6] = np.sin(half, dtype=np.float64), np.cos(half, dtype=np.float64)
    return rows


def _string(text: str) -> bytes:
    data = text.encode() + b"\0"
    return struct.pack("<I", len(data)) + data + bytes(-len(data) % 4)


def _header(stamp: int, frame: str) -> bytes:
    return struct.pack("<iI", *divmod(stamp, 1_000_000_000)) + _string(frame)


def _sequence(stamp: int, frame: str, rows: Array) -> bytes:
    return _message(_header(stamp, frame) + struct.pack("<I", len(rows)), rows.tobytes())


def _message(head: bytes, doubles: bytes) -> bytes:
    return b"".join((_PREAMBLE, head, bytes(-len(head) % 8 if doubles else 0), doubles))
