"""Which files make up the bag that a user named."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path, PureWindowsPath

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.text import Warn
from mcl_localizer.files.yaml_reader import read_yaml

_BAG_FILE = re.compile(r"[^.].*\.(mcap|db3|bag)(\.active)?(\.zstd?)?", re.IGNORECASE)
_PACKED = re.compile(r"\.zstd?$", re.IGNORECASE)
# ROS 1 dates each part of a split bag. So does rosbag2 since Lyrical, which puts the number first.
_PART_NUMBER = re.compile(r"(_?\d{4}(-\d\d){5})?_\d+(?=\.)|\.active")
_NUMBER_FIRST = re.compile(r"\d+_(.*)\d{4}(?:_\d\d){2}-\d\d(?:_\d\d){2}(?=\.)")


def locate(path: Path, warn: Warn) -> list[Path]:
    """Return a bag's files in the order of recording."""
    try:
        if path.name == "metadata.yaml" and path.is_file():
            path = path.parent
        if path.is_file():
            return [path]
        if not path.is_dir():
            raise LocalizerError(
                f"the bag {path} {'is not a file' if path.exists() else 'does not exist'}. Check the path."
            )
        return _files_from_metadata(path, warn) or _files_from_names(path, warn)
    except OSError as error:
        raise LocalizerError(f"cannot read the bag {path}: {error.strerror or error}.") from error


def _files_in(folder: Path) -> dict[str, Path]:
    """Return bag files by their unpacked name. If packing was interrupted, the unpacked one is the whole one."""
    files = sorted(
        (file for file in folder.iterdir() if _BAG_FILE.fullmatch(file.name) and file.is_file()), reverse=True
    )
    return {_PACKED.sub("", file.name): file for file in files}


def _files_from_metadata(folder: Path, warn: Warn) -> list[Path]:
    """Only the list of files is taken from metadata.yaml. The files know the rest, also where it is stale."""
    names: list[str] = []
    with contextlib.suppress(LocalizerError, LookupError, TypeError):
        listed = read_yaml(folder / "metadata.yaml")["rosbag2_bagfile_information"]["relative_file_paths"]
        names = list(dict.fromkeys(_PACKED.sub("", PureWindowsPath(name).name) for name in listed))
    present = _files_in(folder)
    files = [present[name] for name in names if name in present]
    if files and len(files) < len(names):
        missing = ", ".join(name for name in names if name not in present)
        warn("bag_part_missing", f"{folder} lacks {missing}, so the recording has a gap. Copy the whole folder again.")
    return files


def _files_from_names(folder: Path, warn: Warn) -> list[Path]:
    present = _files_in(folder)
    parts = [_bag_and_part(name) for name in present]
    if len({bag for bag, _ in parts}) == 1 and len(set(parts)) == len(parts):
        return [present[name] for name in sorted(present, key=_natural_sort_key)]
    choices = list(present.values()) or [
        inner for inner in folder.iterdir() if inner.is_dir() and os.access(inner, os.R_OK) and _files_in(inner)
    ]
    if len(choices) == 1:
        return locate(choices[0], warn)
    if choices:
        raise LocalizerError(f"{folder} holds several bags. Name one: {', '.join(sorted(map(str, choices)))}.")
    raise LocalizerError(f"{folder} is not a bag: it holds no .mcap, .db3 or .bag file.")


def _bag_and_part(name: str) -> tuple[str, str]:
    """Return from a file's name the key of its bag, and the key of this part of it."""
    if match := _NUMBER_FIRST.match(name):
        return match[1], name.partition("_")[0]
    return _PART_NUMBER.sub("", name), name


def _natural_sort_key(name: str) -> list[str]:
    return [part.zfill(20) for part in re.split(r"(\d+)", name)]
