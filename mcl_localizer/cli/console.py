"""Findings and progress, on standard error."""

from __future__ import annotations

import re
import sys
from collections import Counter
from collections.abc import Generator, Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mcl_localizer.offline.records import Record
    from mcl_localizer.pipeline.findings import Finding

_REPEATS = 5


def printable(text: object) -> str:
    """Return text in which a name from a file cannot act as a terminal's control sequence."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: f"\\x{ord(match[0]):02x}", str(text))


class Console:
    """Prints the first few findings of each kind, above a progress bar if there is a terminal."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._bar: Any = None

    def report(self, finding: Finding) -> None:
        """Print a finding."""
        self._counts[finding.code] += 1
        if self._counts[finding.code] <= _REPEATS or finding.code.startswith("parameter"):
            line = printable(finding.message if finding.level == "info" else f"{finding.level}: {finding.message}")
            (print if self._bar is None else self._bar.write)(line, file=sys.stderr)

    def report_omissions(self) -> None:
        """Say how many findings were not printed."""
        for code, count in self._counts.items():
            if count > _REPEATS and not code.startswith("parameter"):
                print(f"... and {count - _REPEATS} more of the kind {code}", file=sys.stderr)

    def progress(self, records: Iterable[Record], start: int, end: int) -> Generator[Record, None, None]:
        """Pass records on, showing how far their times have come from `start` to `end`."""
        if not sys.stderr.isatty():
            yield from records
            return
        from tqdm import tqdm

        total = max(1, round((end - start) / 1e9))
        layout = "{percentage:3.0f}%|{bar}| {n}/{total} s of recording [{elapsed}<{remaining}]"
        with tqdm(total=total, bar_format=layout, leave=False) as self._bar:
            for record in records:
                if step := min(total, max(0, (record.time - start) // 10**9)) - self._bar.n:
                    self._bar.update(step)
                yield record
        self._bar = None
