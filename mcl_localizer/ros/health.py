"""Publishes the localization state, and whether it is safe to drive on the pose."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from std_msgs.msg import Bool, Float32, String

from mcl_localizer.pipeline.estimation.input_health import InputStatus
from mcl_localizer.pipeline.pipeline import Result
from mcl_localizer.ros.outputs import LATCHED

_LOCK_PERIOD_S = 0.5  # Chosen: well inside the timeout after which twist_mux locks by itself.


class Health:
    """The state, fit, confidence, lock and diagnostics topics."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._states = node.create_publisher(String, "localization_state", LATCHED)
        self._fits = node.create_publisher(Float32, "localization_fit", LATCHED)
        self._confidences = node.create_publisher(Float32, "localization_confidence", LATCHED)
        self._locks = node.create_publisher(Bool, "localization_lock", LATCHED)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._name = f"{node.get_namespace().rstrip('/')}/{node.get_name()}".lstrip("/")
        self._locked = True
        self._lock_sent_at = -math.inf
        self.state = ""
        self.publish_inactive()

    def publish_inactive(self) -> None:
        """Latch `unlocalized` and engage the lock, for a node that is not active."""
        self._fit = 0.0
        self._confidence = 0.0
        self._particles = 0
        self._set_state("unlocalized")
        self._send_lock(True)

    def note(self, result: Result) -> None:
        """Record the state, fit and confidence of a result."""
        self._fit = float(result.fit)
        self._confidence = float(result.confidence)
        self._particles = result.particles
        self._set_state(result.state.value)

    def _set_state(self, state: str) -> None:
        if state != self.state:
            self.state = state
            self._states.publish(String(data=state))
            self._send_fit_and_confidence()

    def _send_fit_and_confidence(self) -> None:
        self._fits.publish(Float32(data=self._fit))
        self._confidences.publish(Float32(data=self._confidence))

    def update_lock(self, locked: bool) -> None:
        """Publish the lock when it changes, and regularly in between."""
        if locked != self._locked or time.monotonic() - self._lock_sent_at >= _LOCK_PERIOD_S:
            self._send_lock(locked)

    def _send_lock(self, locked: bool) -> None:
        self._locked = locked
        self._lock_sent_at = time.monotonic()
        self._locks.publish(Bool(data=locked))

    def send_diagnostics(self, awaited: str, inputs: Iterable[InputStatus], statistics: Mapping[str, object]) -> None:
        """Publish the fit, the confidence and the diagnostics: a line for each input, and last one for the whole."""
        self._send_fit_and_confidence()
        lines = []
        for name, lacking, age_s in inputs:
            level = DiagnosticStatus.WARN if lacking else DiagnosticStatus.OK
            ages = {} if age_s is None else {"age (s)": age_s}
            lines.append(self._line(name, level, f"waiting for {lacking}" if lacking else "OK", ages))
        level = DiagnosticStatus.ERROR if self.state == "lost" else DiagnosticStatus.WARN
        summary = f"{self.state}: waiting for {awaited}" if awaited else self.state
        values = {"state": self.state, "fit": self._fit, "confidence": self._confidence, "particles": self._particles}
        level = level if self._locked else DiagnosticStatus.OK
        message = DiagnosticArray(status=[*lines, self._line("localization", level, summary, {**values, **statistics})])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def _line(self, name: str, level: bytes, message: str, values: Mapping[str, object]) -> DiagnosticStatus:
        return DiagnosticStatus(
            level=level,
            name=f"{self._name}: {name}",
            message=message,
            hardware_id="mcl_localizer",
            values=[KeyValue(key=key, value=_text(value)) for key, value in values.items()],
        )

    def close(self) -> None:
        """Remove the publishers."""
        for publisher in (self._states, self._fits, self._confidences, self._locks, self._diagnostics):
            self._node.destroy_publisher(publisher)


def _text(value: object) -> str:
    return "" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value)
