"""How kernels are compiled and run."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorize; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}


def kernel(function: _Function) -> _Function:
    """Compile on first use, without the GIL. numba caches beside the source or, failing that, in the user's cache."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder is writable: start slowly rather than not at all.
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def inline(function: _Function) -> _Function:
    """Compile into the calling kernel, whose loops only vectorize if they call nothing."""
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
