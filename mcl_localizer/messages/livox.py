"""Reads Livox's CustomMsg from its bytes. Its points have a fixed stride, so it is returned as a PointCloud2."""

from __future__ import annotations

from struct import Struct
from types import SimpleNamespace as Fields

import numpy as np

from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import cdr

# Livox's three drivers define the same message, each in a package of its own.
TYPES = tuple(f"{package}/msg/CustomMsg" for package in ("livox_ros_driver2", "livox_ros_driver", "livox_interfaces"))
_FIELDS = [
    Fields(name=name, offset=4 * number, datatype=7 if number else 6)
    for number, name in enumerate(("offset_time", "x", "y", "z"))
]
_POINT_BYTES = 19  # Derived: a uint32, three float32 and three uint8. CDR pads each point but the last to 20.
_ROS1_HEADER = Struct("<4I")  # seq, sec, nanosec, and the length of frame_id.
_BODY = Struct("<QI4xI")  # timebase, point_num, and the length of points.


def from_cdr(data: bytes) -> Fields:
    if not cdr.is_readable(data):
        raise LocalizerError("a Livox CustomMsg is not in little-endian CDR; set the driver's xfer_format to 0")
    header, cursor = cdr.header(data)
    return _cloud(header, bytes(data) + b"\0", cursor + (4 - cursor) % 8, _POINT_BYTES + 1)


def from_ros1(data: bytes) -> Fields:
    _, sec, nanosec, length = _ROS1_HEADER.unpack_from(data)
    end = _ROS1_HEADER.size + length
    frame = str(data[_ROS1_HEADER.size : end], errors="replace")
    return _cloud(Fields(stamp=Fields(sec=sec, nanosec=nanosec), frame_id=frame), data, end, _POINT_BYTES)


def _cloud(header: Fields, data: bytes, cursor: int, step: int) -> Fields:
    """The drivers stamp a cloud with its timebase, from which the points' times count."""
    _, _, count = _BODY.unpack_from(data, cursor)
    points = np.frombuffer(data, np.uint8, count * step, cursor + _BODY.size)
    layout = {"fields": _FIELDS, "is_bigendian": False, "point_step": step, "row_step": count * step}
    return Fields(header=header, height=1, width=count, data=points, **layout)
