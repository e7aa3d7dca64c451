"""Starts DDS discovery before the node's modules are imported, so that the two run concurrently.

Discovery begins with a process's first node, and importing rclpy's Node class takes as long as discovery does. So this
makes a hidden node with the semi-private class that lies under it. Where that fails, the start is merely slower.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import rclpy
from rclpy import qos


@contextmanager
def early_discovery() -> Iterator[None]:
    """Make the real node inside this block."""
    hidden = None
    with suppress(ImportError, AttributeError, TypeError, RuntimeError):
        from rclpy.impl.implementation_singleton import rclpy_implementation

        make: Any = rclpy_implementation.Node
        # No arguments of its own, none of the process's, and no rosout.
        arguments = "_mcl_localizer", "", rclpy.get_default_context().handle, None, False, False
        try:
            hidden = make(*arguments)
        except TypeError:  # Kilted and later
            hidden = make(*arguments, qos.qos_profile_rosout_default.get_c_qos_profile())
    try:
        yield
    finally:
        if hidden is not None:
            hidden.destroy_when_not_in_use()
