"""Decorators that compile a function with numba into a kernel, their cache on disk, and a thread pool."""

from __future__ import annotations

import contextlib
import sys
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from mcl_localizer.errors import LocalizerError
from mcl_localizer.kernels.processor import check_processor

try:
    import numba
    from numba.core import event
except Exception as error:  # An old `coverage` makes it raise AttributeError.
    raise LocalizerError(
        f"numba cannot be imported ({type(error).__name__}: {error}). Install it with the packages that it must agree "
        f'with: pip install --upgrade numba "coverage>=7.6.1" "numpy=={np.__version__}". '
        "Ubuntu 24.04 and later also need --user --break-system-packages."
    ) from error
check_processor()

_Function = TypeVar("_Function", bound=Callable[..., Any])
Guard = Callable[[str], contextlib.AbstractContextManager[object]]

# Sums may be reordered, so that they vectorize; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}
# Inline kernels into their callers. Otherwise rounding would depend on which compiled copy was loaded first.
_OPTIONS.update(forceinline=True, no_cfunc_wrapper=True)

KERNELS: list[Any] = []  # The kernels of all modules imported so far.
UNSAVED: dict[str, Exception] = {}  # Why a kernel is not in the cache, by its name.
UNPATCHED: list[str] = []  # Why the changes to numba's private cache did not apply, if they did not.
_SOURCE_CHECKSUMS: dict[str, int] = {}  # The CRC of each source file when it was imported, by path.
_guard: Guard = contextlib.nullcontext


def guard_compiling(guard: Guard) -> None:
    """From now on, load or compile each kernel inside `guard(name)`."""
    global _guard
    _guard = guard


def on_compiling(callback: Callable[[], None]) -> None:
    """Register a callback for the start of every compilation."""

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            callback()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Listener())


def kernel(function: _Function, **options: bool) -> _Function:
    """Compile on first use, without the GIL. numba caches beside the source or, failing that, in the user's cache."""
    _record_source_checksum(function)
    name = f"{function.__module__}.{function.__name__}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # No folder is writable: start slowly rather than not at all.
        compiled = numba.njit(**_OPTIONS, **options)(function)
        UNSAVED[name] = OSError("no folder for the cache is writable")
        return cast(_Function, _register(compiled, name))
    if compiled is function:  # NUMBA_DISABLE_JIT is set.
        return function
    try:
        _patch_cache(compiled)
    except Exception as error:
        # numba's own cache would not see a change in another file, and would run stale code after an upgrade.
        compiled = numba.njit(**_OPTIONS, **options)(function)
        _note_unpatched(error)
    return cast(_Function, _register(compiled, name))


def _register(compiled: Any, name: str) -> Any:
    with contextlib.suppress(AttributeError):
        compiled.compile = partial(_compile, compiled, name)
        KERNELS.append(compiled)
    return compiled


def _patch_cache(compiled: Any) -> None:
    """Replace the loader of numba's private cache. Raise if that cache is not built as this module expects."""
    disk_cache = compiled._cache
    for owner, attribute in ((disk_cache, "load_overload"), (disk_cache._cache_file, "_source_stamp")):
        setattr(owner, attribute, getattr(owner, attribute))  # It must exist, and be writable.
    disk_cache.load_overload = partial(_load, compiled, disk_cache)


def _note_unpatched(error: Exception) -> None:
    if not UNPATCHED:
        UNPATCHED.append(f"{type(error).__name__}: {error}")
        print(
            f"warning: mcl_localizer cannot use the cache of numba {numba.__version__} ({UNPATCHED[0]}), so each "
            "start compiles the filter again. Upgrade mcl_localizer, or install an older numba.",
            file=sys.stderr,
        )


def subroutine(function: _Function) -> _Function:
    """Compile a kernel that only other kernels may call. Without a Python wrapper, it compiles faster."""
    return kernel(function, no_cpython_wrapper=True)


def _compile(compiled: Any, name: str, signature: Any) -> Any:
    """Load a kernel for these argument types, or compile and save it."""
    # numba watches only the kernel's own file, and older releases only its size and time, which copying may round.
    with contextlib.suppress(AttributeError):
        compiled._cache._cache_file._source_stamp = _checksum(compiled.py_func)
    with _guard(name):
        try:
            return type(compiled).compile(compiled, signature)
        except Exception as error:
            if signature not in compiled.signatures:
                raise
            UNSAVED[name] = error  # Only saving failed, as on a full disk.
            _discard(compiled)  # numba writes the index first, which may now point to an old version's code.
            return type(compiled).compile(compiled, signature)  # It is in memory.


def _load(compiled: Any, disk_cache: Any, signature: Any, context: Any) -> Any:
    """Return a kernel from numba's cache, or None to have it compiled."""
    # numba's own loader imports its compiler, which takes longer than loading all kernels. Only the runtime is needed.
    with contextlib.suppress(Exception):
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        return disk_cache._load_overload(signature, context)
    try:
        return type(disk_cache).load_overload(disk_cache, signature, context)
    except Exception:  # A file that a power cut left damaged would otherwise stop every later start.
        _discard(compiled)
        return None


def _discard(compiled: Any) -> None:
    """Remove a kernel from the cache. Unlike numba's way, this works on a full disk."""
    code = compiled.py_func.__code__
    with contextlib.suppress(OSError):
        for path in Path(compiled.stats.cache_path).glob(f"{Path(code.co_filename).stem}.{code.co_name}-*"):
            path.unlink()


def _checksum(function: Any) -> int:
    """Return a checksum of all that is compiled into a kernel: its file, those of its callees, and their constants."""
    functions, parts = [function], [_SOURCE_CHECKSUMS[__file__]]
    for function in functions:
        parts.append(_SOURCE_CHECKSUMS.get(function.__code__.co_filename, 0))
        for value in _globals_used(function):
            if hasattr(value, "py_func") and value.py_func not in functions:
                functions.append(value.py_func)
            elif isinstance(value, int | float | tuple | np.generic | np.ndarray):
                parts.append(zlib.crc32(repr(value.tolist() if isinstance(value, np.ndarray) else value).encode()))
    return zlib.crc32(repr(parts).encode())


def _globals_used(function: Any) -> Iterator[object]:
    """Yield the globals that a function refers to, and the attributes that it reads from this package's modules."""
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    names = [name for code in codes for name in code.co_names]
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    yield from values
    for module in values:
        if isinstance(module, ModuleType) and module.__name__.startswith("mcl_localizer."):
            yield from (vars(module)[name] for name in names if name in vars(module))


def _record_source_checksum(function: Callable[..., Any]) -> None:
    """Take a file's checksum as it is imported. By the kernel's first call, an upgrade may have replaced it."""
    for path in {__file__, function.__code__.co_filename} - _SOURCE_CHECKSUMS.keys():
        _SOURCE_CHECKSUMS[path] = zlib.crc32(Path(path).read_bytes()) if Path(path).is_file() else 0


def inline(function: _Function) -> _Function:
    """Compile into the calling kernel, whose loops only vectorize if they call nothing."""
    _record_source_checksum(function)
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    # Unlike numba's own pools, this one sleeps when idle, and any thread may use it.
    return ThreadPoolExecutor(threads, thread_name_prefix="mcl_kernel")


def in_slices(work: Callable[[int, int], object], count: int, threads: int, smallest: int) -> None:
    """Call `work(start, stop)` over range(count), on up to `threads` threads with at least `smallest` items each."""
    parts = min(threads, count // smallest)
    if parts <= 1:
        work(0, count)
        return
    edges = [count * part // parts for part in range(parts + 1)]
    list(_pool(threads).map(work, edges[:-1], edges[1:]))
