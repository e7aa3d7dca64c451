"""Writes that may hang, such as those to a full pipe or a failing disk, kept off the node's other threads."""

from __future__ import annotations

import threading
import time
import traceback
from collections import deque
from collections.abc import Callable

_MAX_WAIT_S = 0.5  # Chosen: far above a healthy write, and well within the time limits of Nav2's manager.


class Worker:
    """Runs jobs in order on a daemon thread. Beyond `capacity` waiting jobs, the oldest is dropped."""

    def __init__(self, name: str, capacity: int) -> None:
        self.dropped = 0
        self._jobs: deque[Callable[[], object]] = deque(maxlen=capacity)
        self._changed = threading.Condition()
        self._busy_since: float | None = None  # Monotonic seconds at which the running job began.
        threading.Thread(target=self._run, name=name, daemon=True).start()

    def submit(self, job: Callable[[], object]) -> None:
        with self._changed:
            self.dropped += len(self._jobs) == self._jobs.maxlen
            self._jobs.append(job)
            self._changed.notify_all()

    def flush(self) -> bool:
        """Wait briefly for all jobs, but not for one that already hangs. Say whether they are done."""
        with self._changed:
            waited = 0.0 if self._busy_since is None else time.monotonic() - self._busy_since
            return self._changed.wait_for(lambda: not self._jobs and self._busy_since is None, _MAX_WAIT_S - waited)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._busy_since = None
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._jobs)
                job, self._busy_since = self._jobs.popleft(), time.monotonic()
            try:
                job()
            except Exception:  # A bug in one job must not end the later ones.
                traceback.print_exc()
