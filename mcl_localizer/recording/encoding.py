"""Serializes to CDR the few messages that the recorder does not get as bytes."""

from __future__ import annotations

import math
import struct
from collections.abc import Collection
from typing import Any

from mcl_localizer.core.maps.grid import Grid

_PREAMBLE = b"\x00\x01\x00\x00"  # Little-endian CDR. Values are aligned relative to its end.


class _Message:
    def __init__(self) -> None:
        self._body = bytearray()

    def put(self, code: str, *values: float) -> _Message:
        """Append values of one type, given by its code in `struct`."""
        self._body += bytes(-len(self._body) % struct.calcsize(f"<{code}"))
        self._body += struct.pack(f"<{len(values)}{code}", *values)
        return self

    def text(self, value: str) -> _Message:
        data = value.encode(errors="replace") + b"\0"
        self.put("I", len(data))
        self._body += data
        return self

    def __bytes__(self) -> bytes:
        return _PREAMBLE + self._body


def string(value: str) -> bytes:
    return bytes(_Message().text(value))


def boolean(value: bool) -> bytes:
    return bytes(_Message().put("?", value))


def float32(value: float) -> bytes:
    return bytes(_Message().put("f", value))


def _placement(link: Any) -> tuple[float, ...]:
    """Return the translation and the quaternion of a geometry_msgs/TransformStamped."""
    translation = link.transform.translation
    rotation = link.transform.rotation
    return translation.x, translation.y, translation.z, rotation.x, rotation.y, rotation.z, rotation.w


def transforms(links: Collection[Any]) -> bytes:
    """Return a tf2_msgs/TFMessage."""
    message = _Message().put("I", len(links))
    for link in links:
        message.put("i", link.header.stamp.sec).put("I", link.header.stamp.nanosec).text(link.header.frame_id)
        message.text(link.child_frame_id).put("d", *_placement(link))
    return bytes(message)


def occupancy_grid(grid: Grid, frame: str) -> tuple[bytes, memoryview]:
    """Return a nav_msgs/OccupancyGrid, stamped 0, in two parts, so that its cells are not copied."""
    height, width = grid.cells.shape
    x, y, yaw = grid.origin
    message = _Message().put("I", 0, 0).text(frame).put("I", 0, 0).put("f", grid.resolution).put("I", width, height)
    message.put("d", x, y, 0, 0, 0, math.sin(yaw / 2), math.cos(yaw / 2)).put("I", grid.cells.size)
    return bytes(message), grid.cells.data.cast("B")
