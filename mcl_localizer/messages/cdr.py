"""Reads the frequent messages from their CDR bytes, far more cheaply than rclpy or rosbags do.

The results have the fields of the real messages, as far as the pipeline uses them.
"""

from __future__ import annotations

from struct import Struct
from types import SimpleNamespace as Fields

import numpy as np

_LITTLE_ENDIAN_CDR = b"\x00\x01"
_PREAMBLE_BYTES = 4  # CDR's encapsulation header. Values are aligned relative to its end.
_COUNT = Struct("<I")  # The length of a string or sequence.
_STAMP = Struct("<iI")  # sec, nanosec.
_POSE = Struct("<7d")  # Position and quaternion.
_SCAN_LAYOUT = Struct("<7fI")  # A LaserScan's angle_min to range_max, and the length of ranges.
_CLOUD_SIZE = Struct("<3I")  # height, width, and the length of fields.
_POINT_FIELD = Struct("<IB3xI")  # offset, datatype, count.
_CLOUD_LAYOUT = Struct("<?3x3I")  # is_bigendian, point_step, row_step, and the length of data.
_NO_INTENSITIES = np.empty(0, "<f4")


def is_readable(data: bytes) -> bool:
    """Return whether the data is little-endian CDR, the only encoding that this module reads."""
    return data[:2] == _LITTLE_ENDIAN_CDR


def frame_of(data: bytes) -> str:
    """Return the frame of a message that starts with a header."""
    return str(_header(data, _PREAMBLE_BYTES)[0].frame_id) if is_readable(data) else ""


def header(data: bytes) -> tuple[Fields, int]:
    """Return a message's header, and the byte offset of the next field, aligned to four bytes."""
    return _header(data, _PREAMBLE_BYTES)


def stamp_of(data: bytes, in_sequence: bool = False) -> int:
    """Return the nanoseconds of a message's header, or 0. `in_sequence` is for the first of a TFMessage's links."""
    cursor = _PREAMBLE_BYTES + _COUNT.size * in_sequence
    if not is_readable(data) or len(data) < cursor + _STAMP.size:
        return 0
    sec, nanosec = _STAMP.unpack_from(data, cursor)
    return int(sec * 10**9 + nanosec)


def _string(data: bytes, cursor: int) -> tuple[str, int]:
    end = cursor + 4 + _COUNT.unpack_from(data, cursor)[0]
    return str(data[cursor + 4 : end - 1], errors="replace"), end + -end % 4


def _header(data: bytes, cursor: int) -> tuple[Fields, int]:
    sec, nanosec = _STAMP.unpack_from(data, cursor)
    frame, cursor = _string(data, cursor + 8)
    return Fields(stamp=Fields(sec=sec, nanosec=nanosec), frame_id=frame), cursor


def _stamped_pose(data: bytes, cursor: int) -> tuple[Fields, str, Fields, Fields, int]:
    """Read what a transform and an odometry message both start with: header, child frame, position, rotation."""
    header, cursor = _header(data, cursor)
    child, cursor = _string(data, cursor)
    cursor += (_PREAMBLE_BYTES - cursor) % 8
    x, y, z, qx, qy, qz, qw = _POSE.unpack_from(data, cursor)
    return header, child, Fields(x=x, y=y, z=z), Fields(x=qx, y=qy, z=qz, w=qw), cursor + _POSE.size


def transforms(data: bytes) -> Fields:
    links, cursor = [], _PREAMBLE_BYTES + 4
    for _ in range(_COUNT.unpack_from(data, _PREAMBLE_BYTES)[0]):
        header, child, translation, rotation, cursor = _stamped_pose(data, cursor)
        transform = Fields(translation=translation, rotation=rotation)
        links.append(Fields(header=header, child_frame_id=child, transform=transform))
    return Fields(transforms=links)


def odometry(data: bytes) -> Fields:
    header, child, position, orientation, _ = _stamped_pose(data, _PREAMBLE_BYTES)
    pose = Fields(pose=Fields(position=position, orientation=orientation))
    return Fields(header=header, child_frame_id=child, pose=pose)


def scan(data: bytes) -> Fields:
    header, cursor = _header(data, _PREAMBLE_BYTES)
    first, last, increment, time_increment, scan_time, nearest, farthest, count = _SCAN_LAYOUT.unpack_from(data, cursor)
    return Fields(
        header=header,
        angle_min=first,
        angle_max=last,
        angle_increment=increment,
        time_increment=time_increment,
        scan_time=scan_time,
        range_min=nearest,
        range_max=farthest,
        ranges=np.frombuffer(data, "<f4", count, cursor + _SCAN_LAYOUT.size).copy(),  # writable, as kernels expect
        intensities=_intensities(data, cursor + _SCAN_LAYOUT.size + 4 * count),
    )


def _intensities(data: bytes, cursor: int) -> np.ndarray:
    """Return a view, since most users need none. For the same reason, a scan that is cut short here stays usable."""
    count = int.from_bytes(data[cursor : cursor + 4], "little")
    return np.frombuffer(data, "<f4", count, cursor + 4) if 0 < 4 * count <= len(data) - cursor - 4 else _NO_INTENSITIES


def cloud(data: bytes) -> Fields:
    """The points are not copied."""
    header, cursor = _header(data, _PREAMBLE_BYTES)
    height, width, count = _CLOUD_SIZE.unpack_from(data, cursor)
    fields, cursor = [], cursor + _CLOUD_SIZE.size
    for _ in range(count):
        name, cursor = _string(data, cursor)
        offset, datatype, _ = _POINT_FIELD.unpack_from(data, cursor)
        fields.append(Fields(name=name, offset=offset, datatype=datatype))
        cursor += _POINT_FIELD.size
    is_bigendian, point_step, row_step, size = _CLOUD_LAYOUT.unpack_from(data, cursor)
    return Fields(
        header=header,
        height=height,
        width=width,
        fields=fields,
        is_bigendian=is_bigendian,
        point_step=point_step,
        row_step=row_step,
        data=np.frombuffer(data, np.uint8, size, cursor + _CLOUD_LAYOUT.size),
    )
