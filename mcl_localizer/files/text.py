"""Reads text files in UTF-8, UTF-16 or UTF-32, with any line endings."""

from __future__ import annotations

import codecs
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from mcl_localizer.errors import LocalizerError

Warn: TypeAlias = Callable[[str, str], None]
"""Takes a short code and a message about something odd that did not stop a file from being read."""

UNDECODABLE = "\ufffd"
_BYTE_ORDER_MARKS = (  # UTF-32's byte-order mark starts with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def ignore(code: str, message: str) -> None:
    """A `Warn` for callers who do not care."""


def read_text(path: str | Path, limit: int) -> str:
    """Return a file of at most `limit` bytes, with Unix line ends and UNDECODABLE for bytes of unknown meaning."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise LocalizerError(f"cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from error
    if len(data) > limit:
        raise LocalizerError(f"{path} is larger than the limit of {limit >> 20} MiB. Is it the right file?")
    text = data.decode(_encoding(data), errors="replace").replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise LocalizerError(f"{path} is not a text file. Is it the right file?")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    head = data[:200]
    for half, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if half.count(0) > len(half) / 2:
            return encoding
    return "utf-8"
