"""Tells the rest of the robot how far to trust the pose."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from std_msgs.msg import Bool, Float32, String

from mcl_localizer.pipeline.pipeline import Result
from mcl_localizer.ros.outputs import LATCHED

_LOCK_PERIOD = 0.5  # twist_mux locks by itself when these stop coming


class Health:
    """The state, fit, confidence, lock and diagnostics topics."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._states = node.create_publisher(String, "localization_state", LATCHED)
        self._fits = node.create_publisher(Float32, "localization_fit", LATCHED)
        self._confidences = node.create_publisher(Float32, "localization_confidence", LATCHED)
        self._locks = node.create_publisher(Bool, "localization_lock", LATCHED)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._name = f"{node.get_namespace().rstrip('/')}/{node.get_name()}: localization".lstrip("/")
        self._locked, self._lock_sent = True, -math.inf
        self.state = ""
        self.withdraw()

    def withdraw(self) -> None:
        """Leave latched values that promise nothing, for a node that is not at work."""
        self._fit, self._confidence, self._particles = 0.0, 0.0, 0
        self._set_state("unlocalized")
        self._send_lock(True)

    def note(self, result: Result) -> None:
        """Take the health after a scan."""
        self._fit, self._confidence, self._particles = float(result.fit), float(result.confidence), result.particles
        self._set_state(result.state.value)

    def _set_state(self, state: str) -> None:
        if state != self.state:
            self.state = state
            self._states.publish(String(data=state))
            self._send_figures()

    def _send_figures(self) -> None:
        self._fits.publish(Float32(data=self._fit))
        self._confidences.publish(Float32(data=self._confidence))

    def update_lock(self, locked: bool) -> None:
        """Publish the lock when it changes, and regularly in between."""
        if locked != self._locked or time.monotonic() - self._lock_sent >= _LOCK_PERIOD:
            self._send_lock(locked)

    def _send_lock(self, locked: bool) -> None:
        self._locked, self._lock_sent = locked, time.monotonic()
        self._locks.publish(Bool(data=locked))

    def send_diagnostics(self, waiting: str, figures: Mapping[str, object]) -> None:
        """Publish the figures and the diagnostics. `waiting` says what the node lacks, if anything."""
        self._send_figures()
        level = DiagnosticStatus.ERROR if self.state == "lost" else DiagnosticStatus.WARN
        values = {"state": self.state, "fit": self._fit, "confidence": self._confidence, "particles": self._particles}
        status = DiagnosticStatus(
            level=level if self._locked else DiagnosticStatus.OK,
            name=self._name,
            message=f"{self.state}: {waiting}" if waiting else self.state,
            hardware_id="mcl_localizer",
            values=[KeyValue(key=key, value=_text(value)) for key, value in {**values, **figures}.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def close(self) -> None:
        """Remove the publishers."""
        for publisher in (self._states, self._fits, self._confidences, self._locks, self._diagnostics):
            self._node.destroy_publisher(publisher)


def _text(value: object) -> str:
    return "" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value)
