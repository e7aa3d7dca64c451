"""Retries service replies that are dropped before DDS discovery is complete.

A new client's request can arrive before its reply reader is known. Fast DDS then drops the reply after 0.1 s, and
rclpy only warns. A lifecycle manager that misses one reply never brings the robot up.
"""

from __future__ import annotations

import threading
import time
import warnings
import weakref
from collections.abc import Callable
from typing import Any

from rclpy.service import Service

_DROPPED_REPLY_WARNING = "failed to send response"
_RETRY_TIMEOUT_S = 10.0  # Chosen: covers three of discovery's retransmissions, which are 3 s apart.
_RETRY_PAUSE_S = 0.05  # Chosen: each attempt holds the GIL, so other threads need a turn.


class ReplyRetries:
    """Intercepts rclpy's warning for the whole process. `warnings.catch_warnings` would not be safe among threads."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn, self._attempt = warn, threading.local()
        self._show_other = warnings.showwarning
        warnings.filterwarnings("always", _DROPPED_REPLY_WARNING, RuntimeWarning)
        warnings.showwarning = self._show

    def wrap(self, service: Service) -> Service:
        """Have the service repeat a reply until it is delivered. A client that has gone causes no wait."""
        # Weakly, since a cycle would keep the service's callback, and with it the map, after a cleanup.
        send, wrapped = type(service).send_response, weakref.proxy(service)

        def send_response(response: Any, header: Any) -> None:
            deadline = time.monotonic() + _RETRY_TIMEOUT_S
            while time.monotonic() < deadline:
                self._attempt.dropped = False
                send(wrapped, response, header)
                if not self._attempt.dropped:
                    return
                time.sleep(_RETRY_PAUSE_S)
            self._warn(f"A client of {wrapped.srv_name} could not be answered. Check the network's discovery.")

        service.send_response = send_response
        return service

    def _show(self, message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message).startswith(_DROPPED_REPLY_WARNING):
            self._attempt.dropped = True
        else:
            self._show_other(message, *details, **more)
