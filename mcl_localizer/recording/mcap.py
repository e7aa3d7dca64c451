"""The part of MCAP (https://mcap.dev/spec) that recordings use: indexed chunks without compression, in profile ros2."""

from __future__ import annotations

import struct
import time
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import IO

from mcl_localizer.recording.channels import Channel
from mcl_localizer.recording.schemas import definition

Bytes = bytes | memoryview

_MAGIC = b"\x89MCAP0\r\n"
# Record opcodes, from the specification.
_HEADER = 0x01
_FOOTER = 0x02
_SCHEMA = 0x03
_CHANNEL = 0x04
_MESSAGE = 0x05
_CHUNK = 0x06
_MESSAGE_INDEX = 0x07
_CHUNK_INDEX = 0x08
_ATTACHMENT = 0x09
_ATTACHMENT_INDEX = 0x0A
_STATISTICS = 0x0B
_DATA_END = 0x0F
_RECORD_HEAD = struct.Struct("<BQ")  # Opcode and length.
_MESSAGE_HEAD = struct.Struct("<HIQQ")  # Channel, sequence number, log time and publish time.
_FOOTER_BYTES = 20  # From the specification.
_CHUNK_MESSAGES = 200  # Measured: about 0.5 ms of Python, for which the GIL is held.
_CHUNK_BYTES = 1 << 20  # Chosen: near the 768 KB of rosbag2's chunks.
_CHUNK_PAUSE_S = 0.002  # Chosen: after each chunk, so that other threads get the GIL without waiting for it.
# Keep last 1, reliable, transient local. Humble needs all nine keys, and reads only integers.
_LATCHED_QOS = (
    "- {history: 1, depth: 1, reliability: 1, durability: 1, deadline: {sec: 0, nsec: 0}, lifespan: {sec: 0, nsec: 0}, "
    "liveliness: 1, liveliness_lease_duration: {sec: 0, nsec: 0}, avoid_ros_namespace_conventions: false}"
)


def _sized(data: bytes) -> bytes:
    return struct.pack("<I", len(data)) + data


def _text(value: str) -> bytes:
    return _sized(value.encode())


def _record(opcode: int, *fields: bytes) -> bytes:
    return _RECORD_HEAD.pack(opcode, sum(map(len, fields))) + b"".join(fields)


def _by_channel(values: Mapping[int, int]) -> bytes:
    return _sized(b"".join(struct.pack("<HQ", *item) for item in values.items()))


def opening(library: str) -> bytes:
    """Return the bytes with which every file of this library begins."""
    return _MAGIC + _record(_HEADER, _text("ros2"), _text(library))


class Writer:
    """Give it attachments, then messages in the order of time, and then `finish`. Large data is never copied."""

    def __init__(self, file: IO[bytes], library: str) -> None:
        self._file = file
        self._position = 0
        self._schema_ids: dict[str, int] = {}
        self._channel_ids: dict[Channel, int] = {}
        self._summary: dict[int, list[bytes]] = {
            key: [] for key in (_SCHEMA, _CHANNEL, _CHUNK_INDEX, _ATTACHMENT_INDEX)
        }
        self._counts: Counter[int] = Counter()
        self._first_time: int | None = None
        self._last_time = 0
        self._begin_chunk()
        self._write(opening(library))

    def attach(self, name: str, media_type: str, data: Bytes) -> None:
        offset = self._position
        times = bytes(16)
        names = _text(name) + _text(media_type)
        head = times + names + struct.pack("<Q", len(data))
        checksum = struct.pack("<I", zlib.crc32(data, zlib.crc32(head)))
        self._write(_RECORD_HEAD.pack(_ATTACHMENT, len(head) + len(data) + len(checksum)), head, data, checksum)
        place = struct.pack("<QQ", offset, self._position - offset)
        self._summarize(_ATTACHMENT_INDEX, place, times, struct.pack("<Q", len(data)), names)

    def add(self, channel: Channel, nanoseconds: int, *parts: Bytes) -> None:
        """Add a message whose CDR bytes are the parts joined."""
        key = self._channel_ids.get(channel) or self._declare(channel)
        if self._first_time is None:
            self._first_time = nanoseconds
        self._last_time = nanoseconds
        self._counts[key] += 1
        self._chunk_times.append(nanoseconds)
        self._chunk_index[key].append(struct.pack("<QQ", nanoseconds, self._chunk_bytes))
        size = _MESSAGE_HEAD.size + sum(map(len, parts))
        head = _RECORD_HEAD.pack(_MESSAGE, size) + _MESSAGE_HEAD.pack(key, self._counts[key], nanoseconds, nanoseconds)
        self._chunk += (head, *parts)
        self._chunk_bytes += _RECORD_HEAD.size + size
        if len(self._chunk_times) >= _CHUNK_MESSAGES or self._chunk_bytes >= _CHUNK_BYTES:
            self._end_chunk()
            time.sleep(_CHUNK_PAUSE_S)

    def finish(self) -> None:
        self._end_chunk()
        self._write(_record(_DATA_END, bytes(4)))  # A checksum of 0 is none: each chunk has its own.
        counts = {opcode: len(records) for opcode, records in self._summary.items()}
        totals = self._counts.total(), counts[_SCHEMA], counts[_CHANNEL], counts[_ATTACHMENT_INDEX]
        figures = struct.pack("<QHIIIIQQ", *totals, 0, counts[_CHUNK_INDEX], self._first_time or 0, self._last_time)
        summary = b"".join(record for records in self._summary.values() for record in records)
        summary += _record(_STATISTICS, figures, _by_channel(self._counts))
        summary += _RECORD_HEAD.pack(_FOOTER, _FOOTER_BYTES) + struct.pack("<QQ", self._position, 0)
        self._write(summary, struct.pack("<I", zlib.crc32(summary)), _MAGIC)

    def _write(self, *parts: Bytes) -> None:
        self._file.writelines(parts)
        self._position += sum(map(len, parts))

    def _summarize(self, opcode: int, *fields: bytes) -> bytes:
        self._summary[opcode].append(record := _record(opcode, *fields))
        return record

    def _declare(self, channel: Channel) -> int:
        records = b""
        if channel.type not in self._schema_ids:
            self._schema_ids[channel.type] = len(self._schema_ids) + 1
            text = definition(channel.type)  # Playing and replaying need only the name; viewers need this too.
            fields = _text(channel.type), _text("" if text is None else "ros2msg"), _text(text or "")
            records += self._summarize(_SCHEMA, struct.pack("<H", self._schema_ids[channel.type]), *fields)
        key = self._channel_ids[channel] = len(self._channel_ids) + 1
        qos = _sized(_text("offered_qos_profiles") + _text(_LATCHED_QOS if channel.latched else ""))
        ids = struct.pack("<HH", key, self._schema_ids[channel.type])
        records += self._summarize(_CHANNEL, ids, _text(channel.topic), _text("cdr"), qos)
        self._chunk.append(records)
        self._chunk_bytes += len(records)
        return key

    def _begin_chunk(self) -> None:
        self._chunk: list[Bytes] = []
        self._chunk_bytes = 0
        self._chunk_times: list[int] = []
        self._chunk_index: dict[int, list[bytes]] = defaultdict(list)

    def _end_chunk(self) -> None:
        if not self._chunk_times:
            return
        checksum = 0
        for part in self._chunk:
            checksum = zlib.crc32(part, checksum)  # For a large part, this releases the GIL.
        start = self._position
        span = struct.pack("<QQ", self._chunk_times[0], self._chunk_times[-1])
        size = struct.pack("<Q", self._chunk_bytes)
        head = span + size + struct.pack("<I", checksum) + _text("") + size
        self._write(_RECORD_HEAD.pack(_CHUNK, len(head) + self._chunk_bytes), head, *self._chunk)
        end = self._position
        offsets = {}
        for key, rows in self._chunk_index.items():
            offsets[key] = self._position
            self._write(_record(_MESSAGE_INDEX, struct.pack("<H", key), _sized(b"".join(rows))))
        place = struct.pack("<QQ", start, end - start)
        index_length = struct.pack("<Q", self._position - end)
        self._summarize(_CHUNK_INDEX, span, place, _by_channel(offsets), index_length, _text(""), size, size)
        self._begin_chunk()


def leading_attachments(file: IO[bytes], file_bytes: int) -> Iterator[tuple[str, bytes]]:
    """Yield the name and data of the attachments that follow the header. Raise ValueError for a damaged one."""
    file.seek(len(_MAGIC))
    while len(head := file.read(_RECORD_HEAD.size)) == _RECORD_HEAD.size:
        opcode, size = _RECORD_HEAD.unpack(head)
        if opcode not in (_HEADER, _ATTACHMENT):
            return
        body = file.read(min(size, file_bytes))
        if opcode == _ATTACHMENT:
            if len(body) < size or struct.pack("<I", zlib.crc32(body[:-4])) != body[-4:]:
                raise ValueError("an attachment is cut off or damaged")
            name_end = 20 + int.from_bytes(body[16:20], "little")  # After two times and the name's length.
            type_end = name_end + 4 + int.from_bytes(body[name_end : name_end + 4], "little")
            yield body[20:name_end].decode(), body[type_end + 8 : -4]
