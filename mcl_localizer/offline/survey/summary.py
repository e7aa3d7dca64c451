"""A survey as lines of `label: text`, for the terminal and the page, and as JSON."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mcl_localizer.offline.replay.finding_log import Entry
from mcl_localizer.offline.result.document import VERSION, as_document, encoded, finding_document
from mcl_localizer.offline.result.result import RunResult
from mcl_localizer.offline.result.text import aligned
from mcl_localizer.offline.survey.site import BagSummary, Site
from mcl_localizer.offline.survey.weakness import Weakness

REASONS = {
    "moved": "moved",
    "seen_once": "new on the last drive",
    "masked": "seen once, in the mask",
    "uncertain": "too uncertain",
    "off_the_walls": "seen once, on nothing that the map has",
}


def summary_lines(site: Site) -> list[str]:
    return aligned(_summary(site))


def _summary(site: Site) -> Iterator[tuple[str, str]]:
    weakness = site.weakness
    if (changes := site.changes) is not None:
        used = [bag for bag in site.bags if not bag.left_out]
        metres = sum(bag.compared_metres for bag in used)
        yield "Drives", f"{len(used)} of {len(site.bags)} used, with {metres:.0f} m compared with the map"
        area = len(changes.masked) * site.grid.resolution**2
        yield "Mask", f"{area:.1f} m² around what differed from drive to drive" if len(changes.masked) else "empty"
        counts = len(changes.gone), len(changes.new), len(changes.opened)
        lasting = "{} wall cells have gone, {} are new and {} unknown cells are free".format(*counts)
        yield "Map changes", lasting if any(counts) else "none that stayed"
        halts, seconds = sum(len(bag.outcome.halts) for bag in used), sum(bag.outcome.halted_seconds for bag in used)
        longest = ", most at ({:.1f}, {:.1f})".format(*site.halts[0]) if site.halts else ""
        yield "Halts", f"{halts}, for {seconds:.1f} s{longest}" if halts else "none"
    if site.reflectors is not None:
        sigma = max((each.sigma for each in site.listed), default=0.0)
        listed = f"{len(site.listed)}, each to {sigma:.2f} m or better" if site.listed else "none"
        left_out = ", ".join(f"{count} {REASONS[name]}" for name, count in site.reasons_left_out.items())
        yield "Reflectors", listed + f"; left out: {left_out}" * bool(left_out)
    covered = "; elsewhere a reflector is in view" * bool(len(weakness.covered.places) and weakness.stretches)
    if len(weakness.covered.places) and not weakness.stretches:
        yield "Weak places", "none once the reflectors are in use"
    else:
        yield "Weak places", f"{weakness}{covered}"
    if weakness.next_reflector:
        yield "Advice", "one more reflector would help most at ({:.1f}, {:.1f})".format(*weakness.next_reflector)


def weakness_document(weakness: Weakness) -> dict[str, Any]:
    return {
        "range_metres": weakness.range_m,
        "stretches": weakness.stretches,
        "next_reflector": weakness.next_reflector,
    }


def to_json(site: Site, findings: list[Entry], min_intensity: float | None) -> str:
    changes = site.changes
    names = ("masked", "gone", "new", "opened", "undecided")
    document = {
        "version": VERSION,
        "command": "survey",
        "problems": RunResult("survey", findings).problems,
        "findings": [finding_document(entry) for entry in findings],
        "bags": [_bag(bag) for bag in site.bags],
        "site_changes": {f"{name}_cells": len(getattr(changes, name)) for name in names},
        "weak_places": weakness_document(site.weakness),
        "halt_places": site.halts,
        "reflector_min_intensity": min_intensity,
        "reflectors": site.reflectors,
    }
    return encoded(document)


def _bag(bag: BagSummary) -> dict[str, Any]:
    scale, sigma = bag.wheel_scale or (None, None)
    own = {"left_out": bag.left_out, "compared_metres": bag.compared_metres}
    document = as_document(RunResult("survey", bag.findings, bag.outcome))
    return {"bag": bag.name, **own, "wheel_scale": scale, "wheel_scale_sigma": sigma, **document}
