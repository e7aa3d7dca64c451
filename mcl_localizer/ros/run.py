"""The node's process: start, spin, and stop cleanly."""

from __future__ import annotations

import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import rclpy
from rclpy.exceptions import InvalidHandle
from rclpy.signals import SignalHandlerOptions

from mcl_localizer.errors import LocalizerError
from mcl_localizer.ros.arguments import CommandLine
from mcl_localizer.ros.discovery import early_discovery
from mcl_localizer.ros.memory import collect_everything, return_large_blocks

if TYPE_CHECKING:
    from rclpy.executors import MultiThreadedExecutor


def run_node(words: Sequence[str]) -> int:
    """Run the node until SIGINT or SIGTERM."""
    # With rclpy's handlers, ROS would be gone before the node could end its bond and engage its lock.
    wait_for_stop = _catch_stop_signals()
    return_large_blocks()
    command_line = CommandLine(words)
    try:
        rclpy.init(args=[sys.argv[0], *command_line.for_ros], signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise LocalizerError(f"ROS refused the command line: {error}") from error
    _serve(command_line, wait_for_stop)
    # Only this frees rclpy's lifecycle services. Without it the node would stay in the graph for 20 s, and swallow
    # requests that are meant for its successor.
    collect_everything()
    rclpy.shutdown()
    if any(thread.name.startswith(("compile", "search")) for thread in threading.enumerate()):
        # Neither can be interrupted. Python would wait for a search, and crash while torn down around the compiler.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)
    return 0


def _serve(command_line: CommandLine, wait_for_stop: Callable[[], object]) -> None:
    notes: list[str] = []
    with early_discovery():
        from rclpy.executors import MultiThreadedExecutor

        from mcl_localizer.ros.node import LocalizerNode

        node = LocalizerNode(command_line.read_settings(notes.append))
    for note in notes:
        node.log.warning(note)
    executor = MultiThreadedExecutor(num_threads=3)  # get_state answers while a transition runs
    executor.add_node(node)
    stopping = threading.Event()
    spinner = threading.Thread(target=_spin, args=(executor, stopping), name="spin", daemon=True)
    spinner.start()
    wait_for_stop()
    node.close()
    stopping.set()
    executor.create_task(lambda: None)  # a mere wake() would not make spin_once return
    spinner.join()
    executor.shutdown()
    if not node.log.flush():  # Ending the node and ROS would wait for the log's mutex.
        os._exit(0)
    node.destroy_node()


def _catch_stop_signals() -> Callable[[], object]:
    """Return a function that waits for SIGINT or SIGTERM.

    A signal may land on any thread, and then Python runs no handler while the main thread waits. Hence the pipe.
    """
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)

    def wait() -> None:
        os.read(reader, 1)
        # Python drops its handlers as it exits, and a second Ctrl-C would then kill it.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)

    return wait


def _spin(executor: MultiThreadedExecutor, stopping: threading.Event) -> None:
    while not stopping.is_set():
        try:
            executor.spin_once()
        except InvalidHandle:
            continue  # a cleanup removed something that the executor was about to serve
        except Exception:  # such as a reply to a client that has gone, which must not end localization
            traceback.print_exc()
            stopping.wait(0.1)
