"""The node's log."""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mcl_localizer.pipeline.base.findings import Finding

_REPEAT_PERIOD_S = 30.0  # Chosen: the least time between two reports of one problem.


class Log:
    """Writes findings to the ROS log, and remembers the last problem for the diagnostics."""

    def __init__(self, logger: Any) -> None:
        self._logger = logger
        self._logged_at: dict[str, float] = {}
        self._problem, self._problem_at = "", -math.inf

    def report(self, finding: Finding) -> None:
        """Log a finding at its level."""
        {"info": self.info, "warning": self.warning}.get(finding.level, self.error)(finding.message)

    def info(self, message: str) -> None:
        """Log at the info level."""
        self._logger.info(message)

    def warning(self, message: str) -> None:
        """Log a problem that the node works around."""
        self._logger.warning(message)
        self._problem, self._problem_at = message, time.monotonic()

    def error(self, message: str) -> None:
        """Log a refusal or a failure."""
        self._logger.error(message)
        self._problem, self._problem_at = message, time.monotonic()

    def due(self, subject: str) -> bool:
        """Return whether a lasting problem should be mentioned (again) now."""
        now = time.monotonic()
        if now - self._logged_at.get(subject, -math.inf) < _REPEAT_PERIOD_S:
            return False
        self._logged_at = {other: at for other, at in self._logged_at.items() if now - at < _REPEAT_PERIOD_S} | {
            subject: now
        }
        return True

    def recent_problem(self) -> str:
        """Return the last warning or error, while it is fresh."""
        return self._problem if time.monotonic() - self._problem_at < _REPEAT_PERIOD_S else ""
