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

_DIAGNOSTICS_PERIOD_S = 1.0  # Chosen: the usual rate of ROS diagnostics.


class Monitor:
    """Feeds the health topics and the log while the node is active."""

    def __init__(self, node: Node, pipeline: Pipeline, inputs: Inputs, backlog: Backlog, log: Log) -> None:
        self._node = node
        self._pipeline = pipeline
        self._inputs = inputs
        self._backlog = backlog
        self._log = log
        self._health = Health(node)
        self.restart()

    def restart(self) -> None:
        """Restart the timeouts, after an activation or a jump in time."""
        self._pipeline.safety.restart()
        self._reported_at = time.monotonic()
        self._reported = self._health.state, False, False

    def publish_inactive(self) -> None:
        """Publish that the node is no longer active."""
        self._health.publish_inactive()

    def close(self) -> None:
        """Remove the health topics."""
        self._health.close()

    def note(self, result: Result) -> None:
        """Record the result of a scan."""
        self._health.note(result)

    def tick(self, now: int) -> None:
        """Publish whatever is due."""
        safety = self._pipeline.safety
        safe, lapsed = safety.is_safe(now), safety.has_lapsed(now)
        self._health.update_lock(not safe)
        due = time.monotonic() - self._reported_at >= _DIAGNOSTICS_PERIOD_S
        if not due and (self._health.state, safe, lapsed) == self._reported:
            return
        self._reported_at, self._reported = time.monotonic(), (self._health.state, safe, lapsed)
        awaited = "" if safe else self._pipeline.waiting_for() or ""
        if not (safe or awaited or safety.is_fresh(now)):
            awaited = f"a scan on {self._inputs.observed()}"
        if awaited and (due or lapsed):
            self._log_missing_input(awaited, now)
        self._health.send_diagnostics(awaited and f"waiting for {awaited}", self._statistics())

    def _log_missing_input(self, awaited: str, now: int) -> None:
        remarks = self._inputs.explain()
        if now == 0:
            remarks.append(f"use_sim_time is true, but no time has come on {self._node.resolve_topic_name('/clock')}.")
        message = " ".join([f"Waiting for {awaited}.", *remarks])
        if self._log.due(re.sub(r"\d", "", message)):  # Messages that differ only in numbers count as one.
            self._log.warning(message)

    def _statistics(self) -> dict[str, object]:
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
