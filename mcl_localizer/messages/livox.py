"""Reads Livox's CustomMsg from its bytes. Its points lie at even steps, so it is a PointCloud2 in all but name."""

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
_POINT = 19  # Bytes. CDR pads each point but the last to 20.
_ROS1_HEADER, _BODY = Struct("<4I"), Struct("<QI4xI")


def from_cdr(data: bytes) -> Fields:
    if not cdr.is_readable(data):
        raise LocalizerError("a Livox CustomMsg is not in little-endian CDR; set the driver's xfer_format to 0")
    header, at = cdr.header(data)
    return _cloud(header, bytes(data) + b"\0", at + (4 - at) % 8, _POINT + 1)


def from_ros1(data: bytes) -> Fields:
    _, sec, nanosec, length = _ROS1_HEADER.unpack_from(data)
    end = _ROS1_HEADER.size + length
    frame = str(data[_ROS1_HEADER.size : end], errors="replace")
    return _cloud(Fields(stamp=Fields(sec=sec, nanosec=nanosec), frame_id=frame), data, end, _POINT)


def _cloud(header: Fields, data: bytes, at: int, step: int) -> Fields:
    """The drivers stamp a cloud with its timebase, from which the points' times count."""
    _, _, count = _BODY.unpack_from(data, at)
    points = np.frombuffer(data, np.uint8, count * step, at + _BODY.size)
    layout = {"fields": _FIELDS, "is_bigendian": False, "point_step": step, "row_step": count * step}
    return Fields(header=header, height=1, width=count, data=points, **layout)
