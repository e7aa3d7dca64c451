"""The one record of what a command found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mcl_localizer.offline.replay.outcome import Outcome

if TYPE_CHECKING:
    from mcl_localizer.offline.check.cures import Proof
    from mcl_localizer.offline.map_changes.changes import MapChanges
    from mcl_localizer.offline.recorded.comparison import ComparisonFigures
    from mcl_localizer.offline.recorded.start import Unaided
    from mcl_localizer.offline.replay.finding_log import Entry
    from mcl_localizer.offline.replay.summary import Totals
    from mcl_localizer.offline.replay.trajectory import Comparison


@dataclass(frozen=True)
class RunResult:
    """What a command did not measure is None."""

    command: str
    findings: list[Entry]
    outcome: Outcome = field(default_factory=Outcome)
    totals: Totals | None = None
    errors: Comparison | None = None  # Against --reference.
    comparison: ComparisonFigures | None = None  # With the recorded localizer.
    unaided: Unaided | None = None
    map_changes: MapChanges | None = None
    incident: str = ""  # The summary line of a flight recorder's file.
    proofs: Sequence[Proof] = ()  # The cures that `check` found to be better.

    @property
    def problems(self) -> int:
        return sum(entry.finding.level != "info" for entry in self.findings)
