"""What the formats have in common."""

from __future__ import annotations

import bz2
import sys
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
MAX_BLOCK_BYTES = 1 << 30  # Chosen: above any real chunk or message, so that a damaged length cannot exhaust memory.
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "zstd": zstd.ZstdDecompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "bz2": bz2.BZ2Decompressor,
}


class Channel(NamedTuple):
    """A topic, its type's name as ROS 2 spells it, and its encoding, `cdr` or `ros1`."""

    topic: str
    type: str
    encoding: str


Raw: TypeAlias = tuple[Channel, int, bytes]
"""A message as stored, with the time of recording in nanoseconds."""


class Storage(Protocol):
    """One file of a bag."""

    counts: dict[Channel, int]
    start: int
    end: int

    def messages(self, channels: Collection[Channel], start: int, end: int) -> Iterator[Raw]:
        """Yield what was recorded from `start` to `end`, both included, in the order of recording."""

    def close(self) -> None:
        """Release the file."""


def channel(topic: str, type_name: str, encoding: str) -> Channel:
    """Return a channel with its names in one spelling."""
    package, _, name = type_name.replace("/msg/", "/").partition("/")
    return Channel(
        "/" + "/".join(filter(None, topic.split("/"))), f"{package}/msg/{name}" if name else package, encoding
    )


def decompress(data: bytes, method: str) -> bytes:
    """Return as much as can be unpacked from data that may be cut off or damaged."""
    if method in ("", "none"):
        return data
    decompressor, result = _DECOMPRESSORS[method](), bytearray()
    try:
        for at in range(0, len(data), 1 << 14):
            result += decompressor.decompress(data[at : at + (1 << 14)], max_length=MAX_BLOCK_BYTES - len(result))
            if decompressor.eof or len(result) >= MAX_BLOCK_BYTES:
                break
    except (zstd.ZstdError, RuntimeError, OSError):
        pass
    return bytes(result)


def unpack_file(source: Any, target: Any) -> bool:
    """Unpack one open zstd file into another, and return whether it was whole."""
    try:
        with zstd.ZstdFile(source) as packed:
            while block := packed.read1(1 << 16):
                target.write(block)
    except (zstd.ZstdError, EOFError):
        return False
    return True
