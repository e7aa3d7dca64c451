"""Lets a command that is told to stop remove its partial outputs and temporary files first."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into SystemExit, with the exit code that a shell gives them."""
    wanted = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # Under nohup, SIGHUP stays ignored. Only the main thread may set a handler.
    ours = [number for number in wanted if signal.getsignal(number) == signal.SIG_DFL]
    ours = ours if threading.current_thread() is threading.main_thread() else []

    def stop(number: int, _: object) -> None:
        raise SystemExit(128 + number)

    for number in ours:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)
