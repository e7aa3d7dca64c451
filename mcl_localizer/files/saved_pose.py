"""The file that keeps the pose across a restart: `key: value` lines, which Nav2's AMCL also reads and writes."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import NamedTuple

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import write_atomically

_VERSION = "1"  # Nav2's files have no version line, and the same keys
_MAX_BYTES = 4096


class SavedPose(NamedTuple):
    """A pose (x, y, yaw) in a frame, which is empty if the file names none."""

    pose: tuple[float, float, float]
    frame: str


def pose_path(configured: str, namespace: str) -> Path:
    """Return the configured path, or else the namespace's own file under ROS_HOME."""
    home = Path(os.environ.get("ROS_HOME") or "~/.ros", "mcl_localizer", *namespace.split("/"))
    return Path(os.path.expanduser(configured or home / "pose.yaml"))


def save_pose(path: Path, saved: SavedPose, stamp: int) -> None:
    """Replace the file in one step, so that it is readable whenever the process dies."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LocalizerError(f"cannot make the folder {path.parent}: {error.strerror}.") from error
    x, y, yaw = map(float, saved.pose)
    with write_atomically(path) as stream:
        stream.write(
            f"version: {_VERSION}\ntimestamp: {stamp // 10**9}.{stamp % 10**9:09d}\nframe_id: {saved.frame}\n"
            f"x: {x:.6f}\ny: {y:.6f}\nz: 0.0\nyaw: {yaw:.6f}\n"
        )


def load_pose(path: Path) -> SavedPose | None:
    """Return the saved pose, or None if there is no such file."""
    if not os.path.exists(path):
        return None
    if not os.path.isfile(path):
        raise LocalizerError(f"the saved pose {path} is not a file.")
    try:
        with path.open(encoding="utf-8", errors="replace") as stream:
            lines = stream.read(_MAX_BYTES).splitlines()
    except OSError as error:
        raise LocalizerError(f"cannot read the saved pose {path}: {error.strerror}.") from error
    fields = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    if fields.get("version", _VERSION) != _VERSION:
        raise LocalizerError(
            f"the saved pose {path} has version {fields['version']!r:.20}, and this release reads version {_VERSION}."
        )
    x, y, yaw = (_number(fields, key, path) for key in ("x", "y", "yaw"))
    return SavedPose((x, y, yaw), fields.get("frame_id", "").removeprefix("/"))


def _number(fields: dict[str, str], key: str, path: Path) -> float:
    try:
        value = float(fields.get(key, ""))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise LocalizerError(f"the saved pose {path} is damaged: it has no finite number for `{key}`.")
    return value
