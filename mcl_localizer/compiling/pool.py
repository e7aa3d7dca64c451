"""Compiles kernels on the spare cores. numba compiles one kernel at a time in a process, so this takes processes.

They start when a kernel is first missed in the cache, and work through `warmup.parts`. Whichever process reaches a
kernel first locks it, compiles it and saves it. The others wait, and load it. So nothing depends on a worker: what it
does not deliver, the main process compiles. The node leaves all of it to workers, since the compiler's memory is never
given back.
"""

from __future__ import annotations

import contextlib
import gc
import os
import pickle
import subprocess
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial

from mcl_localizer.compiling import warmup
from mcl_localizer.kernels import jit
from mcl_localizer.parameters import Parameters

_MOST_WORKERS = 3  # The slowest part takes a third of the whole, so more would only wait.
_MEMORY_EACH = 2**29  # A process that compiles takes about 300 MB.


def compile_in_parallel(*variants: Parameters) -> None:
    """If a kernel is missed from now on, have other processes compile ahead what these parameters need."""
    if sys.platform == "linux":
        _pool().expect(variants)


def load_only(parameters: Parameters, on_compiling: Callable[[], None]) -> None:
    """Load what these parameters need. If some is not in the cache, say so, and have other processes compile it."""
    if _is_cached(parameters):
        return
    on_compiling()
    if sys.platform == "linux" and not jit.UNSAVED:
        helpers = _share(parameters)
        for worker in _start([[partial(warmup.warm_up, parameters)], *helpers]):
            worker.wait()
    warmup.warm_up(parameters)


class _Missed(BaseException):
    """Ends a warm-up at the first kernel that would have to be compiled. No handler in numba catches it."""


def _is_cached(parameters: Parameters) -> bool:
    probing = _probing()
    probing.now = True
    try:
        warmup.warm_up(parameters)
    except _Missed:
        return False
    finally:
        probing.now = False
    return True


@cache
def _probing() -> threading.local:
    probing = threading.local()  # Other threads go on tracking, and must get their kernels.

    def refuse() -> None:
        if getattr(probing, "now", False):
            raise _Missed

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
        if variants and not jit.UNSAVED:  # Workers can hand over a kernel only through the cache.
            for worker in _start(_share(*variants)):
                threading.Thread(target=worker.wait, daemon=True).start()  # or it would stay as a zombie


def _share(*variants: Parameters) -> list[list[Callable[[], object]]]:
    """Return the parts for each worker that there is room for, beside the process that does the whole warm-up."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    count = min(len(os.sched_getaffinity(0)) - 1, memory // _MEMORY_EACH - 1, _MOST_WORKERS)
    return [warmup.parts(*variants)[number::count] for number in range(count)]


def _start(shares: list[list[Callable[[], object]]]) -> list[subprocess.Popen[bytes]]:
    workers, null = [], subprocess.DEVNULL
    with contextlib.suppress(OSError):
        locks = _lock_file()
        for parts in shares:
            arguments = os.getpid(), locks, pickle.dumps(parts)
            code = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import work; work{arguments!r}"
            command = [sys.executable, "-c", code]
            workers.append(subprocess.Popen(command, stdin=null, stdout=null, stderr=null, pass_fds=[locks]))
    return workers


_pool = cache(_Pool)


@cache
def _lock_file() -> int:
    locks = os.memfd_create("kernel locks")
    jit.guard_compiling(partial(_locked, locks))
    return locks


def work(parent: int, locks: int, parts: bytes) -> None:
    """Be a worker, for as long as that is of use."""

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
