"""Garbage collection and allocation, for a process that runs for months."""

from __future__ import annotations

import ctypes
import functools
import gc
from contextlib import suppress

_THRESHOLD = 2000  # Allocations between collections. Python's own, from 3.13 on.
_M_TRIM_THRESHOLD = -1  # From glibc's malloc.h.
_M_MMAP_THRESHOLD = -3  # From glibc's malloc.h.
_LARGE_BLOCK_BYTES = 4 * 2**20  # Chosen: above most clouds, which would otherwise cost page faults at every message.


def return_large_blocks() -> None:
    """Have glibc give freed maps back to the system. By default, each thread's arena keeps up to 64 MB of them."""
    with suppress(AttributeError, OSError):  # Another C library.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BLOCK_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _LARGE_BLOCK_BYTES)


@functools.cache
def resume_collection() -> None:
    """Undo the high threshold of the start, once numba is loaded. Its many objects are left out of every later pass."""
    gc.freeze()
    gc.set_threshold(_THRESHOLD)


def collect_everything() -> None:
    """Free also what was made before `resume_collection`."""
    gc.unfreeze()
    gc.collect()
