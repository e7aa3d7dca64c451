"""Whole bag files, read through their indexes."""

from __future__ import annotations

import shutil
import sqlite3
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from mcl_localizer.offline.bags.storage import Channel, Raw, channel


class RosbagsStorage:
    """A ROS 1 or mcap file, read by rosbags."""

    def __init__(self, path: Path, encoding: str) -> None:
        self._reader: Any
        if encoding == "ros1":
            from rosbags.rosbag1 import Reader

            self._reader = Reader(path)
            self._reader.open()
            span = self._reader
        else:
            from rosbags.rosbag2.storage_mcap import McapReader  # Its wrapper goes by the suffix, and we by content.

            self._reader = McapReader(path)
            self._reader.open()
            span = self._reader.metadata
        self.start = span.start_time
        self.end = span.end_time - 1
        self.counts: dict[Channel, int] = Counter()
        self._channels = {}
        for link in self._reader.connections:
            self._channels[link.id] = channel(
                link.topic, link.msgtype, getattr(link.ext, "serialization_format", encoding)
            )
            self.counts[self._channels[link.id]] += link.msgcount

    def messages(self, channels: Collection[Channel], start: int, end: int) -> Iterator[Raw]:
        names = self._channels
        if links := [link for link in self._reader.connections if names[link.id] in channels]:
            for link, time, data in self._reader.messages(links, start, end + 1):
                yield names[link.id], time, data

    def close(self) -> None:
        self._reader.close()


class SqliteStorage:
    """A db3 file. rosbags would overlook the journal, where a recorder that lost power leaves its newest messages."""

    def __init__(self, path: Path, scratch: Path) -> None:
        options = "?mode=ro&immutable=1"
        if journals := journals_of(path):  # SQLite recovers by writing, so it gets a copy.
            for file in (path, *journals):
                shutil.copyfile(file, scratch / file.name)
            path = scratch / path.name
            options = ""
        self._database = sqlite3.connect(path.absolute().as_uri() + options, uri=True)
        try:
            topics = self._database.execute("SELECT id, name, type, serialization_format FROM topics")
            self._channels = {key: channel(*names) for key, *names in topics}
            rows = self._database.execute(
                "SELECT topic_id, count(*), min(timestamp), max(timestamp) FROM messages GROUP BY topic_id"
            ).fetchall()
        except BaseException:
            self.close()
            raise
        self.start = min((row[2] for row in rows), default=0)
        self.end = max((row[3] for row in rows), default=0)
        self.counts: dict[Channel, int] = Counter(dict.fromkeys(self._channels.values(), 0))
        for key, count, _, _ in rows:
            if key in self._channels:
                self.counts[self._channels[key]] += count

    def messages(self, channels: Collection[Channel], start: int, end: int) -> Iterator[Raw]:
        names = self._channels
        keys = ", ".join(str(int(key)) for key, name in names.items() if name in channels)
        query = (
            "SELECT topic_id, timestamp, data FROM messages "
            f"WHERE topic_id IN ({keys}) AND timestamp BETWEEN ? AND ? ORDER BY timestamp, id"
        )
        for key, time, data in self._database.execute(query, (start, end)):
            yield names[key], time, data

    def close(self) -> None:
        self._database.close()


def journals_of(path: Path) -> list[Path]:
    """Return the unmerged journals that lie beside a db3 file."""
    candidates = (path.with_name(path.name + suffix) for suffix in ("-wal", "-journal"))
    return [file for file in candidates if file.is_file() and file.stat().st_size]
