"""Work that the node does beside the filter, and replay at once."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import TypeVar

_Value = TypeVar("_Value")


def submit(executor: Executor | None, work: Callable[[], _Value]) -> Future[_Value]:
    """Run the work on the executor or, with none, at once."""
    if executor is not None:
        return executor.submit(work)
    future: Future[_Value] = Future()
    future.set_result(work())
    return future
