"""The node's log."""

from __future__ import annotations

import ctypes
import math
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from mcl_localizer.ros.worker import Worker

if TYPE_CHECKING:
    from mcl_localizer.pipeline.base.findings import Finding

_REPEAT_PERIOD_S = 30.0  # Chosen: the least time between two reports of one problem.
_MAX_WAITING_LINES = 1000  # Chosen: bounds memory while nothing reads the log.
_SEVERITIES = {"info": 20, "warning": 30, "error": 40}  # From rcutils/logging.h.


class _Location(ctypes.Structure):
    """rcutils_log_location_t"""

    _fields_ = (("function_name", ctypes.c_char_p), ("file_name", ctypes.c_char_p), ("line_number", ctypes.c_size_t))


def _writer_for(logger: Any) -> Callable[[str, str], None]:
    """Return a function of level and message. rclpy's own holds the GIL, so a full pipe would stop every thread."""
    try:
        from rclpy.impl.implementation_singleton import rclpy_implementation

        log = ctypes.CDLL(rclpy_implementation.__file__).rcutils_log  # A call through ctypes releases the GIL.
    except (ImportError, AttributeError, OSError):
        # rclpy allows one severity for each place in the source.
        calls = {
            "info": lambda message: logger.info(message),
            "warning": lambda message: logger.warning(message),
            "error": lambda message: logger.error(message),
        }
        return lambda level, message: calls[level](message)
    log.argtypes, log.restype = (ctypes.POINTER(_Location), ctypes.c_int, ctypes.c_char_p, ctypes.c_char_p), None
    location, name = _Location(b"log", b"mcl_localizer", 0), logger.name.encode()
    return lambda level, message: log(location, _SEVERITIES[level], name, b"%s", message.encode(errors="replace"))


class Log:
    """Writes to the ROS log in the background, and remembers the last problem for the diagnostics."""

    def __init__(self, logger: Any) -> None:
        self._write = _writer_for(logger)
        self._worker = Worker("log", _MAX_WAITING_LINES)
        self._reported_drops = 0
        self._logged_at: dict[str, float] = {}
        self._problem, self._problem_at = "", -math.inf

    def report(self, finding: Finding) -> None:
        """Log a finding at its level."""
        {"info": self.info, "warning": self.warning}.get(finding.level, self.error)(finding.message)

    def info(self, message: str) -> None:
        """Log at the info level."""
        self._worker.submit(partial(self._emit, "info", message))

    def warning(self, message: str) -> None:
        """Log a problem that the node works around."""
        self._worker.submit(partial(self._emit, "warning", message))
        self._problem, self._problem_at = message, time.monotonic()

    def error(self, message: str) -> None:
        """Log a refusal or a failure."""
        self._worker.submit(partial(self._emit, "error", message))
        self._problem, self._problem_at = message, time.monotonic()

    def flush(self) -> bool:
        """Wait briefly for the lines to be written, and say whether they are."""
        return self._worker.flush()

    def _emit(self, level: str, message: str) -> None:
        if lost := self._worker.dropped - self._reported_drops:
            self._reported_drops += lost
            self._write("warning", f"{lost} lines of this log were dropped, since nothing was reading it.")
        self._write(level, message)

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
