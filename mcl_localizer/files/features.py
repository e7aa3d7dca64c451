"""Landmark lists, ceiling images and masks."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from mcl_localizer.core.maps.features import DEFAULT_SIGMA_M, Ceiling, FeatureMaps, Landmarks
from mcl_localizer.core.maps.grid import MAX_COORDINATE, Grid
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.images import open_picture
from mcl_localizer.files.maps import describe_map, load_map
from mcl_localizer.files.text import Warn, ignore
from mcl_localizer.files.yaml_reader import read_yaml, scalar, unambiguous
from mcl_localizer.parameters import Parameters

_EXAMPLE = "`landmarks: [{id: tag_6, x: 0.49, y: -4.95}, ...]`"  # For error messages.
_KEYS = ("id", "x", "y", "sigma", "z", "yaw")  # Surveys often list the last two. They are not used.
_MAX_EXTENT_M = 20_000.0  # Chosen: a wider spread of landmarks suggests that the unit is not metres.
_MAX_SIGMA_M = 10.0  # Chosen.
_MAX_WARNINGS = 5  # Chosen: of keys with no value.


def load_feature_maps(parameters: Parameters, warn: Warn = ignore) -> FeatureMaps:
    """Read the files that the parameters name."""
    return FeatureMaps(
        load_landmarks(parameters.landmarks_file, warn) if parameters.landmarks_file else None,
        load_ceiling(parameters.ceiling_file) if parameters.ceiling_file else None,
        load_mask(parameters.ignore_mask_file, warn) if parameters.ignore_mask_file else None,
    )


def load_mask(path: str | Path, warn: Warn = ignore) -> Grid:
    """Read one of Nav2's filter masks. Unlike a map, it needs no occupied or free cell."""
    # Free and unknown cells mean the same in a mask.
    return load_map(path, lambda code, message: None if code == "map_unknown_as_free" else warn(code, message))


def load_landmarks(path: str | Path, warn: Warn = ignore) -> Landmarks:
    """Read a list of landmarks. Other keys are allowed, with a warning for those that may be mistakes."""
    document = read_yaml(path)
    entries = unambiguous(document.get("landmarks"), f"{path}: landmarks") if isinstance(document, dict) else None
    if not isinstance(entries, list) or not entries:
        raise LocalizerError(f"{path} lists no landmarks. Write it as {_EXAMPLE}.")
    for key, value in document.items():
        if key != "landmarks" and (key in ("id", "x", "y") or _lists_positions(value, entries)):
            warn("landmarks_ignored", f"{path}: {key!r:.40} stands beside `landmarks`, and is ignored.")
    empty_keys: dict[str, str] = {}  # Where each was first seen.
    positions, sigmas, ids, seen_ids = [], [], [], set()
    for number, entry in enumerate(entries, start=1):
        where = f"{path}: landmark {number}"
        if not isinstance(entry, dict):
            raise LocalizerError(f"{where} is {entry!r:.60}. Write the file as {_EXAMPLE}.")
        positions.append([_coordinate(entry, axis, where) for axis in "xy"])
        sigmas.append(_sigma(entry, where))
        for key, value in entry.items():
            if value is None and key not in _KEYS:
                empty_keys.setdefault(key, where)
        ids.append(_landmark_id(entry, where))
        if ids[-1] and ids[-1] in seen_ids:
            raise LocalizerError(f"{where} repeats the id {ids[-1]!r:.60}. Give each tag its own.")
        seen_ids.add(ids[-1])
    if np.ptp(positions, axis=0).max() > _MAX_EXTENT_M:
        raise LocalizerError(
            f"{path}: the landmarks are over {_MAX_EXTENT_M / 1000:g} km apart. Give x and y in metres."
        )
    for key, where in list(empty_keys.items())[:_MAX_WARNINGS]:
        advice = "If it is not meant to be empty, look for a comma too many, or a lost colon."
        warn("landmarks_ignored", f"{where} has {key!r:.40} with no value, which is ignored. {advice}")
    return Landmarks(np.array(positions), tuple(ids), np.array(sigmas))


def _lists_positions(value: object, entries: list[Any]) -> bool:
    """Say whether a value lists positions, other than those that an alias makes `entries` too."""
    used = set(map(id, entries))
    items = value if isinstance(value, list) else []
    return any(isinstance(item, dict) and {"x", "y"} <= item.keys() and id(item) not in used for item in items)


def _coordinate(entry: dict[str, Any], axis: str, where: str) -> float:
    if axis not in entry:
        raise LocalizerError(f"{where} has no {axis}. Write the file as {_EXAMPLE}.")
    value = unambiguous(entry[axis], f"{where}: {axis}")
    number = scalar(value) if isinstance(value, str) else value
    if isinstance(number, bool) or not isinstance(number, int | float) or not abs(number) < MAX_COORDINATE / 2:
        raise LocalizerError(f"{where}: {axis} is {value!r:.40}; it must be a finite number of metres.")
    return float(number)


def _sigma(entry: dict[str, Any], where: str) -> float:
    """Return a reflector's standard deviation. A tag's is not used, and may be anything."""
    if "sigma" not in entry or "id" in entry:
        return DEFAULT_SIGMA_M
    if not 0 <= (sigma := _coordinate(entry, "sigma", where)) <= _MAX_SIGMA_M:
        raise LocalizerError(f"{where}: sigma is {sigma:g}; it must be from 0 to {_MAX_SIGMA_M:g} metres.")
    return sigma


def _landmark_id(entry: dict[str, Any], where: str) -> str:
    if "id" not in entry:
        if unknown_keys := [key for key in entry if key not in _KEYS]:  # A misspelt id would silently make a reflector.
            raise LocalizerError(
                f"{where} has {unknown_keys[0]!r:.40} but no id. "
                "A tag needs `id`; a reflector, only x and y, and perhaps sigma."
            )
        return ""
    value = unambiguous(entry["id"], f"{where}: id")
    name = str(value).strip().lstrip("/")
    if isinstance(value, bool) or not isinstance(value, str | int) or not name:
        raise LocalizerError(f"{where}: id is {value!r:.40}; give the tag's TF frame, or no id for a reflector.")
    return name


def load_ceiling(path: str | Path) -> Ceiling:
    """Read a map YAML whose image is the ceiling's brightness. Transparent pixels are unknown."""
    description = describe_map(os.path.expanduser(path))
    try:
        with description.image.open("rb") as file:
            picture = open_picture(file, description.image)
            levels, top = np.empty((picture.height, picture.width), np.float32), 0
            for strip, transparent in picture.strips:
                rows = levels[::-1][top : top + len(strip)]
                rows[:] = 1 - strip / picture.white if description.negate else strip / picture.white
                if transparent is not None:
                    rows[transparent] = np.nan
                top += len(strip)
    except OSError as error:
        raise LocalizerError(f"cannot read {description.image}: {error.strerror or error}.") from error
    if np.isnan(levels).all() or np.nanmin(levels) == np.nanmax(levels):
        raise LocalizerError(
            f"{description.image} is all one shade, so it tells no place from another. Build it again."
        )
    ceiling = Ceiling(levels, description.resolution, description.origin)
    try:
        ceiling.area()
    except LocalizerError as error:
        raise LocalizerError(f"{path}: {error}") from error
    return ceiling
