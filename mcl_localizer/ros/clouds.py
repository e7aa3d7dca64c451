"""Point cloud topics: Livox's own message type, and the loss of large best-effort messages."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from importlib import import_module
from typing import Any

from mcl_localizer.messages import livox
from mcl_localizer.messages.clouds import LARGE, LOSS_ADVICE

_CLOUD_TIMEOUT_S = 0.5  # Chosen: five periods of a 10 Hz lidar.


def type_name(kind: type) -> str:
    return f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"


def livox_type(publishers: Iterable[Any]) -> type | None:
    """Return the Livox message that all these publishers send, if its package is installed."""
    names = {publisher.topic_type for publisher in publishers}
    if len(names) != 1 or (name := names.pop()) not in livox.TYPES:
        return None
    try:
        return import_module(f"{name.partition('/')[0]}.msg").CustomMsg
    except ImportError:
        return None


def type_advice(name: str) -> str:
    """Return a sentence to append, for a publisher of a type that the node is not reading."""
    if name not in livox.TYPES:
        return ""
    return f" Source the workspace of {name.partition('/')[0]} for this node too, or set the driver's xfer_format to 0."


class CloudArrivals:
    """The largest size and the latest arrival time of the clouds on one topic."""

    def __init__(self) -> None:
        self._max_bytes = 0
        self._last_arrival = -math.inf

    def add(self, batch: list[bytes]) -> None:
        self._max_bytes = max(self._max_bytes, *map(len, batch))
        self._last_arrival = time.monotonic()

    def explain_loss(self, sender: str) -> str | None:
        """Say why clouds are missing, if that may be because this sender's are best effort."""
        if time.monotonic() - self._last_arrival < _CLOUD_TIMEOUT_S or 0 < self._max_bytes < LARGE:
            return None
        size = f"its clouds have {self._max_bytes / 1e6:.1f} MB" if self._max_bytes else "no cloud has come"
        loss = f"Above {LARGE / 1e6:g} MB, most get lost that way."
        return f"{sender} with best effort QoS, and {size}. {loss} {LOSS_ADVICE}"
