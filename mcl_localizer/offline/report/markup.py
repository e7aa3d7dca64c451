"""The parts that pages share. Text goes only into escaped HTML; a script gets only numbers and base64."""

from __future__ import annotations

import base64
import hashlib
import html
import json
import math
from collections.abc import Iterable, Mapping
from importlib import resources
from string import Template
from typing import Any

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.report.picture import map_picture

POOR_FIT = 0.5  # Chosen: below it, a tracked path gets another colour.
CHANGE_LABELS = {"opened": "unknown, now free", "gone": "gone from the place", "new": "new"}
_MAX_TEXT_CHARS = 2000  # Chosen: a longer text is cut.


def filled(package: str, data: Mapping[str, Any], **parts: str) -> str:
    """Return a package's page.html, with its page.js, the shared script and style, `data` and the HTML `parts`."""
    shared, own = resources.files(__package__), resources.files(package)
    script = shared.joinpath("map.js").read_text("utf-8") + own.joinpath("page.js").read_text("utf-8")
    return Template(own.joinpath("page.html").read_text("utf-8")).substitute(
        style=shared.joinpath("page.css").read_text("utf-8"),
        script=script,
        script_hash=encoded(hashlib.sha256(script.encode()).digest()),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False),
        **parts,
    )


def map_data(grid: Grid, layers: Mapping[str, Array]) -> dict[str, Any]:
    picture, factor = map_picture(grid, layers)
    return {"png": encoded(picture), "pixel": factor * grid.resolution, "origin": grid.origin}


def escaped(value: object) -> str:
    text = str(value)
    return html.escape(text if len(text) <= _MAX_TEXT_CHARS else text[:_MAX_TEXT_CHARS] + "...")


def definitions(lines: Iterable[str]) -> str:
    """Each line is `label: text`."""
    pairs = (line.partition(":")[::2] for line in lines)
    return "".join(f"<div><dt>{escaped(label)}</dt><dd>{escaped(text.strip())}</dd></div>" for label, text in pairs)


def legend_key(colour: str, label: str, shape: str = "") -> str:
    """`colour` and `shape` are a variable and a class of the style sheet."""
    return f'<span><i class="{shape}" style="background:var(--{colour})"></i>{label}</span>'


def encoded(data: bytes) -> str:
    return base64.b64encode(data).decode()


def rounded(values: Iterable[float]) -> list[float | None]:
    return [round(value, 3) if math.isfinite(value) else None for value in values]
