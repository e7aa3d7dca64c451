"""map_server's maps: a YAML file that describes an image."""

from __future__ import annotations

import contextlib
import difflib
import io
import math
import os
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import yaml
from PIL import Image

from mcl_localizer.core.maps.graded import thresholded
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN, Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.images import open_picture
from mcl_localizer.files.text import Warn, ignore
from mcl_localizer.files.yaml_reader import merge, read_yaml, scalar, unambiguous

_MODES = ("trinary", "scale", "raw")
_DEFAULTS = {"negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196}  # Chosen: the customary values.
# Chosen: map savers paint unknown space grey 205, which image editors shift a little.
_UNKNOWN_GREY_RANGE = (195 / 255, 225 / 255)
_HISTOGRAM_PIXELS = 1 << 22  # Chosen: larger images are subsampled for the histogram of grey levels.
_IMAGE_SUFFIXES = (".pgm", ".png", ".ppm", ".pnm", ".bmp", ".jpg", ".jpeg", ".tif", ".tiff")


class UnusableMap(LocalizerError):
    """The map's files can be read, but a laser cannot localize on it."""


@dataclass(frozen=True)
class MapDescription:
    """What a map's YAML file says, checked."""

    path: Path
    image: Path
    resolution: float
    origin: tuple[float, float, float]
    negate: bool
    occupied_thresh: float
    free_thresh: float
    mode: str


def load_map(path: str | Path, warn: Warn = ignore) -> Grid:
    """Return the map that a YAML file describes, with the cells that map_server would publish.

    A map that reads may still be unusable: see `Grid.problem`.
    """
    return _read_image(describe_map(path, warn), warn)[0]


def usable_map(description: MapDescription, warn: Warn = ignore) -> Grid:
    """Read a map to localize on, or raise `UnusableMap` with the likely cause."""
    grid, transparent = _read_image(description, warn)
    if problem := thresholded(grid).problem():
        if transparent > 0.5:
            problem = (
                f"{transparent:.0%} of its image is transparent, which reads as unknown, and that leaves no free space "
                "or no wall. Flatten the image onto a white background"
            )
        raise UnusableMap(f"{description.path} cannot be used: {problem}.")
    return grid


def encode_map(grid: Grid, image_name: str) -> tuple[bytes, bytes]:
    """Return a map's YAML file and its PNG, in the three shades that map savers use."""
    shades = np.full(256, 205, np.uint8)
    shades[FREE], shades[OCCUPIED] = 254, 0
    Image.fromarray(shades[grid.cells[::-1].view(np.uint8)]).save(image := io.BytesIO(), "PNG")
    entries = {"image": image_name, "mode": "trinary", "resolution": grid.resolution, "origin": list(grid.origin)}
    text = yaml.safe_dump(entries | _DEFAULTS, sort_keys=False, default_flow_style=None, allow_unicode=True)
    return text.encode(), image.getvalue()


def describe_map(path: str | Path, warn: Warn = ignore) -> MapDescription:
    """Read a map's YAML file and find its image."""
    path = Path(os.path.expanduser(path))
    if path.suffix.lower() in _IMAGE_SUFFIXES:
        raise LocalizerError(f"{path} is an image. Name the map's YAML file, which gives its resolution and origin.")
    entries = _entries(path, warn)
    resolution = _number(entries["resolution"], f"{path}: resolution")
    if resolution <= 0:
        raise LocalizerError(f"{path}: resolution is {resolution:g}; it must be a cell's size in metres, above 0.")
    origin = entries["origin"]
    if not isinstance(origin, list) or len(origin) != 3:
        raise LocalizerError(f"{path}: origin must be [x, y, yaw], with decimal points, not {origin!r:.80}.")
    x, y, yaw = (
        _number(value, f"{path}: origin {name}") for name, value in zip(("x", "y", "yaw"), origin, strict=True)
    )
    if yaw:
        warn(
            "map_origin_yaw",
            f"{path}: the origin is turned by {yaw:g} rad. The localizer honours that, but Nav2's costmaps may "
            "ignore it. If they disagree, turn the image and set the yaw to 0.",
        )
    occupied, free = (_number(entries[name], f"{path}: {name}") for name in ("occupied_thresh", "free_thresh"))
    mode = str(entries.get("mode") or "trinary").strip().lower()
    if mode not in _MODES:
        raise LocalizerError(f"{path}: mode is {mode!r:.40}; it must be one of {', '.join(_MODES)}.")
    for name, value in (("occupied_thresh", occupied), ("free_thresh", free)):
        if mode != "raw" and not 0 <= value <= 1:
            raise LocalizerError(f"{path}: {name} is {value:g}; it must be from 0 to 1, usually {_DEFAULTS[name]}.")
    if mode != "raw" and free > occupied:
        warn("map_thresholds", f"{path}: free_thresh is above occupied_thresh, so no cell is unknown. Swap them.")
    negate = scalar(str(entries["negate"]))
    if negate not in (0, 1):
        raise LocalizerError(f"{path}: negate is {negate!r:.40}; it must be 0 or 1.")
    image = _find_image(path, str(entries["image"]).strip(), warn)
    return MapDescription(path, image, resolution, (x, y, yaw), bool(negate), occupied, free, mode)


def _read_image(description: MapDescription, warn: Warn) -> tuple[Grid, float]:
    """Return the map, and the share of it that is transparent."""
    try:
        with description.image.open("rb") as file:
            picture = open_picture(file, description.image)
            table = _cell_table(description, picture.white)
            cells = np.empty((picture.height, picture.width), np.int8)
            shades, stride = np.zeros(picture.white + 1), 1 + cells.size // _HISTOGRAM_PIXELS
            top = transparent = 0
            for levels, alpha_mask in picture.strips:
                strip = table.take(levels)
                if alpha_mask is not None and description.mode != "raw":
                    strip[alpha_mask], levels = UNKNOWN, levels[~alpha_mask]
                    transparent += strip.size - levels.size
                shades += np.bincount(levels.ravel()[::stride].astype(int), minlength=len(shades))
                cells[::-1][top : top + len(strip)] = strip  # The image's top row is the grid's last.
                top += len(strip)
    except OSError as error:
        raise LocalizerError(f"cannot read {description.image}: {error.strerror or error}.") from error
    if description.mode != "raw" and not description.negate:
        _warn_of_free_grey(description, np.where(table == FREE, shades * stride / cells.size, 0), warn)
    try:
        return Grid(cells, description.resolution, description.origin), transparent / cells.size
    except LocalizerError as error:
        raise LocalizerError(f"{description.path}: {error}") from error


def _warn_of_free_grey(description: MapDescription, free_shares: Array, warn: Warn) -> None:
    """`free_shares` has, for each grey level that reads as free, its share of the map."""
    white = len(free_shares) - 1
    darkest, lightest = (round(grey * white) for grey in _UNKNOWN_GREY_RANGE)
    grey = darkest + int(free_shares[darkest : lightest + 1].argmax())
    # Anti-aliased edges cover under 1 % of a drawing. If no pixel is whiter, this grey is meant as free space.
    if free_shares[grey] <= 0.01 or not free_shares[lightest + 1 :].any():
        return
    max_free_thresh = (math.ceil(1000 * (white - grey) / white) - 1) / 1000
    advice = f"Set it to {max_free_thresh:g}." if description.free_thresh > max_free_thresh else ""
    if description.mode == "scale":  # It rounds what is just above the threshold to 0.
        advice = f"Set mode to trinary{f', and free_thresh to {max_free_thresh:g}' if advice else ''}."
    warn(
        "map_unknown_as_free",
        f"{description.path}: free_thresh {description.free_thresh:g} makes the grey of unknown space "
        f"({grey * 255 / white:.0f}, {free_shares[grey]:.0%} of the map) count as free, so searches look there too. "
        f"{advice}",
    )


def _entries(path: Path, warn: Warn) -> dict[str, Any]:
    document = read_yaml(path)
    entries: dict[str, Any] = {}
    for key, value in document.items() if isinstance(document, dict) else ():
        merge(entries, key.lower(), value)
    if missing := [key for key in ("image", "resolution", "origin") if entries.get(key) is None]:
        raise LocalizerError(
            f"{path} has no {' and no '.join(missing)}. A map's YAML file needs lines such as "
            "`image: map.pgm`, `resolution: 0.05` and `origin: [0.0, 0.0, 0.0]`."
        )
    for key, default in _DEFAULTS.items():
        if entries.get(key) is None:
            warn("map_key_missing", f"{path} has no {key}, so {default} is used. Add it: map_server needs it.")
            entries[key] = default
    wanted = ("image", "resolution", "origin", "mode", *_DEFAULTS)
    for key in entries:
        suggestions = difflib.get_close_matches(key, wanted, 1, 0.7) or ["origin"] * (key in ("x", "y", "yaw"))
        if suggestions and key not in wanted:  # Other tools add keys of their own, which do no harm.
            warn(
                "map_key_stray",
                f"{path}: {key!r:.40} is not read, here or by map_server. Did you mean {suggestions[0]}?",
            )
    return {key: unambiguous(entries.get(key), f"{path}: {key}") for key in wanted}


def _number(value: object, where: str) -> float:
    number = scalar(value) if isinstance(value, str) else value
    if isinstance(number, bool) or not isinstance(number, int | float) or not math.isfinite(number):
        raise LocalizerError(f"{where} is {value!r:.40}; it must be a finite number, such as 0.05.")
    return float(number)


def _find_image(path: Path, name: str, warn: Warn) -> Path:
    """Maps get copied between machines, so an image that is not at its stated place may lie beside the YAML file."""
    portable = PurePosixPath(name.replace("\\", "/"))
    # A linked YAML file may have its image beside the link or beside the target.
    folders = (path.parent, Path(os.path.realpath(path)).parent)
    for folder in folders:
        for spelling in (name, os.path.expanduser(portable) if "\0" not in name else name):
            if os.path.isfile(folder / spelling):
                return folder / spelling
    beside = []
    with contextlib.suppress(OSError):
        beside = [file for file in path.parent.iterdir() if file.name.lower() == portable.name.lower()]
    beside = [file for file in beside if file.name == portable.name] or beside
    if len(beside) != 1 or not beside[0].is_file():
        raise LocalizerError(
            f"{path}: its image {name} does not exist. Put it beside the YAML file, or correct `image`."
        )
    warn(
        "map_image_moved",
        f"{path}: its image {name} does not exist, so {beside[0]} is used. For map_server, write "
        f"`image: {beside[0].name}`.",
    )
    return beside[0]


def _cell_table(description: MapDescription, white: int) -> Array:
    """Return the cell value for each grey level."""
    levels = np.arange(white + 1)
    if description.mode == "raw":
        values = np.rint(levels * 255 / white)
        return np.where(values > OCCUPIED, UNKNOWN, values).astype(np.int8)
    occupancy = (levels if description.negate else white - levels) / white
    free, occupied = description.free_thresh, description.occupied_thresh
    table = np.full(white + 1, float(UNKNOWN))
    if description.mode == "scale" and occupied > free:
        table = np.rint(OCCUPIED * (occupancy - free) / (occupied - free))
    table[occupancy >= occupied] = OCCUPIED
    table[occupancy <= free] = FREE
    return table.astype(np.int8)
