"""Reads the frequent messages from their CDR bytes, far more cheaply than rclpy or rosbags do.

The results have the fields of the real messages, as far as the pipeline uses them.
"""

from __future__ import annotations

from struct import Struct
from types import SimpleNamespace as Fields

import numpy as np

_LITTLE_ENDIAN_CDR = b"\x00\x01"
_START = 4  # values are aligned relative to the end of this preamble
_COUNT, _STAMP, _POSE, _SWEEP = Struct("<I"), Struct("<iI"), Struct("<7d"), Struct("<7fI")
_THREE_COUNTS, _POINT_FIELD, _STEPS = Struct("<3I"), Struct("<IB3xI"), Struct("<?3x3I")


def is_readable(data: bytes) -> bool:
    """Say whether these readers know the encoding. It is the one that every common computer sends."""
    return data[:2] == _LITTLE_ENDIAN_CDR


def frame_of(data: bytes) -> str:
    """Return the frame of a message that starts with a header."""
    return str(_header(data, _START)[0].frame_id) if is_readable(data) else ""


def header(data: bytes) -> tuple[Fields, int]:
    """Return the header that a message starts with, and where its next field of up to four bytes lies."""
    return _header(data, _START)


def _string(data: bytes, at: int) -> tuple[str, int]:
    end = at + 4 + _COUNT.unpack_from(data, at)[0]
    return str(data[at + 4 : end - 1], errors="replace"), end + -end % 4


def _header(data: bytes, at: int) -> tuple[Fields, int]:
    sec, nanosec = _STAMP.unpack_from(data, at)
    frame, at = _string(data, at + 8)
    return Fields(stamp=Fields(sec=sec, nanosec=nanosec), frame_id=frame), at


def _link(data: bytes, at: int) -> tuple[Fields, str, Fields, Fields, int]:
    """Read what a transform and an odometry message both start with: header, child frame, position, rotation."""
    header, at = _header(data, at)
    child, at = _string(data, at)
    at += (_START - at) % 8
    x, y, z, qx, qy, qz, qw = _POSE.unpack_from(data, at)
    return header, child, Fields(x=x, y=y, z=z), Fields(x=qx, y=qy, z=qz, w=qw), at + _POSE.size


def transforms(data: bytes) -> Fields:
    links, at = [], _START + 4
    for _ in range(_COUNT.unpack_from(data, _START)[0]):
        header, child, translation, rotation, at = _link(data, at)
        transform = Fields(translation=translation, rotation=rotation)
        links.append(Fields(header=header, child_frame_id=child, transform=transform))
    return Fields(transforms=links)


def odometry(data: bytes) -> Fields:
    header, child, position, orientation, _ = _link(data, _START)
    pose = Fields(pose=Fields(position=position, orientation=orientation))
    return Fields(header=header, child_frame_id=child, pose=pose)


def scan(data: bytes) -> Fields:
    header, at = _header(data, _START)
    first, last, increment, time_increment, scan_time, nearest, farthest, count = _SWEEP.unpack_from(data, at)
    return Fields(
        header=header,
        angle_min=first,
        angle_max=last,
        angle_increment=increment,
        time_increment=time_increment,
        scan_time=scan_time,
        range_min=nearest,
        range_max=farthest,
        ranges=np.frombuffer(data, "<f4", count, at + _SWEEP.size).copy(),  # writable, as kernels expect
    )


def cloud(data: bytes) -> Fields:
    """The points are not copied."""
    header, at = _header(data, _START)
    height, width, count = _THREE_COUNTS.unpack_from(data, at)
    fields, at = [], at + _THREE_COUNTS.size
    for _ in range(count):
        name, at = _string(data, at)
        offset, datatype, _ = _POINT_FIELD.unpack_from(data, at)
        fields.append(Fields(name=name, offset=offset, datatype=datatype))
        at += _POINT_FIELD.size
    is_bigendian, point_step, row_step, size = _STEPS.unpack_from(data, at)
    return Fields(
        header=header,
        height=height,
        width=width,
        fields=fields,
        is_bigendian=is_bigendian,
        point_step=point_step,
        row_step=row_step,
        data=np.frombuffer(data, np.uint8, size, at + _STEPS.size),
    )
