"""Runs jobs in processes of their own, and gives their results in order.

A process ends with its job, so memory does not grow from job to job, and one that is killed takes no other with it.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import TypeVar

_Result = TypeVar("_Result")
Job = Callable[[Callable[[float], None]], _Result]  # It is given a function to call with the share that is done.

_BYTES_PER_PROCESS = 2**29  # Measured: a margin over the 200 MB of a survey on a small map.
_BYTES_PER_CELL = 50  # Measured: on a map of 32 million cells that one drive covers.


class Died(int):
    """In place of a result: the exit code of a process that gave none."""


def default_count(map_cells: int) -> int:
    """Return as many processes as cores and memory allow."""
    if not hasattr(os, "sched_getaffinity"):
        return 1
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(1, min(len(os.sched_getaffinity(0)), memory // (_BYTES_PER_PROCESS + _BYTES_PER_CELL * map_cells) - 1))


def in_order(
    jobs: Sequence[Job[_Result]], processes: int, on_progress: Callable[[int, float], None]
) -> Generator[_Result | Died, None, None]:
    """Yield each job's result. Jobs must pickle, unless `processes` is 1: then they run in this one.

    `on_progress` is given a job's number and its share. Close the generator to end the processes early.
    """
    if min(processes, len(jobs)) <= 1:
        yield from (job(partial(on_progress, number)) for number, job in enumerate(jobs))
        return
    running: set[subprocess.Popen[bytes]] = set()
    lock, stopping = threading.Lock(), threading.Event()

    def run(number: int) -> _Result | Died:
        code = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import work; work()"
        with lock:
            if stopping.is_set():
                return Died(0)
            # In a session of its own, a worker gets no Ctrl-C from the terminal, and so prints no traceback.
            pipe = subprocess.PIPE
            process = subprocess.Popen([sys.executable, "-c", code], stdin=pipe, stdout=pipe, start_new_session=True)
            running.add(process)
        assert process.stdin and process.stdout
        try:
            with process.stdin:
                pickle.dump(jobs[number], process.stdin)
            while isinstance(message := pickle.load(process.stdout), float):
                with lock:
                    on_progress(number, message)
            return message[0]
        except (EOFError, OSError, pickle.UnpicklingError):
            return Died(process.wait())
        finally:
            process.stdout.close()
            process.wait()
            with lock:
                running.discard(process)

    with ThreadPoolExecutor(processes) as threads:
        futures = (threads.submit(run, number) for number in range(len(jobs)))
        # Only so many results can wait for a slow job before them.
        waiting: deque[Future[_Result | Died]] = deque(islice(futures, processes + 1))
        try:
            while waiting:
                yield waiting.popleft().result()
                waiting.extend(islice(futures, 1))
        finally:
            with lock:
                stopping.set()
                for process in running:
                    process.terminate()


def work() -> None:
    """A worker's entry point. It ends at its next message if the parent has gone."""
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # A stray print must not corrupt the messages.

    def send(message: object) -> None:
        pickle.dump(message, channel)
        channel.flush()

    try:
        send((pickle.load(sys.stdin.buffer)(lambda share: send(float(share))),))
    except (BrokenPipeError, EOFError):
        os._exit(1)
