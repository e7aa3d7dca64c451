"""Fills in the page. Text goes only into escaped HTML; the script gets only numbers and base64."""

from __future__ import annotations

import base64
import hashlib
import html
import json
import math
from collections.abc import Collection, Iterable, Sequence
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.offline.map_changes.changes import MapChanges
from mcl_localizer.offline.recorded.comparison import PathComparison
from mcl_localizer.offline.replay.finding_log import LABELS, Entry
from mcl_localizer.offline.report.answer import moments
from mcl_localizer.offline.report.incident import Incident
from mcl_localizer.offline.report.picture import map_picture
from mcl_localizer.offline.report.timeline import STATES, Sample, Timeline
from mcl_localizer.offline.result.result import RunResult
from mcl_localizer.offline.result.text import comparison_lines, drive_lines
from mcl_localizer.parameters import SPECS, Parameters
from mcl_localizer.pipeline.base.findings import EVENTS

_MAX_HALTS = 5000  # Chosen: bounds the page's size.
_MAX_REFERENCE_POINTS = 5000  # Chosen: bounds the page's size.
_LEADING = ("Mean fit:", "State:", "Halts:", "Jumps:", "Error:")  # These lines of the summary stand above the map.
_MAX_TEXT_CHARS = 2000  # Chosen: a longer text is cut.


def render(
    timeline: Timeline,
    title: str,
    result: RunResult,
    parameters: Parameters,
    grid: Grid | None,
    map_name: str = "",
    compared: PathComparison | None = None,
    incident: Incident | None = None,
) -> str:
    """Return the page."""
    files = resources.files(__package__)
    script = files.joinpath("page.js").read_text("utf-8")
    changes = result.map_changes
    facts = [*drive_lines(result), *[f"Map: {map_name}"] * bool(map_name), f"Seed: {parameters.random_seed}"]
    leading = comparison_lines(result)
    headline = _headline(leading.pop(0)) if leading else ""
    leading += [line for line in facts if line.startswith(_LEADING)]
    values = {name: getattr(parameters, name.replace(".", "_")) for name in SPECS}
    changed = [name for name in SPECS if values[name] != SPECS[name].default]
    data = _data(timeline, grid, changes, compared)
    data["halts"] = [_rounded((halt.time, halt.time + halt.seconds)) for halt in result.outcome.halts[:_MAX_HALTS]]
    if incident:
        data["triggers"] = _rounded(incident.trigger_seconds)
    return Template(files.joinpath("page.html").read_text("utf-8")).substitute(
        title=_text(title),
        style=files.joinpath("page.css").read_text("utf-8"),
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False),
        legend="".join(_legend(timeline, changes)),
        headline=headline,
        answer=_facts(leading),
        moments=moments(result),
        facts=_facts(line for line in facts if line not in leading),
        findings="".join(map(_finding, result.findings)) or "<li>Nothing was found.</li>",
        incident=incident.section() if incident else "",
        changed=_rows(values, changed),
        unchanged=_rows(values, [name for name in SPECS if name not in changed]),
    )


def _headline(line: str) -> str:
    """The first line is the answer of a comparison, or names an incident."""
    text = line.partition(":")[2].strip()
    return f"<h2>{_text(text[0].upper() + text[1:])}.</h2>"


def _text(value: object) -> str:
    text = str(value)
    return html.escape(text if len(text) <= _MAX_TEXT_CHARS else text[:_MAX_TEXT_CHARS] + "...")


def _facts(lines: Iterable[str]) -> str:
    """Each line is `label: text`."""
    pairs = (line.partition(":")[::2] for line in lines)
    return "".join(f"<div><dt>{_text(label)}</dt><dd>{_text(text.strip())}</dd></div>" for label, text in pairs)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _legend(timeline: Timeline, changes: MapChanges | None) -> Iterable[str]:
    for state in STATES:
        if count := timeline.states[state]:
            share = count / timeline.states.total()
            yield f'<span><i style="background:var(--{state})"></i>{state} {share:.1%}</span>'
    if changes:
        for name, label in (("gone", "gone from the place"), ("new", "new"), ("opened", "unknown, now free")):
            if len(getattr(changes, name)):
                yield f'<span><i class="cell" style="background:var(--{name})"></i>{label}</span>'


def _finding(entry: Entry) -> str:
    level = LABELS[entry.finding.level]
    times = "".join(f'<button data-time="{time:.2f}">{time:.1f} s</button>' for time in entry.times)
    if entry.finding.code in EVENTS and 0 < len(entry.times) < entry.count:
        times += f" and {entry.count - len(entry.times)} more"
    return f'<li class="{level}"><b>{level}</b><p>{_text(entry.finding.message)} {times}</p></li>'


def _rows(values: dict[str, Any], names: Collection[str]) -> str:
    def shown(value: object) -> str:
        return _text(value if isinstance(value, str) and value else json.dumps(value, ensure_ascii=False))

    return "".join(
        f'<tr title="{_text(SPECS[name].description)}"><th>{name}</th><td>{shown(values[name])}</td></tr>'
        for name in names
    )


def _row(sample: Sample) -> list[float | None]:
    values = (sample.time, *sample.pose, sample.state, sample.fit, sample.spread, sample.error, sample.confidence)
    return _rounded(values)


def _rounded(values: Iterable[float]) -> list[float | None]:
    return [round(value, 3) if math.isfinite(value) else None for value in values]


def _recorded_columns(compared: PathComparison, samples: Sequence[Sample]) -> list[list[float]]:
    """Return for each sample the recorded pose, its scan's fit at our pose and at that one, and their distance."""
    table = np.column_stack([compared.theirs, compared.our_fits, compared.recorded_fits, compared.metres])
    numbers = np.array([sample.number for sample in samples], int)
    rows = compared.numbers.searchsorted(numbers).clip(max=len(table) - 1)
    return np.where((compared.numbers[rows] == numbers)[:, np.newaxis], table[rows], np.nan).tolist()


def _data(
    timeline: Timeline, grid: Grid | None, changes: MapChanges | None, compared: PathComparison | None
) -> dict[str, Any]:
    data: dict[str, Any] = {
        "states": STATES,
        "samples": [_row(sample) for sample in timeline.samples],
        "frames": [[_row(f.sample), f.particles, _base64(f.points), _base64(f.cloud)] for f in timeline.frames],
    }
    if compared:
        frames = [frame.sample for frame in timeline.frames]
        for rows, samples in ((data["samples"], timeline.samples), ([frame[0] for frame in data["frames"]], frames)):
            for row, more in zip(rows, _recorded_columns(compared, samples), strict=True):
                row += _rounded(more)
        data["recorded"] = True
    if len(reference := timeline.reference):
        data["reference"] = reference[:: math.ceil(len(reference) / _MAX_REFERENCE_POINTS), 1:3].round(3).tolist()
    if grid is not None:
        picture, factor = map_picture(grid, changes if changes and changes.grid is grid else None)
        data["map"] = {"png": _base64(picture), "pixel": factor * grid.resolution, "origin": grid.origin}
    return data
