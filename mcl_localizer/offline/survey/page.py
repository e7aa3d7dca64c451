"""Fills in the page of a site."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from mcl_localizer.core.maps.grid import OCCUPIED
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.replay.finding_log import LABELS, Entry
from mcl_localizer.offline.replay.outcome import describe_jumps
from mcl_localizer.offline.report import markup
from mcl_localizer.offline.report.markup import escaped, legend_key, rounded
from mcl_localizer.offline.report.timeline import STATES
from mcl_localizer.offline.survey.site import BagSummary, Site
from mcl_localizer.offline.survey.summary import summary_lines
from mcl_localizer.offline.survey.weak_places import WeakPlaces

_MAX_LISTED = 8  # Chosen: of each kind of place.
_MARGIN_M = 8.0  # Chosen: shown around the drives.
_CELL_LABELS = {"masked": "differs from drive to drive: masked", "undecided": "differs, but seen once"}


def render(site: Site, map_name: str, command: str, findings: Sequence[Entry]) -> str:
    """Return the page."""
    layers, weakness = _layers(site), site.weakness
    data: dict[str, Any] = {
        "map": markup.map_data(site.grid, layers),
        "states": STATES,
        "poorFit": markup.POOR_FIT,
        "bounds": _bounds(site),
        "spacing": weakness.spacing_m,
        "visits": [rounded(visit) for visit in site.visits],
        "weak": _rows(weakness.weak),
        "covered": _rows(weakness.covered),
        "halts": [rounded((halt.x, halt.y, halt.seconds)) for halt in site.halts],
        "reflectors": [rounded((each.x, each.y, each.sigma, not each.left_out)) for each in site.reflectors or ()],
        "next": weakness.next_reflector,
    }
    return markup.filled(
        __package__,
        data,
        title=escaped(map_name),
        command=command,
        answer=markup.definitions(summary_lines(site)),
        legend="".join(_legend(site, layers)),
        places="".join(_places(site)) or "<li>No weak place, and no halt.</li>",
        findings="".join(map(_finding, findings)) or "<li>Nothing was found.</li>",
        bags="".join(map(_bag, site.bags)),
        hide_bags="" if site.bags else " hidden",
    )


def _bounds(site: Site) -> list[list[float]]:
    """Return corners of what to show at first: the walls, or on a survey those near the drives."""
    rows, columns = (np.flatnonzero((site.grid.cells == OCCUPIED).any(axis=axis))[[0, -1]] for axis in (1, 0))
    corners = site.grid.to_world(np.array([(column, row) for column in columns for row in rows]))
    low, high = corners.min(axis=0), corners.max(axis=0)
    if site.visits:
        driven = np.array(site.visits)[:, :2]
        low = low.clip(driven.min(axis=0) - _MARGIN_M, driven.min(axis=0))
        high = high.clip(driven.max(axis=0), driven.max(axis=0) + _MARGIN_M)
    return [low.tolist(), high.tolist()]


def _layers(site: Site) -> dict[str, Array]:
    if (changes := site.changes) is None:
        return {}
    walls = changes.masked[site.grid.cells.take(changes.masked) == OCCUPIED]
    changed = {name: getattr(changes, name) for name in ("undecided", *markup.CHANGE_LABELS)}
    return {"masked": changes.masked, "masked_walls": walls, **changed}


def _rows(weak: WeakPlaces) -> list[list[float | None]]:
    return [rounded(row) for row in np.column_stack(weak).tolist()]


def _legend(site: Site, layers: dict[str, Array]) -> Iterator[str]:
    visits, weakness = site.visits, site.weakness
    labels = _CELL_LABELS | markup.CHANGE_LABELS
    keys = [
        *((any(visit.state == number for visit in visits), state, state, "") for number, state in enumerate(STATES)),
        (any(not v.state and v.fit < markup.POOR_FIT for v in visits), "poor", f"fit under {markup.POOR_FIT:g}", ""),
        (len(weakness.weak.places), "weak", "weak along this direction", "line"),
        (len(weakness.covered.places), "faint", "weak, but a reflector is in view", "line"),
        (site.halts, "lost", "halted", "ring"),
        *((len(layers.get(name, ())), name, label, "cell") for name, label in labels.items()),
        (site.listed, "reflector", "reflector", "diamond"),
        (site.reasons_left_out, "paper", "bright, but left out", "diamond"),
        (weakness.next_reflector, "cloud", "one more reflector here", "diamond"),
    ]
    return (legend_key(*key) for is_shown, *key in keys if is_shown)


def _places(site: Site) -> Iterator[str]:
    def item(label: str, text: str, *corners: float) -> str:
        return f'<li><b>{label}</b><p>{escaped(text)}</p><button data-place="{rounded(corners)}">Show</button></li>'

    if point := site.weakness.next_reflector:
        yield item("Reflector", "One more would help most at ({:.1f}, {:.1f})".format(*point), *point)
    for stretch in site.weakness.stretches[:_MAX_LISTED]:
        yield item("Weak", str(stretch), *stretch.start, *stretch.end)
    for x, y, halts, seconds, cause in site.halts[:_MAX_LISTED]:
        times = "Once" if halts == 1 else f"{halts} times"
        yield item("Halt", f"{times} at ({x:.1f}, {y:.1f}), for {seconds:.1f} s: {cause}", x, y)


def _finding(entry: Entry) -> str:
    level = LABELS[entry.finding.level]
    return f'<li class="{level}"><b>{level}</b><p>{escaped(entry)}</p></li>'


def _bag(bag: BagSummary) -> str:
    """Pages get passed around, so a bag is named by the end of its path."""
    outcome, name = bag.outcome, PurePath(*PurePath(bag.name).parts[-2:])
    text = f"Left out: {bag.left_out}"
    if not bag.left_out:
        scale = ". Wheels' scale {:.3f} ± {:.3f}".format(*bag.wheel_scale) if bag.wheel_scale else ""
        text = f"{outcome.seconds:.0f} s: {outcome.describe_states()}. Halts: {len(outcome.halts)}"
        text += f". Jumps: {describe_jumps(outcome.jumps)}{scale}."
    problems = "".join(_finding(entry) for entry in bag.findings if entry.finding.level != "info" and not bag.left_out)
    return f"<tr><th>{escaped(name)}</th><td>{escaped(text)}<ul>{problems}</ul></td></tr>"
