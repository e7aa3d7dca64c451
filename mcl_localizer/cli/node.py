"""Run the ROS 2 lifecycle node.

usage: mcl_localizer node [--ros-args [--params-file FILE] [-p name:=value] [-r from:=to] ...]

It starts unconfigured, as any lifecycle node does. To bring it up, use the launch file, a lifecycle manager,
or -p autostart_node:=true.
"""

from __future__ import annotations

import importlib.util
import signal
from collections.abc import Sequence

from mcl_localizer.errors import LocalizerError

_NEEDED = ("rclpy", "diagnostic_msgs", "geometry_msgs", "nav_msgs", "sensor_msgs", "std_srvs", "tf2_msgs")


def run(words: Sequence[str]) -> int:
    """Run the node with ROS's own arguments, and return the exit code."""
    if words[:1] in (["-h"], ["--help"]):
        print(__doc__)
        return 0
    if words and "--ros-args" not in words:
        raise LocalizerError(f"the node's arguments must follow --ros-args, as in: --ros-args {' '.join(words)}")
    if missing := [name for name in _NEEDED if importlib.util.find_spec(name) is None]:
        raise LocalizerError(f"the node needs ROS 2, and cannot import {', '.join(missing)}. Source its setup.bash.")
    try:
        from mcl_localizer.ros.run import run_node

        return run_node(words)
    except KeyboardInterrupt:  # still importing
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        return 0
