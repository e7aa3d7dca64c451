"""Stored bytes to message objects.

The standard definitions are used, not the bag's: older db3 files have none, and unrelated ones can be broken.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from mcl_localizer.messages import cdr, livox
from mcl_localizer.offline.bags.records import CLOUD, ODOMETRY, SCAN, TRANSFORMS
from mcl_localizer.offline.bags.storage import ZSTD_MAGIC, Channel, decompress

_ALIASES = {"tf/msg/tfMessage": TRANSFORMS, **dict.fromkeys(livox.TYPES, CLOUD)}
_READERS = {TRANSFORMS: cdr.transforms, ODOMETRY: cdr.odometry, SCAN: cdr.scan, CLOUD: cdr.cloud}


def canonical_type(name: str) -> str:
    """Return the type that a message is read as."""
    return _ALIASES.get(name, name)


@functools.cache
def _store(kind: str) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores[kind])
    if TRANSFORMS not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS))
    return store


def decoder(channel: Channel) -> Callable[[bytes], Any]:
    """Return a function that decodes a channel's messages, and raises for a damaged one."""
    name = canonical_type(channel.type)
    from_livox = channel.type in livox.TYPES
    if channel.encoding == "ros1" and from_livox:
        return livox.from_ros1
    if channel.encoding == "ros1":
        return functools.partial(_store("ROS1_NOETIC").deserialize_ros1, typename=name)
    kinds = ["ROS2_JAZZY", "ROS2_HUMBLE"]  # Some types, such as Range, gained a field in between.
    reader = _READERS.get(name)

    def decode(data: bytes) -> Any:
        if data[:4] == ZSTD_MAGIC:
            data = decompress(data, "zstd")
        if from_livox:
            return livox.from_cdr(data)
        if reader is not None and cdr.is_readable(data):
            return reader(data)
        try:
            return _store(kinds[0]).deserialize_cdr(data, name)
        except Exception:
            kinds.reverse()
            return _store(kinds[0]).deserialize_cdr(data, name)

    return decode
