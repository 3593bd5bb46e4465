"""Independent jobs on all the cores. Compiled code lets go of Python's lock, so threads will do."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextvars import ContextVar
from typing import Any

from jaxcycles.runtime._devices import as_in_this_thread

_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def kernels_at_once(calls_lapack: bool, wanted: int | None = None) -> int:
    """How many threads may run compiled code together: those `wanted`, or one a core, if safe.

    XLA has one thread for each core. LAPACK on a batch holds one of them while it waits for others
    to do the work, so a kernel on every core would wait for ever.
    """
    wanted = wanted or usable_cores()
    return min(wanted, max(1, (usable_cores() - 1) // 2)) if calls_lapack else wanted


def side_by_side(
    function: Callable[..., Any], *columns: Iterable[Any], threads: int, compiled: bool = False
) -> list[Any]:
    """`map` on threads. Unless it is `compiled`, the first call is made alone."""
    abandoned = threading.Event()

    @as_in_this_thread
    def call(row: tuple) -> Any:
        _abandoned.set(abandoned)
        return function(*row)

    rows = list(zip(*columns, strict=True))
    alone = int(not compiled or len(rows) == 1)
    first, pool = [function(*row) for row in rows[:alone]], ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(call, row) for row in rows[alone:]]
        for future in as_completed(futures):
            future.result()
        return first + [future.result() for future in futures]
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """A long job calls this now and then, so that it ends after Ctrl-C or another job's error."""
    if (event := _abandoned.get()) and event.is_set():
        raise CancelledError
