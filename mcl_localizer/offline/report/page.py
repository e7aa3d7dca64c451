"""Fills in the page of a replay."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.recorded.comparison import PathComparison
from mcl_localizer.offline.replay.finding_log import LABELS, Entry
from mcl_localizer.offline.report.answer import moments
from mcl_localizer.offline.report.incident import Incident
from mcl_localizer.offline.report.markup import (
    CHANGE_LABELS,
    POOR_FIT,
    definitions,
    encoded,
    escaped,
    filled,
    legend_key,
    map_data,
    rounded,
)
from mcl_localizer.offline.report.timeline import STATES, Sample, Timeline
from mcl_localizer.offline.result.result import RunResult
from mcl_localizer.offline.result.text import comparison_lines, drive_lines
from mcl_localizer.parameters import SPECS, Parameters
from mcl_localizer.pipeline.base.findings import EVENTS

_MAX_HALTS = 5000  # Chosen: bounds the page's size.
_MAX_REFERENCE_POINTS = 5000  # Chosen: bounds the page's size.
_LEADING = ("Mean fit:", "State:", "Halts:", "Jumps:", "Error:")  # These lines of the summary stand above the map.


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
    changes = result.map_changes
    facts = [*drive_lines(result), *[f"Map: {map_name}"] * bool(map_name), f"Seed: {parameters.random_seed}"]
    leading = comparison_lines(result)
    headline = _headline(leading.pop(0)) if leading else ""
    leading += [line for line in facts if line.startswith(_LEADING)]
    values = {name: getattr(parameters, name.replace(".", "_")) for name in SPECS}
    changed = [name for name in SPECS if values[name] != SPECS[name].default]
    layers = {name: getattr(changes, name) for name in CHANGE_LABELS} if changes and changes.grid is grid else {}
    data = _data(timeline, grid, layers, compared)
    data["halts"] = [rounded((halt.time, halt.time + halt.seconds)) for halt in result.outcome.halts[:_MAX_HALTS]]
    if incident:
        data["triggers"] = rounded(incident.trigger_seconds)
    return filled(
        __package__,
        data,
        title=escaped(title),
        legend="".join(_legend(timeline, layers)),
        headline=headline,
        answer=definitions(leading),
        moments=moments(result),
        facts=definitions(line for line in facts if line not in leading),
        findings="".join(map(_finding, result.findings)) or "<li>Nothing was found.</li>",
        incident=incident.section() if incident else "",
        changed=_rows(values, changed),
        unchanged=_rows(values, [name for name in SPECS if name not in changed]),
    )


def _headline(line: str) -> str:
    """The first line is the answer of a comparison, or names an incident."""
    text = line.partition(":")[2].strip()
    return f"<h2>{escaped(text[0].upper() + text[1:])}.</h2>"


def _legend(timeline: Timeline, layers: Mapping[str, Array]) -> Iterable[str]:
    for state in STATES:
        if count := timeline.states[state]:
            yield legend_key(state, f"{state} {count / timeline.states.total():.1%}")
    if any(sample.state == 0 and sample.fit < POOR_FIT for sample in timeline.samples):
        yield legend_key("poor", f"tracking, with a fit under {POOR_FIT:g}")
    yield from (legend_key(name, CHANGE_LABELS[name], "cell") for name, cells in layers.items() if len(cells))


def _finding(entry: Entry) -> str:
    level = LABELS[entry.finding.level]
    times = "".join(f'<button data-time="{time:.2f}">{time:.1f} s</button>' for time in entry.times)
    if entry.finding.code in EVENTS and 0 < len(entry.times) < entry.count:
        times += f" and {entry.count - len(entry.times)} more"
    return f'<li class="{level}"><b>{level}</b><p>{escaped(entry.finding.message)} {times}</p></li>'


def _rows(values: dict[str, Any], names: Collection[str]) -> str:
    def shown(value: object) -> str:
        return escaped(value if isinstance(value, str) and value else json.dumps(value, ensure_ascii=False))

    return "".join(
        f'<tr title="{escaped(SPECS[name].description)}"><th>{name}</th><td>{shown(values[name])}</td></tr>'
        for name in names
    )


def _row(sample: Sample) -> list[float | None]:
    values = (sample.time, *sample.pose, sample.state, sample.fit, sample.spread, sample.error, sample.confidence)
    return rounded(values)


def _recorded_columns(compared: PathComparison, samples: Sequence[Sample]) -> list[list[float]]:
    """Return for each sample the recorded pose, its scan's fit at our pose and at that one, and their distance."""
    table = np.column_stack([compared.theirs, compared.our_fits, compared.recorded_fits, compared.metres])
    numbers = np.array([sample.number for sample in samples], int)
    rows = compared.numbers.searchsorted(numbers).clip(max=len(table) - 1)
    return np.where((compared.numbers[rows] == numbers)[:, np.newaxis], table[rows], np.nan).tolist()


def _data(
    timeline: Timeline, grid: Grid | None, layers: Mapping[str, Array], compared: PathComparison | None
) -> dict[str, Any]:
    data: dict[str, Any] = {
        "states": STATES,
        "poorFit": POOR_FIT,
        "samples": [_row(sample) for sample in timeline.samples],
        "frames": [[_row(f.sample), f.particles, encoded(f.points), encoded(f.cloud)] for f in timeline.frames],
    }
    if compared:
        frames = [frame.sample for frame in timeline.frames]
        for rows, samples in ((data["samples"], timeline.samples), ([frame[0] for frame in data["frames"]], frames)):
            for row, more in zip(rows, _recorded_columns(compared, samples), strict=True):
                row += rounded(more)
        data["recorded"] = True
    if len(reference := timeline.reference):
        data["reference"] = reference[:: math.ceil(len(reference) / _MAX_REFERENCE_POINTS), 1:3].round(3).tolist()
    if grid is not None:
        data["map"] = map_data(grid, layers)
    return data
