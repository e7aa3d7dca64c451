"""Bag files without a usable index, as a recorder leaves them when it loses power: read from the front."""

from __future__ import annotations

import contextlib
import heapq
import io
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

from mcl_localizer.offline.bags.storage import MAX_BLOCK_BYTES, Channel, Raw, channel, decompress

Scanner: TypeAlias = Callable[[BinaryIO], Iterator[Raw]]
CORRUPTION_ERRORS = (struct.error, LookupError, ValueError, EOFError)
# Record opcodes, from the MCAP and ROS 1 bag specifications.
_MCAP_SCHEMA = 3
_MCAP_CHANNEL = 4
_MCAP_MESSAGE = 5
_MCAP_CHUNK = 6
_MCAP_DATA_END = 15
_ROS1_MESSAGE = b"\x02"
_ROS1_CHUNK = b"\x05"
_ROS1_CONNECTION = b"\x07"


class SalvagedStorage:
    """Whatever a scanner finds in a file."""

    def __init__(self, path: Path, scan: Scanner) -> None:
        self._path = path
        self._scan = scan
        self.counts: dict[Channel, int] = Counter()
        self.start = 2**63
        self.end = 0
        self._in_order = True
        for name, time, _ in self._everything():
            self._in_order &= time > self.end - 10**9
            self.counts[name] += 1
            self.start = min(self.start, time)
            self.end = max(self.end, time)

    def _everything(self) -> Iterator[Raw]:
        with self._path.open("rb") as file, contextlib.suppress(*CORRUPTION_ERRORS):
            yield from self._scan(file)

    def messages(self, channels: Collection[Channel], start: int, end: int) -> Iterator[Raw]:
        def among(wanted: Collection[Channel]) -> Iterator[Raw]:
            return (raw for raw in self._everything() if raw[0] in wanted and start <= raw[1] <= end)

        if self._in_order:
            return among(channels)
        # A converter may have written one whole topic after the other.
        return iter(heapq.merge(*(among({name}) for name in channels), key=lambda raw: raw[1]))

    def close(self) -> None:
        """Each reading opens and closes the file by itself."""


def _read_up_to(file: BinaryIO, size: int) -> bytes:
    here = file.tell()
    left = file.seek(0, 2) - here
    file.seek(here)
    return file.read(min(size, left, MAX_BLOCK_BYTES))


def _read_exactly(file: BinaryIO, size: int) -> bytes:
    data = file.read(size) if size < 1 << 20 else _read_up_to(file, size)
    if len(data) < size:
        raise EOFError
    return data


def _read_length(file: BinaryIO) -> int:
    return int.from_bytes(_read_exactly(file, 4), "little")


def _read_text(file: BinaryIO) -> str:
    return _read_exactly(file, _read_length(file)).decode(errors="replace")


def scan_mcap(file: BinaryIO) -> Iterator[Raw]:
    """Yield the messages of an mcap file."""
    schemas: dict[bytes, str] = {}
    channels: dict[bytes, Channel] = {}

    def records(stream: BinaryIO) -> Iterator[Raw]:
        while True:
            kind, size = struct.unpack("<BQ", _read_exactly(stream, 9))
            if kind in (0, _MCAP_DATA_END):  # A file system pads an unfinished file with zeros.
                return
            if kind == _MCAP_CHUNK and stream is file:
                chunk = io.BytesIO(_read_up_to(stream, size))
                with contextlib.suppress(*CORRUPTION_ERRORS):  # The next chunk may be intact.
                    full_size, checksum = struct.unpack("<16xQI", chunk.read(28))
                    method = _read_text(chunk)
                    content = decompress(chunk.read()[8:], method)
                    if not checksum or len(content) < full_size or zlib.crc32(content) == checksum:
                        yield from records(io.BytesIO(content))
                continue
            data = _read_exactly(stream, size)
            if kind == _MCAP_MESSAGE and data[:2] in channels:
                yield channels[data[:2]], struct.unpack_from("<q", data, 6)[0], data[22:]
            elif kind == _MCAP_SCHEMA:
                schemas[data[:2]] = _read_text(io.BytesIO(data[2:]))
            elif kind == _MCAP_CHANNEL:
                fields = io.BytesIO(data[4:])
                channels[data[:2]] = channel(_read_text(fields), schemas.get(data[2:4], "unknown"), _read_text(fields))

    file.seek(8)
    return records(file)


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    stream = io.BytesIO(data)
    fields = {}
    while stream.tell() < len(data):
        name, value = _read_exactly(stream, _read_length(stream)).split(b"=", 1)
        fields[name] = value
    return fields


def scan_ros1(file: BinaryIO) -> Iterator[Raw]:
    """Yield the messages of a ROS 1 bag."""
    channels: dict[bytes, Channel] = {}

    def records(stream: BinaryIO) -> Iterator[Raw]:
        while True:
            header = _ros1_fields(_read_exactly(stream, _read_length(stream)))
            kind = header[b"op"]
            size = _read_length(stream)
            if kind == _ROS1_CHUNK and stream is file:
                chunk = _read_up_to(
                    stream, size or MAX_BLOCK_BYTES
                )  # The size is filled in when the chunk is finished.
                with contextlib.suppress(*CORRUPTION_ERRORS):
                    yield from records(io.BytesIO(decompress(chunk, header[b"compression"].decode())))
                continue
            data = _read_exactly(stream, size)
            if kind == _ROS1_MESSAGE and header[b"conn"] in channels:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield channels[header[b"conn"]], seconds * 10**9 + nanoseconds, data
            elif kind == _ROS1_CONNECTION:
                channels[header[b"conn"]] = channel(
                    header[b"topic"].decode(), _ros1_fields(data)[b"type"].decode(), "ros1"
                )

    file.readline(32)
    return records(file)
