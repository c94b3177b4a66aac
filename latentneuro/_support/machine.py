"""This machine's memory and cores. Work that would not fit is refused before anything is allocated."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from ..errors import InputError
from .progress import Advance

_VARIABLE = "LATENTNEURO_MEMORY_GB"
_own_limit: ContextVar[float | None] = ContextVar("memory limit", default=None)
_lock = threading.Lock()
_limits: list[Any] = []  # one for each caller inside; the first knows the user's own setting
Job = TypeVar("Job")
Result = TypeVar("Result")
_MOST_THREADS = 4


def usable_cores() -> int:
    """The cores that this process may run on, which a cluster scheduler often limits."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_limit() -> float:
    """Bytes that one piece of work may use: LATENTNEURO_MEMORY_GB, or else three quarters of what is to be had."""
    if (limit := _own_limit.get()) is not None:
        return limit
    if text := os.environ.get(_VARIABLE):
        try:
            return float(text) * 1e9
        except ValueError:
            raise InputError(f"{_VARIABLE} must be a number of gigabytes, not {text!r}.") from None
    if hasattr(os, "sysconf"):
        return 0.75 * min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), _allowed())
    return 16e9


def _allowed() -> float:
    """The bytes that `ulimit -v` and `ulimit -d` allow this process."""
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=float("inf"))


@contextmanager
def limited_to(n_bytes: float) -> Iterator[None]:
    """Another memory limit, for this thread alone."""
    token = _own_limit.set(n_bytes)
    try:
        yield
    finally:
        _own_limit.reset(token)


def check_memory(work: str, needed: float, advice: str) -> None:
    """Refuse `work` if it needs more bytes than the limit."""
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{work} needs about {needed / 1e9:,.3g} GB of memory, above the limit of {limit / 1e9:,.3g} GB. "
            f"{advice}, or raise the limit with {_VARIABLE}."
        )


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
    stopped, lock = threading.Event(), threading.Lock()

    def report(amount: float) -> None:
        if stopped.is_set():
            raise CancelledError
        with lock:
            advance(amount)

    with ThreadPoolExecutor(count) as pool:
        try:
            return list(pool.map(lambda job: work(job, report), jobs))
        finally:
            stopped.set()
