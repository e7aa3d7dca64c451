"""Drafts: files and folders that are being written. Each is locked while its process lives, and removed after."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_MAX_NAME_CHARS = 40  # Derived: at four bytes each, a draft's name stays within 255 bytes.
_DRAFT = re.compile(r"\.(.*)\.[0-9a-f]{8}\.part", re.DOTALL)


@contextlib.contextmanager
def draft_of(target: Path, is_folder: bool = False) -> Iterator[Path]:
    """Make an empty draft beside `target`, and remove it at the end unless it was renamed. Raises OSError."""
    name = target.name[:_MAX_NAME_CHARS]
    remove_abandoned(target.parent, lambda other: other == name)
    while True:
        path = target.with_name(f".{name}.{secrets.token_hex(4)}.part")
        if is_folder:
            path.mkdir(0o700)
        else:
            path.touch(exist_ok=False)
        with contextlib.ExitStack() as stack:
            stack.callback(_remove, path)
            with contextlib.suppress(OSError):  # Where there are no locks, no draft counts as abandoned.
                stack.enter_context(_locked(path, wait=True))
            if path.exists():  # Else another process removed it before it was locked.
                yield path
                return


def remove_abandoned(folder: Path, is_ours: Callable[[str], object]) -> None:
    """Remove the drafts that killed processes left. `is_ours` is given the start of each target's name."""
    with contextlib.suppress(OSError):
        for name in os.listdir(folder):
            if (match := _DRAFT.fullmatch(name)) and is_ours(match[1]):
                with contextlib.suppress(OSError), _locked(folder / name, wait=False):
                    _remove(folder / name)


@contextlib.contextmanager
def _locked(path: Path, wait: bool) -> Iterator[None]:
    """Hold a lock that ends with its process, however that ends."""
    if sys.platform == "win32":
        raise OSError("there is no flock")
    access = os.O_RDONLY if path.is_dir() else os.O_WRONLY  # NFS locks only a file that is open for writing.
    descriptor = os.open(path, access | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()
