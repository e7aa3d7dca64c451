"""Findings and progress, for a person at a terminal."""

from __future__ import annotations

import contextlib
import re
import shutil
import sys
import textwrap
from collections.abc import Collection, Generator, Iterable, Iterator
from typing import TYPE_CHECKING, TextIO

from mcl_localizer.files.atomic import is_standard_output

if TYPE_CHECKING:
    from mcl_localizer.offline.bags.records import Record
    from mcl_localizer.offline.replay.finding_log import FindingLog


def printable(text: object) -> str:
    """Return text in which a name from a file cannot act as a terminal's control sequence."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: f"\\x{ord(match[0]):02x}", str(text))


@contextlib.contextmanager
def printed_findings(file: TextIO, notes: Collection[str] | None = None) -> Iterator[FindingLog]:
    """Give a log, and print it however the block ends: what was found before a refusal may explain it.

    If `notes` is given, only the notes of those codes are printed.
    """
    from mcl_localizer.offline.replay.finding_log import LABELS, FindingLog

    log = FindingLog()
    try:
        yield log
    finally:
        for entry in log.entries():
            if notes is not None and entry.finding.level == "info" and entry.finding.code not in notes:
                continue
            line = f"{LABELS[entry.finding.level]}: {printable(entry)}"
            if file.isatty():  # In a pipe, a finding stays on one line for grep.
                width = shutil.get_terminal_size().columns
                line = textwrap.fill(
                    line, width, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
                )
            print(line, file=file)


def print_summary(lines: Iterable[str], outputs: Iterable[str | None]) -> None:
    """Print to standard output, unless one of the output files went there."""
    piped = any(path and is_standard_output(path) for path in outputs)
    print(*map(printable, lines), sep="\n", file=sys.stderr if piped else sys.stdout, flush=True)


def progress(
    records: Iterable[Record], start: int, end: int, label: str = "", quiet: bool = False
) -> Generator[Record, None, None]:
    """Pass records on, showing a terminal how far their times have come from `start` to `end`."""
    if quiet or not sys.stderr.isatty():
        yield from records
        return
    from tqdm import tqdm

    total = max(1, round((end - start) / 1e9))
    layout = "{desc}{percentage:3.0f}%|{bar}| {n}/{total} s of recording [{elapsed}<{remaining}]"
    with tqdm(total=total, desc=label and f"{label} ", bar_format=layout, leave=False) as bar:
        for record in records:
            if step := min(total, max(0, (record.time - start) // 10**9)) - bar.n:
                bar.update(step)
            yield record


class BatchProgress(contextlib.ExitStack):
    """Prints a line as each of several jobs ends, and shows a terminal one bar for all. Use it in a `with` block."""

    def __init__(self, jobs: int) -> None:
        from tqdm import tqdm

        super().__init__()
        self._shares = [0.0] * jobs
        layout = "replaying {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
        hidden = not sys.stderr.isatty()
        self._bar = self.enter_context(tqdm(total=100 * jobs, bar_format=layout, leave=False, disable=hidden))

    def update(self, job: int, share: float) -> None:
        self._bar.update(round(100 * share) - round(100 * self._shares[job]))
        self._shares[job] = share

    def finish(self, job: int, text: str) -> None:
        self.update(job, 1.0)
        self._bar.write(f"[{job + 1}/{len(self._shares)}] {printable(text)}", file=sys.stderr)
