"""Records to a rosbag2 folder, or a bare mcap file."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.drafts import draft_of
from mcl_localizer.offline.bags.records import MAP, Record, is_static

_UNSPECIFIED_DURATION = QosTime(0, 0)  # Selects the middleware's default.
# So that `ros2 bag play` keeps these for late listeners, and matches those that ask for transient local.
_LATCHED = Qos(
    QosHistory.KEEP_LAST,
    1,
    QosReliability.RELIABLE,
    QosDurability.TRANSIENT_LOCAL,
    _UNSPECIFIED_DURATION,
    _UNSPECIFIED_DURATION,
    QosLiveliness.AUTOMATIC,
    _UNSPECIFIED_DURATION,
    False,
)
# Those that the node latches.
_LATCHED_TOPICS = (
    "/amcl_pose",
    "/localization_state",
    "/localization_fit",
    "/localization_confidence",
)


def write_bag(path: Path, records: Iterable[Record], storage: str = "mcap", compressed: bool = False) -> Path:
    """Write a bag, "mcap" or "sqlite3", and return its path. Files of the same names are replaced once it is whole."""
    with _scratch(path, path.parent) as scratch:
        with _recording(draft := scratch / path.name, storage, compressed) as write:
            for record in records:
                write(record)
        path.mkdir(exist_ok=True)
        for file in draft.iterdir():
            file.replace(path / file.name)
    return path


@contextlib.contextmanager
def mcap_writer(stream: IO[bytes], path: Path) -> Iterator[Callable[[Record], None]]:
    """Give a function that takes records. As the block ends, they go to the stream, which is open on `path`."""
    with _scratch(path, None) as scratch:
        with _recording(scratch / "run", "mcap", compressed=True) as write:
            yield write
        with (scratch / "run" / "run.mcap").open("rb") as file:
            shutil.copyfileobj(file, stream)


@contextlib.contextmanager
def _scratch(path: Path, beside: Path | None) -> Iterator[Path]:
    try:
        with draft_of(Path(beside or tempfile.gettempdir(), "mcl_localizer_bag"), is_folder=True) as folder:
            yield folder
    except BrokenPipeError:
        raise
    except OSError as error:
        cure = "Choose another place." if beside else "Set TMPDIR to a folder with enough room."
        raise LocalizerError(f"cannot write {path}: {error.strerror or error}. {cure}") from error


@contextlib.contextmanager
def _recording(folder: Path, storage: str, compressed: bool) -> Iterator[Callable[[Record], None]]:
    store = get_typestore(Stores.ROS2_HUMBLE)
    connections = {}
    writer = Writer(folder, version=8, storage_plugin=StoragePlugin[storage.upper()])
    if compressed:
        writer.set_compression(CompressionMode.STORAGE, CompressionFormat.ZSTD)

    def write(record: Record) -> None:
        time, topic, kind, message = record
        if topic not in connections:
            offered = [_LATCHED] if is_static(topic) or kind == MAP or topic in _LATCHED_TOPICS else []
            connections[topic] = writer.add_connection(topic, kind, typestore=store, offered_qos_profiles=offered)
        writer.write(connections[topic], time, store.serialize_cdr(message, kind))

    with writer:
        yield write
