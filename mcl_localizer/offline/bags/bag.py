"""A bag, whatever its format, number of files or state."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.text import Warn, ignore
from mcl_localizer.offline.bags.decoding import canonical_type, decoder
from mcl_localizer.offline.bags.indexed import RosbagsStorage, SqliteStorage, journals_of
from mcl_localizer.offline.bags.locate import locate
from mcl_localizer.offline.bags.records import Record
from mcl_localizer.offline.bags.salvage import SalvagedStorage, Scanner, scan_mcap, scan_ros1
from mcl_localizer.offline.bags.sqlite_pages import scan_sqlite
from mcl_localizer.offline.bags.storage import ZSTD_MAGIC, Channel, Raw, Storage, unpack_file

_BATCH_BYTES = 1 << 16  # Chosen: decoded in one go.
_SCANNERS: dict[bytes, Scanner] = {b"\x89MCAP0": scan_mcap, b"SQLite format 3": scan_sqlite, b"#ROSBAG V2.0": scan_ros1}


class Topic(NamedTuple):
    """A topic that has messages. Its name starts with a slash."""

    name: str
    type: str
    messages: int


class _Part(NamedTuple):
    name: Path
    unpacked: Path
    scanner: Scanner
    storage: Storage


class Bag(contextlib.ExitStack):
    """An open bag; use it in a `with` block. `start` and `end` are times of recording, in nanoseconds."""

    def __init__(self, path: str | Path, warn: Warn = ignore) -> None:
        super().__init__()
        self.path = Path(os.path.expanduser(path))
        self._warn = warn
        self._warned: set[tuple[str, object]] = set()
        self.files = locate(self.path, warn)
        with contextlib.ExitStack() as undo:
            undo.callback(self.close)
            parts = [self._open(file) for file in self.files]
            self._parts = [part for part in parts if part and any(part.storage.counts.values())]
            if not self._parts:
                raise LocalizerError(f"the bag {self.path} is empty: it holds no message that can be read.")
            undo.pop_all()
        self.start = min(part.storage.start for part in self._parts)
        self.end = max(part.storage.end for part in self._parts)
        counts: Counter[tuple[str, str]] = Counter()
        for part in self._parts:
            for channel, count in part.storage.counts.items():
                counts[channel.topic, canonical_type(channel.type)] += count
        self.topics = [Topic(*key, count) for key, count in sorted(counts.items()) if count]

    def read(self, topics: Collection[Topic], start: int = 0, end: int = 2**62) -> Iterator[Record]:
        """Yield the messages of `topics` recorded from `start` to `end`. Others are not decoded."""
        wanted = {(topic.name, topic.type) for topic in topics}
        for part in self._parts:
            routes = {
                channel: (kind, decoder(channel))
                for channel in part.storage.counts
                if (channel.topic, kind := canonical_type(channel.type)) in wanted
            }
            # Decoding in batches keeps the decoder in the processor's cache, and then the caller's code.
            decoded: list[Record] = []
            size = 0
            for channel, time, data in self._raw(part, routes, start, end) if routes else ():
                kind, decode = routes[channel]
                try:
                    decoded.append(Record(time, channel.topic, kind, decode(data)))
                except Exception:  # Damaged bytes fail in many ways.
                    problem = f"{channel.topic} has messages that are no valid {kind} in {channel.encoding}"
                    self._warn_once("bag_bad_message", channel, f"{part.name}: {problem}. They are skipped.")
                if (size := size + len(data)) > _BATCH_BYTES:
                    yield from decoded
                    decoded = []
                    size = 0
            yield from decoded

    def _raw(self, part: _Part, channels: Collection[Channel], start: int, end: int) -> Iterator[Raw]:
        try:
            for raw in part.storage.messages(channels, start, end):
                start = raw[1] + 1
                yield raw
        except Exception as error:  # The index was valid, but the data that it points to is not.
            self._warn_once(
                "bag_damaged", part.name, f"{part.name} is damaged ({error}). What can be read is replayed."
            )
            yield from SalvagedStorage(part.unpacked, part.scanner).messages(channels, start, end)

    def _warn_once(self, code: str, subject: object, message: str) -> None:
        if (code, subject) not in self._warned:
            self._warned.add((code, subject))
            self._warn(code, message)

    def _warn_cut_off(self, name: Path) -> None:
        self._warn_once(
            "bag_cut_off",
            name,
            f"{name} is cut off or damaged, as after a power loss or an unfinished copy. It is read as far as it goes.",
        )

    def _scratch(self) -> Path:
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="mcl_localizer_")))

    def _open(self, name: Path) -> _Part | None:
        try:
            path = self._unpack(name) if _head(name).startswith(ZSTD_MAGIC) else name
            head = _head(path)
            scanner = next((scan for magic, scan in _SCANNERS.items() if head.startswith(magic)), None)
            if scanner:
                storage = self._storage(name, path, scanner)
                self.callback(storage.close)
                return _Part(name, path, scanner, storage)
        except OSError as error:
            raise LocalizerError(f"cannot read the bag {name}: {error.strerror or error}.") from error
        if not head.strip(b"\0"):  # The recorder had only just made this file.
            self._warn_cut_off(name)
            return None
        if head.startswith(b"version https://git-lfs"):
            raise LocalizerError(f"{name} is only a Git LFS pointer. Fetch the bag with `git lfs pull`.")
        raise LocalizerError(f"{name} is not a bag: it is neither mcap, SQLite nor a ROS 1 bag of version 2.0.")

    def _unpack(self, name: Path) -> Path:
        path = self._scratch() / name.stem
        try:
            with name.open("rb") as source, path.open("wb") as target:
                if not unpack_file(source, target):
                    self._warn_cut_off(name)
        except OSError as error:
            raise LocalizerError(f"cannot unpack {name}: {error}. Set TMPDIR to a folder with enough room.") from error
        return path

    def _storage(self, name: Path, path: Path, scanner: Scanner) -> Storage:
        if scanner is scan_sqlite and journals_of(path):
            self._warn_cut_off(name)
        try:
            if scanner is scan_sqlite:
                return SqliteStorage(path, self._scratch())
            return RosbagsStorage(path, "ros1" if scanner is scan_ros1 else "cdr")
        except Exception:  # Without its index a file fails in many ways.
            if not _is_finished_mcap(path):  # rosbags also refuses valid ones that ROS 2 did not write.
                self._warn_cut_off(name)
            return SalvagedStorage(path, scanner)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


def _is_finished_mcap(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(8, path.stat().st_size - 8))
        return file.read() == b"\x89MCAP0\r\n"
