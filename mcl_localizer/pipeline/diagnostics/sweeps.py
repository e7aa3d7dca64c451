"""Explains a laser's learnt timing in terms of what its driver does."""

from __future__ import annotations

from collections.abc import Iterator

from mcl_localizer.pipeline.adapters.timing_learner import TimingLearner
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.diagnostics.suggestion import Suggestion

_TOLERANCE_SWEEPS = 0.15  # Chosen: times that differ by less than this fraction of a sweep count as equal.


def timing_findings(name: str, learner: TimingLearner, planar: bool) -> Iterator[Finding | Suggestion]:
    first, last = learner.timing
    declared = learner.declared.last
    noun = "scans" if planar else "clouds"
    if (first, last) == learner.declared:
        if learner.settled is not None:
            yield Finding("scan_timing", f"The {noun} on {name} are stamped rightly now.", "info")
        return
    sweep = abs(last - first)
    late = -min(first, last)
    causes = []
    if not planar:  # Its points have their own times, so only the clock can be wrong.
        late = learner.declared.first - first
        sweep = 0.0
        declared = 0.0
    if planar and (last - first) * (declared or 1) < 0:
        causes.append("list their beams against the order of the sweep")
    if abs(sweep - abs(declared)) > _TOLERANCE_SWEEPS * sweep:
        causes.append(f"take {sweep * 1e3:.0f} ms, where time_increment says {abs(declared) * 1e3:.0f} ms")
    if abs(late - max(-declared, 0)) > max(_TOLERANCE_SWEEPS * sweep, 0.005):
        causes.append(f"are stamped {_describe_stamp(late, sweep)}")
    facts = (
        f"The {noun} on {name} {', and '.join(causes) or 'are stamped a little off'}. That was learnt from the turns "
        "so far, and is allowed for."
    )
    advice = f"To have the first turns right too, set laser_timing to {learner.timing}."
    yield Suggestion(Finding("scan_timing", facts, "info"), advice, {"laser_timing": (round(first, 3), round(last, 3))})


def _describe_stamp(late: float, sweep: float) -> str:
    """Describe a stamp that is `late` seconds after the first beam was measured."""
    if late < 0:
        return f"{-late * 1e3:.0f} ms early, or the odometry late"
    if not sweep:
        return f"{late * 1e3:.0f} ms late"
    if late > (1 + _TOLERANCE_SWEEPS) * sweep:
        return f"{(late - sweep) * 1e3:.0f} ms late, after the end of their sweep"
    if late > (1 - _TOLERANCE_SWEEPS) * sweep:
        return "at the end of their sweep"
    return (
        "at the middle of their sweep"
        if abs(late - sweep / 2) < _TOLERANCE_SWEEPS * sweep
        else f"{late * 1e3:.0f} ms late"
    )
