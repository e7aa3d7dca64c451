"""The folder of recordings: their names, and the disk space that they may take."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import shutil
import time
from pathlib import Path

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import write_atomically
from mcl_localizer.files.drafts import remove_abandoned
from mcl_localizer.recording.manifest import is_recording
from mcl_localizer.recording.snapshot import Snapshot

QUOTA_BYTES = 500 * 10**6  # Chosen: about 150 recordings of a 2D laser, or five of a 3D lidar.
_RESERVE_BYTES = 100 * 10**6  # Chosen: free space that is left for the robot's other programs.
_PREFIX = r"\d{8}T\d{6}Z_[0-9a-f]{4}_"
_NAME = re.compile(_PREFIX + r"[a-z]+\.mcap")


def new_path(configured: str, namespace: str, reason: str) -> Path:
    """Name a recording in the configured folder, or else in the namespace's own under ROS_HOME. It touches no disk."""
    default = Path(os.environ.get("ROS_HOME") or "~/.ros", "mcl_localizer", *namespace.split("/"), "recordings")
    name = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}_{secrets.token_hex(2)}_{reason}.mcap"
    return Path(os.path.abspath(os.path.expanduser(configured or default)), name)


def save(snapshot: Snapshot, path: Path) -> None:
    """Write a recording, after deleting the oldest ones beyond the quota. If it cannot fit, none is deleted."""
    folder, size = path.parent, snapshot.max_file_bytes()
    if size > QUOTA_BYTES:
        raise LocalizerError(f"it would take over {QUOTA_BYTES / 1e6:.0f} MB. Crop the map, or use larger cells.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        remove_abandoned(folder, _NAME.fullmatch)
        surplus = _oldest_beyond(folder, QUOTA_BYTES - size)
        if shutil.disk_usage(folder).free + sum(surplus.values()) < size + _RESERVE_BYTES:
            raise LocalizerError(f"the disk of {folder} is nearly full. Free some space, or set recording_folder.")
        for old in surplus:
            old.unlink(missing_ok=True)
    except OSError as error:
        raise LocalizerError(f"cannot use {folder}: {error.strerror or error}. Set recording_folder.") from error
    with write_atomically(path, binary=True) as file:
        snapshot.write(file)


def _oldest_beyond(folder: Path, allowed_bytes: int) -> dict[Path, int]:
    """Return the recordings to delete, with their sizes. Only a file with the recorder's name and header counts."""
    found = []
    for path in folder.iterdir():
        if _NAME.fullmatch(path.name) and not path.is_symlink() and path.is_file() and is_recording(path):
            with contextlib.suppress(FileNotFoundError):  # Another node may share the folder.
                status = path.stat()
                found.append((status.st_mtime_ns, path, status.st_size))
    surplus, total = {}, 0
    for _, path, size in sorted(found, reverse=True):
        total += size
        if total > allowed_bytes:
            surplus[path] = size
    return surplus
