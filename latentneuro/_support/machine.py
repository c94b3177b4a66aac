"""This machine's cores, and work in threads."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from .progress import Advance

_lock = threading.Lock()
_limits: list[Any] = []  # one for each caller inside; the first knows the user's own setting
Job = TypeVar("Job")
Result = TypeVar("Result")
_MOST_THREADS = 4


def usable_cores() -> int:
    """The cores that this process may run on, which a cluster scheduler often limits."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """After each small LAPACK call, OpenBLAS's threads spin on the cores that XLA needs, and cost it up to a third.

    The limit holds for the whole process, so it is lifted when the last of any overlapping callers leaves.
    """
    with _lock:
        _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (JAX calls SciPy's LAPACK, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def in_threads(
    work: Callable[[Job, Advance], Result], jobs: Sequence[Job], advance: Advance, most: int = _MOST_THREADS
) -> list[Result]:
    """`work(job, advance)` for each job, in order. After an error or interrupt, jobs stop at their next report."""
    count = min(most, _MOST_THREADS, len(jobs), usable_cores())
    if count <= 1:
        return [work(job, advance) for job in jobs]
    from .device import carried

    stopped, lock = threading.Event(), threading.Lock()

    def report(amount: float) -> None:
        if stopped.is_set():
            raise CancelledError
        with lock:
            advance(amount)

    with ThreadPoolExecutor(count) as pool:
        try:
            return list(pool.map(carried(lambda job: work(job, report)), jobs))
        finally:
            stopped.set()
