"""Compiles kernels in worker processes, since numba compiles only one at a time in a process.

Workers start at the first cache miss, and run `warmup.parts`. The first process to reach a kernel locks it, compiles it
and saves it; the others wait, then load it. The main process compiles whatever a failed worker leaves. The node has
workers compile everything, because the compiler's memory is never released.
"""

from __future__ import annotations

import contextlib
import gc
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial

from mcl_localizer.compiling import warmup
from mcl_localizer.kernels import jit
from mcl_localizer.parameters import Parameters

_MAX_WORKERS = 3  # Derived: the slowest part takes a third of the total time, so more workers would only wait.
_BYTES_PER_PROCESS = 2**29  # Chosen: a margin over the 300 MB that a compiling process takes.


def compile_in_parallel(*variants: Parameters) -> None:
    """At the next cache miss, start workers that compile the kernels which these parameters need."""
    if sys.platform == "linux":
        _pool().expect(variants)


def load_only(parameters: Parameters, on_compiling: Callable[[], None]) -> None:
    """Load the kernels that these parameters need. On a cache miss, call `on_compiling` and have workers compile."""
    if _is_cached(parameters):
        return
    on_compiling()
    if sys.platform == "linux" and _can_share_kernels():
        parallel_parts = _divide_work(parameters)
        for worker in _start([[partial(warmup.warm_up, parameters)], *parallel_parts]):
            worker.wait()
    warmup.warm_up(parameters)


def _can_share_kernels() -> bool:
    """Workers can hand over a kernel only through the cache."""
    return not jit.UNSAVED and not jit.UNPATCHED


class _CacheMiss(BaseException):
    """Aborts a warm-up at the first cache miss. It is a BaseException, so that numba does not catch it."""


def _is_cached(parameters: Parameters) -> bool:
    probing = _probing()
    probing.now = True
    try:
        warmup.warm_up(parameters)
    except _CacheMiss:
        return False
    finally:
        probing.now = False
    return True


@cache
def _probing() -> threading.local:
    """Return a thread-local flag. While its `now` is set, compiling in that thread raises `_CacheMiss`."""
    probing = threading.local()  # Other threads go on tracking, and must get their kernels.

    def refuse() -> None:
        if getattr(probing, "now", False):
            raise _CacheMiss

    jit.on_compiling(refuse)
    return probing


def cache_problem() -> str | None:
    """Say why the next start will have to compile again, if it will."""
    for error in jit.UNSAVED.values():
        return (
            f"The compiled filter cannot be saved ({error}), so each start compiles it again. "
            "Set NUMBA_CACHE_DIR to a writable folder with a few MB free."
        )
    return None


class _Pool:
    def __init__(self) -> None:
        self._variants: tuple[Parameters, ...] = ()
        jit.on_compiling(self._start_workers)

    def expect(self, variants: tuple[Parameters, ...]) -> None:
        self._variants = variants

    def _start_workers(self) -> None:
        variants, self._variants = self._variants, ()
        if variants and _can_share_kernels():
            for worker in _start(_divide_work(*variants)):
                threading.Thread(target=worker.wait, daemon=True).start()  # Reap it, or it would remain a zombie.


def _divide_work(*variants: Parameters) -> list[list[Callable[[], object]]]:
    """Divide the warm-up among as many workers as cores and memory allow, beside one process that runs all of it."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    count = min(len(os.sched_getaffinity(0)) - 1, memory // _BYTES_PER_PROCESS - 1, _MAX_WORKERS)
    return [warmup.parts(*variants)[number::count] for number in range(count)]


def _start(worker_parts: list[list[Callable[[], object]]]) -> list[subprocess.Popen[bytes]]:
    workers, null = [], subprocess.DEVNULL
    with contextlib.suppress(OSError):
        locks = _lock_file()
        for parts in worker_parts:
            arguments = os.getpid(), locks, pickle.dumps(parts)
            code = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import work; work{arguments!r}"
            command = [sys.executable, "-c", code]
            workers.append(subprocess.Popen(command, stdin=null, stdout=null, stderr=null, pass_fds=[locks]))
    return workers


_pool = cache(_Pool)


@cache
def _lock_file() -> int:
    try:
        locks = os.memfd_create("kernel locks")  # It needs no writable folder.
    except (AttributeError, OSError):  # conda-forge's Python lacks the function, and old kernels the system call.
        with tempfile.TemporaryFile() as file:
            locks = os.dup(file.fileno())
    jit.guard_compiling(partial(_locked, locks))
    return locks


def work(parent: int, locks: int, parts: bytes) -> None:
    """A worker's entry point. It exits early if its parent has ended or the cache cannot be written."""

    def guard(name: str) -> contextlib.AbstractContextManager[None]:
        if os.getppid() != parent or jit.UNSAVED:  # Between kernels is the one place where it is safe to stop.
            os._exit(0)
        return _locked(locks, name)

    gc.disable()
    jit.guard_compiling(guard)
    for part in pickle.loads(parts):
        part()
    os._exit(0)


@contextlib.contextmanager
def _locked(locks: int, name: str) -> Iterator[None]:
    """Lock one byte of the shared file. Such a lock ends with its process, however that ends."""
    import fcntl  # Windows has none

    byte = zlib.crc32(name.encode()) >> 1
    with contextlib.suppress(OSError):  # Without the lock, a kernel is at worst compiled twice.
        fcntl.lockf(locks, fcntl.LOCK_EX, 1, byte)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            fcntl.lockf(locks, fcntl.LOCK_UN, 1, byte)
