"""The node's process: start, spin, and stop cleanly."""

from __future__ import annotations

import os
import queue
import signal
import sys
import tempfile
import threading
import traceback
from collections.abc import Sequence
from pathlib import Path

import rclpy
from rclpy.exceptions import InvalidHandle
from rclpy.executors import MultiThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from mcl_localizer.errors import LocalizerError
from mcl_localizer.ros.arguments import rewrite_arguments
from mcl_localizer.ros.node import LocalizerNode


def run(words: Sequence[str]) -> int:
    """Run the node until SIGINT or SIGTERM."""
    # With rclpy's handlers, ROS would be gone before the node could end its bond and engage its lock.
    stops: queue.SimpleQueue[int] = queue.SimpleQueue()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stops.put(0))
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["mcl_localizer", *rewrite_arguments(words, Path(folder))]
        try:
            rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            raise LocalizerError(f"ROS refused the command line: {error}") from error
    node = LocalizerNode()
    executor = MultiThreadedExecutor(num_threads=3)  # get_state answers while a transition runs
    executor.add_node(node)
    leaving = threading.Event()
    spinner = threading.Thread(target=_spin, args=(executor, leaving, stops), name="spin", daemon=True)
    spinner.start()
    code = stops.get()
    node.close()
    leaving.set()
    executor.wake()
    spinner.join()
    executor.shutdown()
    node.destroy_node()
    rclpy.shutdown()
    if node.is_compiling():
        # The compiler cannot be interrupted, and crashes if Python is torn down around it.
        sys.stderr.flush()
        os._exit(code)
    return code


def _spin(executor: MultiThreadedExecutor, leaving: threading.Event, stops: queue.SimpleQueue[int]) -> None:
    while not leaving.is_set():
        try:
            executor.spin_once(timeout_sec=1.0)
        except InvalidHandle:
            continue  # a cleanup removed something that the executor was about to serve
        except Exception:
            traceback.print_exc()
            stops.put(1)
            return
