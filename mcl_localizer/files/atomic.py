"""Atomic file output: each file is written under a temporary name in its target folder, and then renamed."""

from __future__ import annotations

import contextlib
import io
import os
import re
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.drafts import draft_of


class _LabelledFile(io.FileIO):
    """A file whose write errors name its path, so that a full disk is reported for the right output."""

    label: str | Path

    def write(self, data: Any) -> int:
        with _reporting_write_errors(self.label):
            return super().write(data)


@contextlib.contextmanager
def _reporting_write_errors(path: str | Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise LocalizerError(f"cannot write {path}: {error.strerror or error}. Choose another place.") from error


def _descriptor(path: str | Path) -> int | None:
    """Return the open descriptor that a path such as /dev/stdout stands for."""
    name = os.path.abspath(path)
    match = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", name)
    return int(match[1]) if match else {"/dev/stdout": 1, "/dev/stderr": 2}.get(name)


def is_standard_output(path: str | Path) -> bool:
    """Return whether writing to `path` would mix with what is printed."""
    return _descriptor(path) == 1


def _is_stream(path: str | Path) -> bool:
    return _descriptor(path) is not None or (os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)))


@contextlib.contextmanager
def _open(file: int | str | Path, label: str | Path, binary: bool) -> Iterator[IO[Any]]:
    with _reporting_write_errors(label):
        raw = _LabelledFile(file, "w")
    raw.label = label
    buffered = io.BufferedWriter(raw)
    with buffered if binary else io.TextIOWrapper(buffered, "utf-8", "backslashreplace", newline="") as stream:
        yield stream


class OutputFiles:
    """Files that are replaced together, for a `with` block: only if it ends well, and all of them reach the disk."""

    def __init__(self) -> None:
        self._drafts = contextlib.ExitStack()
        self._streams = contextlib.ExitStack()
        self._unsynced: list[tuple[str, IO[Any]]] = []
        self._renames: list[tuple[str, Path, Path]] = []  # The name as given, the draft and its target.

    def __enter__(self) -> OutputFiles:
        return self

    def open(self, path: str | Path, binary: bool = False) -> IO[Any]:
        """Refuse an unwritable place at once. A link is followed; devices and pipes are written directly."""
        path = os.path.expanduser(path)
        if _is_stream(path):
            descriptor = _descriptor(path)
            with _reporting_write_errors(path):
                file = path if descriptor is None else os.dup(descriptor)  # Opening anew would truncate a `>>` file.
            return self._streams.enter_context(_open(file, path, binary))
        target = Path(os.path.realpath(path))
        if os.path.isdir(target) or path.endswith(os.sep):
            raise LocalizerError(f"cannot write {path}: it is a folder. Name a file.")
        if os.path.exists(target) and not os.access(target, os.W_OK):
            raise LocalizerError(f"cannot write {path}: it is read-only. Choose another place.")
        with _reporting_write_errors(path):
            draft = self._drafts.enter_context(draft_of(target))
        stream = self._streams.enter_context(_open(draft, path, binary))
        self._unsynced.append((path, stream))
        self._renames.append((path, draft, target))
        return stream

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._drafts:
            with self._streams:
                if error_type is not None:
                    return
                for path, stream in self._unsynced:
                    stream.flush()
                    with _reporting_write_errors(path):
                        os.fsync(stream.fileno())
            for path, draft, target in reversed(self._renames):  # A map's image comes before the YAML that names it.
                with contextlib.suppress(OSError):
                    draft.chmod(stat.S_IMODE(target.stat().st_mode))
                with _reporting_write_errors(path):
                    draft.replace(target)


@contextlib.contextmanager
def write_atomically(path: str | Path, binary: bool = False) -> Iterator[IO[Any]]:
    """Open one file for writing, as `OutputFiles` does."""
    with OutputFiles() as files:
        yield files.open(path, binary)


def check_distinct(
    outputs: Iterable[str | Path | None], inputs: Iterable[str | Path | None] = (), cure: str = "Choose another name."
) -> None:
    """Refuse an output that would replace an input or another output. None stands for a file not asked for."""
    taken = {_file_identity(path): f"the input {path}" for path in inputs if path}
    for path in outputs:
        if path and not _is_stream(path):
            if _file_identity(path) in taken:
                raise LocalizerError(f"writing {path} would replace {taken[_file_identity(path)]}. {cure}")
            taken[_file_identity(path)] = "another output"


def _file_identity(path: str | Path) -> object:
    path = os.path.expanduser(path)
    try:
        status = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
