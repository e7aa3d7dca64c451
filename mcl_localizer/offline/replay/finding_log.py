"""All that a command finds, gathered so that each thing is said once, the worst first, and of the whole run."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mcl_localizer.offline.bags.records import Elapsed, Record
from mcl_localizer.pipeline.base.findings import BEYOND_TUNING, EVENTS, MISPLACED, Finding

if TYPE_CHECKING:  # These load numba.
    from mcl_localizer.offline.replay.replay import Replay
    from mcl_localizer.pipeline.base.results import Result
    from mcl_localizer.pipeline.diagnostics.examiner import Examiner

LABELS = {"error": "error", "warning": "warning", "info": "note"}  # By level, the worst first.
_MOST_TIMES, _MOST_WORDINGS = 20, 20
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_OF_LAST_SECONDS = frozenset({"clock_offset", "clock_source", "clocks_disagree"})
_ODOMETRY_FAULTS = {f"odometry_{fault}" for fault in ("reversed", "turns_reversed", "scale", "turn_scale", "crabbing")}
# A symptom is left out, with its advice, where one of its causes is named.
_CAUSES = {
    "empty_scan": {"invalid_beams", "laser_blind"},
    "odometry_noise": MISPLACED | _ODOMETRY_FAULTS | {"stamp_zero"},
    "map_changes": MISPLACED | {"map_fits_poorly"},
    "scan_timing": MISPLACED,
    "map_stale": MISPLACED,
    "in_doubt": MISPLACED,
    "lost": MISPLACED,
    "jump": MISPLACED,
}
# On a robot, a second localizer is a fault. In a recording it is the one that the robot had.
_RECORDED = Finding(
    "other_localizer",
    "The bag holds a transform from the map, sent by a localizer, SLAM or a static publisher. That does no harm here, "
    "and `replay` compares it with ours if it can. On the robot, this node would take that publisher's place.",
    "info",
)
# Until a laser's timing has been learnt, it passes for the wheels' noise.
_NOISE_OR_TIMING = Finding(
    "odometry_noise",
    "The odometry seemed worse than its noise parameters claim, but the laser's timing can cause that. To tell them "
    "apart, run this again with laser_timing set.",
    "info",
)
_BRIEF_DOUBT = 0.1  # Of the run. Doubts that pass sooner, and leave the pose where it was, are no fault.
_FULLER_NOTES = {"map": "map_size", "map_stale": "map_changes"}  # A note gives way to one that says more of the same.


@dataclass
class Entry:
    """The first finding of its kind. `times` are the first few, in seconds of the run; none if it is of no moment."""

    finding: Finding
    times: list[float] = field(default_factory=list)
    count: int = 0

    def __str__(self) -> str:
        if not self.times:
            return self.finding.message
        # The pipeline repeats a lasting condition only now and then, so its count says nothing.
        again = f"; the first of {self.count}" if self.finding.code in EVENTS else ", and later again"
        return f"{self.finding.message} (At {self.times[0]:.1f} s{again * (self.count > 1)}.)"


class FindingLog:
    def __init__(self) -> None:
        self._entries: dict[tuple[str, str], dict[str, Entry]] = {}  # By code and level, then by wording.
        self._concluded: set[str] = set()

    def add(self, finding: Finding, seconds: float | None = None) -> None:
        """During a run, a sentence that comes again with other figures is the same finding."""
        if finding.code == _RECORDED.code:
            finding, seconds = _RECORDED, None
        entries = self._entries.setdefault((finding.code, finding.level), {})
        wording = finding.message if seconds is None else _NUMBER.sub("", finding.message)
        if seconds is not None and wording not in entries and len(entries) >= _MOST_WORDINGS:
            wording = next(iter(entries))
        entry = entries.setdefault(wording, Entry(finding))
        entry.count += 1
        if seconds is not None and len(entry.times) < _MOST_TIMES:
            entry.times.append(seconds)

    def extend(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.add(finding)

    def warn(self, code: str, message: str) -> None:
        self.add(Finding(code, message))

    def follow(
        self, replay: Replay, records: Iterable[Record], edit: Callable[[Finding], Finding | None] | None = None
    ) -> Iterator[Result]:
        """Run a replay, yield its results, and keep its findings. `edit` may change each, or drop it with None."""
        elapsed, source_is_known = Elapsed(), False
        doubts: list[tuple[Finding, float | None]] = []  # One that ends in a loss or a jump is only the start of that.
        passed: list[tuple[Finding, float | None]] = []
        seconds_in_doubt = 0.0
        for event in replay.run(records):
            if not isinstance(event, Finding):
                elapsed.advance(event.stamp)
                yield event
                continue
            if event.code in ("found", "lost", "jump"):
                if event.code == "found" and doubts:
                    passed += doubts
                    seconds_in_doubt += elapsed.seconds - (doubts[0][1] or 0.0)
                doubts.clear()
            if event.code == "odometry_source" and not source_is_known:  # The plan has named it.
                source_is_known = True
            elif finding := edit(event) if edit else event:
                seconds = elapsed.seconds if elapsed.has_begun else None
                if finding.code == "in_doubt":
                    doubts.append((finding, seconds))
                else:  # What calibrate could not mend must not make check fail for ever.
                    self.add(finding._replace(level="info") if finding == BEYOND_TUNING else finding, seconds)
        brief = not doubts and seconds_in_doubt < _BRIEF_DOUBT * elapsed.seconds
        for doubt, seconds in passed + doubts:
            self.add(_passing(doubt) if brief else doubt, seconds)
        self.conclude(replay.pipeline.examiner)

    def conclude(self, examiner: Examiner) -> None:
        """Replace what the examiner said on the way by what it makes of the whole run."""
        final = examiner.findings()
        self._concluded |= {finding.code for finding in final}
        outdated = (examiner.codes - _OF_LAST_SECONDS) | self._concluded
        self._entries = {key: entries for key, entries in self._entries.items() if key[0] not in outdated}
        self.extend(final)

    def problems(self) -> set[str]:
        """Return the codes of the warnings and errors."""
        return {code for code, level in self._entries if level != "info"}

    def entries(self) -> list[Entry]:
        problems, entries = self.problems(), dict(self._entries)
        if ("scan_timing", "info") in entries and ("odometry_noise", "warning") in entries:
            del entries["odometry_noise", "warning"]
            entries["odometry_noise", "info"] = {"": Entry(_NOISE_OR_TIMING)}
        kept = [key for key in entries if problems.isdisjoint(_CAUSES.get(key[0], ()))]
        kept = [key for key in kept if key[1] != "info" or (_FULLER_NOTES.get(key[0]), "info") not in kept]
        kept.sort(key=lambda key: list(LABELS).index(key[1]))
        return [entry for key in kept for entry in entries[key].values()]


def _passing(doubt: Finding) -> Finding:
    return Finding(doubt.code, f"{doubt.message} The doubt passed by itself.", "info")
