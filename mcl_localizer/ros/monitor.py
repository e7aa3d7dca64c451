"""Publishes whether it is safe to drive, and says why not."""

from __future__ import annotations

import re
import time

from rclpy.node import Node

from mcl_localizer.pipeline.pipeline import Pipeline, Result
from mcl_localizer.ros.backlog import Backlog
from mcl_localizer.ros.health import Health
from mcl_localizer.ros.inputs import Inputs
from mcl_localizer.ros.log import Log

_PERIOD = 1.0


class Monitor:
    """Feeds the health topics and the log while the node is active."""

    def __init__(self, node: Node, pipeline: Pipeline, inputs: Inputs, backlog: Backlog, log: Log) -> None:
        self._node, self._pipeline, self._inputs, self._backlog, self._log = node, pipeline, inputs, backlog, log
        self._health = Health(node)
        self.restart()

    def restart(self) -> None:
        """Count from now, after an activation or a jump in time."""
        self._pipeline.safety.restart()
        self._reported_at = time.monotonic()
        self._reported = self._health.state, False, False

    def withdraw(self) -> None:
        """Say that the node is no longer at work."""
        self._health.withdraw()

    def close(self) -> None:
        """Remove the health topics."""
        self._health.close()

    def note(self, result: Result) -> None:
        """Take the outcome of a scan."""
        self._health.note(result)

    def tick(self, now: int) -> None:
        """Publish whatever is due."""
        safety = self._pipeline.safety
        safe, lapsed = safety.is_safe(now), safety.has_lapsed(now)
        self._health.update_lock(not safe)
        due = time.monotonic() - self._reported_at >= _PERIOD
        if not due and (self._health.state, safe, lapsed) == self._reported:
            return
        self._reported_at, self._reported = time.monotonic(), (self._health.state, safe, lapsed)
        awaited = "" if safe else self._pipeline.waiting_for() or ""
        if not (safe or awaited or safety.is_fresh(now)):
            awaited = f"a scan on {self._inputs.observed()}"
        if awaited and (due or lapsed):
            self._say_what_is_awaited(awaited, now)
        self._health.send_diagnostics(awaited and f"waiting for {awaited}", self._figures())

    def _say_what_is_awaited(self, awaited: str, now: int) -> None:
        remarks = self._inputs.explain()
        if now == 0:
            remarks.append(f"use_sim_time is true, but no time has come on {self._node.resolve_topic_name('/clock')}.")
        message = " ".join([f"Waiting for {awaited}.", *remarks])
        if self._log.due(re.sub(r"\d", "", message)):  # a changed number is no news
            self._log.warning(message)

    def _figures(self) -> dict[str, object]:
        statistics = self._pipeline.statistics
        dropped = {**statistics.dropped, "too old": self._backlog.dropped}
        return {
            "scan rate (Hz)": float(statistics.scan_rate),
            "TF delay (s)": float(statistics.tf_delay),
            "update time (ms)": float(statistics.update_ms),
            "scans": statistics.scans + self._backlog.dropped,
            "dropped scans": sum(dropped.values()),
            **{f"dropped: {reason}": count for reason, count in dropped.items() if count},
            "recent problem": self._log.recent_problem(),
        }
