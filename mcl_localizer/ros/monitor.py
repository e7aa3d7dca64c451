"""Publishes whether it is safe to drive, and says why not."""

from __future__ import annotations

import re
import time

from rclpy.node import Node

from mcl_localizer.pipeline.estimation.input_health import InputStatus
from mcl_localizer.pipeline.estimation.safety import CORRECTION
from mcl_localizer.pipeline.pipeline import Pipeline, Result
from mcl_localizer.recording.recorder import Recorder
from mcl_localizer.ros.backlog import Backlog
from mcl_localizer.ros.health import Health
from mcl_localizer.ros.inputs import Inputs
from mcl_localizer.ros.log import Log

_DIAGNOSTICS_PERIOD_S = 1.0  # Chosen: the usual rate of ROS diagnostics.


class Monitor:
    """Feeds the health topics, the log and the recorder from the health records, while the node is active."""

    def __init__(
        self, node: Node, pipeline: Pipeline, inputs: Inputs, backlog: Backlog, log: Log, recorder: Recorder
    ) -> None:
        self._pipeline = pipeline
        self._inputs = inputs
        self._backlog = backlog
        self._log = log
        self._recorder = recorder
        self._health = Health(node)
        self._failed: set[str] = set()  # The inputs whose failure is in the log, and whose recovery is not.
        self.restart()

    def restart(self) -> None:
        """Restart the timeouts, after an activation or a jump in time."""
        self._pipeline.safety.restart()
        self._reported_at = time.monotonic()
        self._reported: tuple[str, bool, set[str]] = self._health.state, False, set()
        self._have_worked: set[str] = set()  # The inputs that have been well since.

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
        safe = self._pipeline.safety.is_safe(now)
        self._health.update_lock(not safe)
        statuses = self._pipeline.safety.statuses(now)
        unwell = {status.name for status in statuses if status.awaited}
        self._have_worked = {status.name for status in statuses} - (unwell - self._have_worked)
        summary = self._health.state, safe, unwell & self._have_worked
        due = time.monotonic() - self._reported_at >= _DIAGNOSTICS_PERIOD_S
        if not due and summary == self._reported:
            return
        self._reported_at, self._reported = time.monotonic(), summary
        awaited = "" if safe else self._pipeline.waiting_for(now) or ""
        if awaited == self._pipeline.safety.first_observation:
            awaited += f" on {self._inputs.observed()}"
        self._recorder.note_lock(not safe, now, f"waiting for {awaited}" if awaited else self._health.state)
        self._log_changes(statuses)
        if awaited and due:
            self._log_wait(awaited)
        if due and (name := self._inputs.awaited_mask()) and self._log.due(name):
            self._log.warning(f"No mask has come on {name}. Check its publisher, or clear ignore_mask_topic.")
        self._health.send_diagnostics(awaited, [*statuses, *self._unheard_sensors()], self._statistics())

    def _unheard_sensors(self) -> list[InputStatus]:
        unheard = sorted(set(self._inputs.expected()) - self._pipeline.safety.sensors.topics)
        return [InputStatus(name, f"a first message on {name}") for name in unheard]

    def _log_changes(self, statuses: list[InputStatus]) -> None:
        """Log each input that fails or recovers, also if the robot may drive on without it."""
        self._failed &= self._have_worked
        for name, awaited, _ in statuses:
            if awaited and name in self._have_worked and name != CORRECTION:
                if self._log_wait(awaited):
                    self._failed.add(name)
            elif name in self._failed:
                self._failed.remove(name)
                self._log.info(f"The input is well again: {name}.")

    def _log_wait(self, awaited: str) -> bool:
        message = " ".join([f"Waiting for {awaited}.", *self._inputs.explain()])
        if due := self._log.due(re.sub(r"\d", "", message)):  # Messages that differ only in numbers count as one.
            self._log.warning(message)
        return due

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
