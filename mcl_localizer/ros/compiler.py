"""Loads numba and the kernels on a thread of its own, so that the node can be stopped meanwhile."""

from __future__ import annotations

import threading
from concurrent.futures import Future

from mcl_localizer.errors import LocalizerError
from mcl_localizer.parameters import Parameters
from mcl_localizer.ros.log import Log

_COMPILING = "Compiling the filter. This can take minutes on a small computer, and the result is cached."


def load_kernels(parameters: Parameters, stopping: threading.Event, log: Log) -> None:
    """Return when all that these parameters need is compiled. Raise if that fails, or once `stopping` is set."""
    done: Future[None] = Future()
    thread = threading.Thread(target=_load, args=(parameters, log, done), name="compile", daemon=True)
    thread.start()
    while thread.is_alive():
        if stopping.is_set():
            raise LocalizerError("the node was told to stop.")
        thread.join(0.05)
    done.result()


def _load(parameters: Parameters, log: Log, done: Future[None]) -> None:
    try:
        from mcl_localizer.compiling.pool import cache_problem, load_only

        load_only(parameters, lambda: log.info(_COMPILING))
        if (problem := cache_problem()) and log.due(problem):
            log.warning(problem)
        done.set_result(None)
    except Exception as error:
        done.set_exception(error)
