"""Gathers a command's findings: without duplicates, the most severe first, and as they stand after the whole run."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mcl_localizer.offline.bags.records import Elapsed, Record
from mcl_localizer.pipeline.base.findings import BEYOND_TUNING, EVENTS, Finding
from mcl_localizer.pipeline.diagnostics.causes import is_explained, rank

if TYPE_CHECKING:  # These load numba.
    from mcl_localizer.offline.replay.replay import Replay
    from mcl_localizer.pipeline.base.results import Result
    from mcl_localizer.pipeline.diagnostics.examiner import Examiner

LABELS = {"error": "error", "warning": "warning", "info": "note"}  # By level, the worst first.
_MAX_TIMES = 20  # Chosen: occurrences whose times are kept, for each entry.
_MAX_WORDINGS = 20  # Chosen: different messages that are kept, for each code and level.
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
# These diagnostics cover only the last seconds, so their earlier findings are kept at the end of the run.
_WINDOWED_CODES = frozenset({"clock_offset", "clock_source", "clocks_disagree"})
# On a robot, a second localizer is a fault. In a recording it is the one that the robot had.
_RECORDED_LOCALIZER = Finding(
    "other_localizer",
    "The bag holds a transform from the map, sent by a localizer, SLAM or a static publisher. That does no harm here, "
    "and `replay` compares it with ours if it can. On the robot, this node would take that publisher's place.",
    "info",
)
# Until a laser's time offset has been estimated, it looks like odometry noise.
_NOISE_OR_TIMING = Finding(
    "odometry_noise",
    "The odometry seemed worse than its noise parameters claim, but the laser's timing can cause that. To tell them "
    "apart, run this again with laser_timing set.",
    "info",
)
_MAX_TRANSIENT_SHARE = 0.1  # Chosen: of the run. Less time in_doubt, ending with the pose unchanged, is only a note.
_SUPERSEDED_BY = {"map": "map_size", "map_stale": "map_changes"}  # A note is dropped for a more detailed one.


@dataclass
class Entry:
    """The first finding of its kind. `times` are its first occurrences, in seconds of the run, if it has any."""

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
        if finding.code == _RECORDED_LOCALIZER.code:
            finding = _RECORDED_LOCALIZER
            seconds = None
        entries = self._entries.setdefault((finding.code, finding.level), {})
        wording = finding.message if seconds is None else _NUMBER.sub("", finding.message)
        if seconds is not None and wording not in entries and len(entries) >= _MAX_WORDINGS:
            wording = next(iter(entries))
        entry = entries.setdefault(wording, Entry(finding))
        entry.count += 1
        if seconds is not None and len(entry.times) < _MAX_TIMES:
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
        elapsed = Elapsed()
        source_is_known = False
        # in_doubt findings with their times. A loss or a jump that follows replaces them.
        open_doubts: list[tuple[Finding, float | None]] = []
        resolved_doubts: list[tuple[Finding, float | None]] = []
        seconds_in_doubt = 0.0
        for event in replay.run(records):
            if not isinstance(event, Finding):
                elapsed.advance(event.stamp, may_be_stray=event.observation is None)
                yield event
                continue
            if event.code in ("found", "lost", "jump"):
                if event.code == "found" and open_doubts:
                    resolved_doubts += open_doubts
                    seconds_in_doubt += elapsed.seconds - (open_doubts[0][1] or 0.0)
                open_doubts.clear()
            if event.code == "odometry_source" and not source_is_known:  # The plan has named it.
                source_is_known = True
            elif finding := edit(event) if edit else event:
                seconds = elapsed.seconds if elapsed.has_begun else None
                if finding.code == "in_doubt":
                    open_doubts.append((finding, seconds))
                else:  # Noise that calibrate cannot cure must not make check fail for ever.
                    self.add(finding._replace(level="info") if finding == BEYOND_TUNING else finding, seconds)
        brief = not open_doubts and seconds_in_doubt < _MAX_TRANSIENT_SHARE * elapsed.seconds
        for doubt, seconds in resolved_doubts + open_doubts:
            self.add(_as_transient(doubt) if brief else doubt, seconds)
        self.conclude(replay.pipeline.examiner)

    def conclude(self, examiner: Examiner) -> None:
        """Replace the diagnostics' interim findings by their final ones for the whole run."""
        final = examiner.findings()
        self._concluded |= {finding.code for finding in final}
        self.discard((examiner.codes - _WINDOWED_CODES) | self._concluded)
        self.extend(final)

    def discard(self, codes: Collection[str]) -> None:
        self._entries = {key: entries for key, entries in self._entries.items() if key[0] not in codes}

    def withdraw(self, finding: Finding) -> None:
        """Remove one finding that `conclude` added."""
        key = finding.code, finding.level
        self._entries.get(key, {}).pop(finding.message, None)
        if not self._entries.get(key):
            self._entries.pop(key, None)

    def demote(self, code: str) -> None:
        """Make the warnings of this code notes."""
        for wording, entry in self._entries.pop((code, "warning"), {}).items():
            entry.finding = entry.finding._replace(level="info")
            self._entries.setdefault((code, "info"), {})[wording] = entry

    def problems(self) -> set[str]:
        """Return the codes of the warnings and errors."""
        return {code for code, level in self._entries if level != "info"}

    def entries(self) -> list[Entry]:
        problems, entries = self.problems(), dict(self._entries)
        if ("scan_timing", "info") in entries and ("odometry_noise", "warning") in entries:
            del entries["odometry_noise", "warning"]
            entries["odometry_noise", "info"] = {"": Entry(_NOISE_OR_TIMING)}
        kept = [key for key in entries if not is_explained(key[0], problems)]
        kept = [key for key in kept if key[1] != "info" or (_SUPERSEDED_BY.get(key[0]), "info") not in kept]
        kept.sort(key=lambda key: (list(LABELS).index(key[1]), rank(key[0])))
        return [entry for key in kept for entry in entries[key].values()]


def _as_transient(doubt: Finding) -> Finding:
    return Finding(doubt.code, f"{doubt.message} The doubt passed by itself.", "info")
