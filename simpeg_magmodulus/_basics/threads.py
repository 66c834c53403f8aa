"""Threads for compiled kernels that release the GIL.

A plain pool, unlike Numba's own threading layers, is safe under Dask's threads and after a fork,
and does not spin against the threads of BLAS.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numba
from threadpoolctl import threadpool_limits

# Below this many kernel evaluations, waking a thread costs more than it saves.
_LEAST_WORK = 1_000_000

T = TypeVar("T")
_count = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
_local = threading.local()


def set_threads(count: int) -> int:
    """Set how many threads the engines use. The result does not depend on it.

    The default is ``NUMBA_NUM_THREADS``, or every available core.

    Parameters
    ----------
    count : int
        Number of threads, at least 1.

    Returns
    -------
    int
        The previous number.

    Examples
    --------
    >>> before = mm.set_threads(1)
    >>> mm.set_threads(before)
    1
    """
    global _count
    if count < 1 or count != int(count):
        raise ValueError(f"The thread count must be a whole number of at least 1, got {count}.")
    previous, _count = _count, int(count)
    return previous


def thread_count() -> int:
    """Return how many threads the calling thread may use."""
    return 1 if getattr(_local, "serial", False) else _count


@contextmanager
def serial() -> Iterator[None]:
    """Keep the calling thread's kernels on that thread."""
    previous, _local.serial = getattr(_local, "serial", False), True
    try:
        yield
    finally:
        _local.serial = previous


_blas_lock = threading.Lock()
_blas_limits: list[threadpool_limits | None] = []


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread, for as long as any caller asks it.

    Its idle threads spin, which slows ours, and its rounding depends on their number. On busy cores
    they also wait for each other: a triangulation, one small solve a triangle, then stalls.
    """
    with _blas_lock:
        _blas_limits.append(None if _blas_limits else threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _blas_lock:
            if (limits := _blas_limits.pop()) is not None:
                limits.restore_original_limits()


@cache
def _pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="magmodulus")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def each(task: Callable[[int], T], items: Iterable[int]) -> list[T]:
    """Return ``task(item)`` for each item, giving the next to whichever thread is free."""

    def run(item: int) -> T:
        with serial():
            return task(item)

    return list((map if thread_count() == 1 else _pool(thread_count()).map)(run, items))


def split(task: Callable[[int, int], object], size: int, work: float, unit: int = 1) -> None:
    """Run ``task(start, stop)`` over ``range(size)``, cut at multiples of `unit`.

    `work` is the whole job's cost in kernel evaluations.
    """
    units = -(-size // unit)
    pieces = int(min(thread_count(), units, work // _LEAST_WORK))
    if pieces < 2:
        task(0, size)
        return
    first, *rest = pairwise(min(size, unit * (units * k // pieces)) for k in range(pieces + 1))

    def run(start: int, stop: int) -> None:
        with serial():
            task(start, stop)

    futures = [_pool(thread_count() - 1).submit(run, *piece) for piece in rest]
    run(*first)
    for future in futures:
        future.result()
