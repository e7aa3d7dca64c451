"""A result as JSON. docs/json.md is its schema: within a version, keys are only ever added."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mcl_localizer.offline.replay.finding_log import Entry
from mcl_localizer.offline.replay.outcome import Outcome
from mcl_localizer.offline.result.concerns import concerns
from mcl_localizer.offline.result.result import RunResult

if TYPE_CHECKING:
    from mcl_localizer.offline.check.cures import Proof
    from mcl_localizer.offline.map_changes.changes import MapChanges
    from mcl_localizer.offline.recorded.comparison import ComparisonFigures
    from mcl_localizer.offline.replay.trajectory import Comparison

VERSION = 1
_STATES = ("unlocalized", "ambiguous", "tracking", "lost")
_ALWAYS_KNOWN = ("source", "is_static", "not_compared")
_DECIMALS = 6  # Chosen: micrometres and microseconds.


def to_json(result: RunResult) -> str:
    return encoded(as_document(result))


def encoded(document: Mapping[str, Any]) -> str:
    return json.dumps(_plain(document), indent=2, allow_nan=False) + "\n"


def as_document(result: RunResult) -> dict[str, Any]:
    return {
        "version": VERSION,
        "command": result.command,
        "problems": result.problems,
        **_outcome(result.outcome),
        "totals": result.totals,
        "errors": result.errors and _errors(result.errors),
        "comparison": result.comparison and _comparison(result.comparison),
        "concerns": list(concerns(result)),
        "unaided": result.unaided,
        "map_changes": result.map_changes and _map_changes(result.map_changes),
        "cures": [_cure(proof) for proof in result.proofs],
        "findings": [finding_document(entry) for entry in result.findings],
    }


def _outcome(outcome: Outcome) -> dict[str, Any]:
    states = {state: outcome.states.get(state, 0.0) for state in _STATES}
    names = ("observations", "seconds", "fit", "published_at", "released_at", "halts", "halted_seconds", "jumps")
    return {"states": states, **{name: getattr(outcome, name) for name in names}}


def _comparison(figures: ComparisonFigures) -> dict[str, Any]:
    if not figures.not_compared:
        return figures._asdict()
    return {name: getattr(figures, name) if name in _ALWAYS_KNOWN else None for name in figures._fields}


def _errors(comparison: Comparison) -> dict[str, Any]:
    errors = comparison.errors
    names = ("median_metres", "median_degrees", "rms_metres", "p95_metres", "largest_metres", "lost_share", "unmatched")
    figures = {name: getattr(errors, name) for name in names}
    return {"poses": len(errors.metres), **figures, "left_out": comparison.left_out}


def _map_changes(changes: MapChanges) -> dict[str, Any]:
    cells = {f"{name}_cells": len(getattr(changes, name)) for name in ("gone", "new", "opened")}
    return {**cells, "compared_metres": changes.used_metres, "affected_metres": changes.affected_metres}


def _cure(proof: Proof) -> dict[str, Any]:
    cure = proof.cure
    return {
        "code": cure.finding.code,
        "parameters": cure.parameters,
        "increment_factor": cure.increment and cure.increment[1],
        "map_resolution": cure.resolution,
        "flips_map": cure.mirrors_map,
        "before": proof.before,
        "after": proof.after,
    }


def finding_document(entry: Entry) -> dict[str, Any]:
    code, message, level = entry.finding
    return {"code": code, "level": level, "message": message, "times": entry.times}


def _plain(value: Any) -> Any:
    """Return JSON's own types. A named tuple becomes an object, and a number that is not finite becomes null."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return round(value, _DECIMALS) if math.isfinite(value) else None
    return value
