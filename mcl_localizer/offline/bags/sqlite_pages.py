"""The messages of a db3 file that SQLite refuses, read page by page (https://www.sqlite.org/fileformat2.html).

SQLite reaches rows through a tree whose upper pages may lie past the cut, so it would lose rows that are still there.
"""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

from mcl_localizer.offline.bags.salvage import CORRUPTION_ERRORS
from mcl_localizer.offline.bags.storage import MAX_BLOCK_BYTES, Raw, channel

_TABLE_LEAF = b"\x0d"  # The page type of a table's b-tree leaf.
_NUMBER_BYTES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)  # The size of a value, by its serial type.


def scan_sqlite(file: BinaryIO) -> Iterator[Raw]:
    """Yield the messages of a db3 file. Tables are told apart by the shape of their rows."""
    pages = _Pages(file)
    channels = {}
    leaves = []
    for number in range(2, pages.count + 1):
        for key, row in pages.rows(number):
            if _is_message(row):
                leaves.append((key, number))
                break
            if row[3:4] == ["cdr"] and isinstance(row[1], str) and isinstance(row[2], str):
                channels[key] = channel(*row[1:4])
    newest = 0
    for _, number in sorted(leaves):
        for key, row in pages.rows(number):
            if key > newest and _is_message(row) and row[1] in channels:  # A freed page may hold old copies.
                newest = key
                yield channels[row[1]], row[2], row[3]


def _is_message(row: list[Any]) -> bool:
    return [type(value) for value in row[1:4]] == [int, int, bytes]


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index in range(at, at + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[at + 8], at + 9


def _columns(record: bytes) -> list[Any]:
    header_end, at = _varint(record, 0)
    body = header_end
    row: list[Any] = []
    while at < header_end:
        kind, at = _varint(record, at)
        size = _NUMBER_BYTES[kind] if kind < 12 else (kind - 12) // 2
        data = record[body : body + size]
        body = body + size
        if kind < 12:
            row.append(1 if kind == 9 else int.from_bytes(data, "big", signed=True))
        else:
            row.append(data.decode(errors="replace") if kind % 2 else data)
    return row


class _Pages:
    def __init__(self, file: BinaryIO) -> None:
        size, reserved = struct.unpack_from(">H2xB", file.read(100), 16)
        self._file = file
        self._size = 65536 if size == 1 else max(size, 512)
        self._usable = self._size - reserved
        self.count = file.seek(0, 2) // self._size

    def _page(self, number: int) -> bytes:
        if not 0 < number <= self.count:
            raise EOFError
        self._file.seek((number - 1) * self._size)
        return self._file.read(self._usable)

    def rows(self, number: int) -> Iterator[tuple[int, list[Any]]]:
        """Yield the key and columns of each whole row on a page."""
        page = self._page(number)
        if page.startswith(_TABLE_LEAF):
            for index in range(int.from_bytes(page[3:5], "big")):
                with contextlib.suppress(*CORRUPTION_ERRORS):
                    size, at = _varint(page, struct.unpack_from(">H", page, 8 + 2 * index)[0])
                    key, at = _varint(page, at)
                    yield key, _columns(self._record(page, at, size))

    def _record(self, page: bytes, at: int, size: int) -> bytes:
        most = self._usable - 35
        if size <= most:
            return page[at : at + size]
        if size > min(MAX_BLOCK_BYTES, self.count * self._size):
            raise EOFError
        least = (self._usable - 12) * 32 // 255 - 23
        local = least + (size - least) % (self._usable - 4)
        local = local if local <= most else least
        record = bytearray(page[at : at + local])
        link = page[at + local : at + local + 4]
        while len(record) < size:  # The rest is in a chain of overflow pages.
            page = self._page(int.from_bytes(link, "big"))
            record += page[4:]
            link = page[:4]
        return bytes(record[:size])
