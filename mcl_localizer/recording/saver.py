"""Saves snapshots on a thread of its own, one at a time and at a limited rate."""

from __future__ import annotations

import math
import threading
from pathlib import Path

from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.errors import LocalizerError
from mcl_localizer.recording import folder
from mcl_localizer.recording.snapshot import Snapshot

_MIN_PAUSE_S = 30.0  # Chosen: the default recording_seconds, so that a lasting fault is recorded with little overlap.
_MAX_BYTES_PER_S = 200_000  # Chosen: on average, to spare flash memory. A large recording lengthens the pause.
_BURST_S = 30.0  # Chosen: pauses may be owed up to this long, so that a second incident is saved at once.


class Saver:
    def __init__(self, report: Report) -> None:
        """`report` is called from the writing thread."""
        self._report = report
        self._thread: threading.Thread | None = None
        self._pause_starts_at = -math.inf  # Monotonic seconds: the last recording's time, or the previous pause's end.
        self._last_bytes = 0

    @property
    def is_busy(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def has_paused(self, seconds: float) -> bool:
        """Say whether the rate limit allows another recording at this monotonic time."""
        return seconds + _BURST_S >= self._pause_ends_at()

    def _pause_ends_at(self) -> float:
        return self._pause_starts_at + max(_MIN_PAUSE_S, self._last_bytes / _MAX_BYTES_PER_S)

    def start(self, snapshot: Snapshot, path: Path, seconds: float) -> None:
        # Requests pass the limit, and must not run up pauses that would hold back later incidents.
        self._pause_starts_at = min(max(seconds, self._pause_ends_at()), seconds + _BURST_S)
        # A daemon, so that a hung disk cannot keep the process alive.
        self._thread = threading.Thread(target=self._save, args=(snapshot, path), name="recorder", daemon=True)
        self._thread.start()

    def wait(self, seconds: float) -> None:
        if self._thread is not None:
            self._thread.join(max(seconds, 0.0))

    def _save(self, snapshot: Snapshot, path: Path) -> None:
        try:
            self._last_bytes = snapshot.max_file_bytes()
            folder.save(snapshot, path)
        except LocalizerError as error:
            self._report(Finding("recording_failed", f"A recording was not saved: {error}"))
        except Exception as error:
            self._report(Finding("recording_failed", f"A recording was not saved: {error!r}. Please report this bug."))
        else:
            advice = "To see it, run: mcl_localizer replay RECORDING --report page.html"
            self._report(Finding("recording_saved", f"Saved the recording {path}. {advice}", "info"))
