"""The file that keeps the pose across a restart: flat YAML, which Nav2's AMCL also reads and writes."""

from __future__ import annotations

import json
import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import write_atomically
from mcl_localizer.files.yaml_reader import merge, read_yaml, scalar, unambiguous

_VERSION = 1  # Nav2's files have no version line, and the same keys
_AXES = ("x", "y", "yaw")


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
    # Nav2 does not take quotes off, so they are kept for names that YAML would read as something else.
    plain = re.fullmatch(r"[\w/.-]*", saved.frame) and scalar(saved.frame) == saved.frame
    frame = saved.frame if plain else json.dumps(saved.frame, ensure_ascii=False)
    with write_atomically(path) as stream:
        stream.write(
            f"version: {_VERSION}\ntimestamp: {stamp // 10**9}.{stamp % 10**9:09d}\nframe_id: {frame}\n"
            f"x: {x:.6f}\ny: {y:.6f}\nz: 0.0\nyaw: {yaw:.6f}\n"
        )


def load_pose(path: Path) -> SavedPose | None:
    """Return the saved pose, or None if there is no such file."""
    if not os.path.exists(path):
        return None
    if not os.path.isfile(path):
        raise LocalizerError(f"the saved pose {path} is not a file.")
    fields: dict[str, Any] = {}
    try:
        document = read_yaml(path)
        for key, value in document.items() if isinstance(document, dict) else ():
            merge(fields, key.lower(), value)
        version, frame, *values = (unambiguous(fields.get(key), key) for key in ("version", "frame_id", *_AXES))
    except LocalizerError as error:
        raise LocalizerError(f"the saved pose {path} is damaged or unreadable: {error}") from error
    if version is not None and scalar(str(version)) != _VERSION:
        raise LocalizerError(
            f"the saved pose {path} has version {str(version)!r:.20}, and this release reads version {_VERSION}."
        )
    x, y, yaw = (_number(value, key, path) for key, value in zip(_AXES, values, strict=True))
    return SavedPose((x, y, yaw), "" if frame is None else str(frame).strip().removeprefix("/"))


def _number(value: object, key: str, path: Path) -> float:
    number = scalar(str(value))
    if isinstance(number, bool) or not isinstance(number, int | float) or not math.isfinite(number):
        raise LocalizerError(f"the saved pose {path} is damaged: it has no finite number for `{key}`.")
    return float(number)
