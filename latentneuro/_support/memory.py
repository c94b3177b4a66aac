"""The one memory budget. Work that would not fit is refused before anything is allocated."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import TypeVar

from ..errors import InputError

_VARIABLE = "LATENTNEURO_MEMORY_GB"
_SHARE = 0.75  # of what is to be had
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_own_limit: ContextVar[float | None] = ContextVar("memory limit", default=None)
_holding: ContextVar[bool] = ContextVar("holding memory", default=False)
_changed = threading.Condition()
_held: list[float] = []
Result = TypeVar("Result")


def memory_limit(*, on_device: bool = True) -> float:
    """The bytes that all work may use: LATENTNEURO_MEMORY_GB, or else three quarters of what is to be had.

    Args:
        on_device: Whether the work runs in JAX, and so must also fit each accelerator that is in use.
    """
    if (limit := _own_limit.get()) is not None:
        return limit
    if text := os.environ.get(_VARIABLE):
        with suppress(ValueError):
            if float(text) > 0:
                return float(text) * 1e9
        raise InputError(f"{_VARIABLE} must be a positive number of gigabytes, not {text!r}.")
    return _SHARE * min(
        _physical(), _of_cgroups(), _of_ulimit(), _of_worker(), _of_devices() if on_device else math.inf
    )


@contextmanager
def limited_to(n_bytes: float) -> Iterator[None]:
    """Another memory limit, for this thread alone."""
    token = _own_limit.set(n_bytes)
    try:
        yield
    finally:
        _own_limit.reset(token)


def check_memory(work: str, needed: float, advice: str, *, on_device: bool = False) -> None:
    """Refuse `work` if it needs more bytes than the limit."""
    if needed > (limit := memory_limit(on_device=on_device)):
        raise InputError(
            f"{work} needs about {needed / 1e9:,.3g} GB of memory, above the limit of {limit / 1e9:,.3g} GB. "
            f"{advice}, or raise the limit with {_VARIABLE}."
        )


@contextmanager
def holding(n_bytes: float) -> Iterator[None]:
    """Wait until other threads leave this much of the budget, and keep it from them. Work inside waits for nothing."""
    if _holding.get():
        yield
        return
    limit = memory_limit()
    with _changed:
        _changed.wait_for(lambda: not _held or sum(_held) + n_bytes <= limit)
        _held.append(n_bytes)
    token = _holding.set(True)
    try:
        yield
    finally:
        _holding.reset(token)
        with _changed:
            _held.remove(n_bytes)
            _changed.notify_all()


def within_memory(work: Callable[[], Result], planned: float) -> Result:
    """Hold `planned` bytes for `work`. Each time that it runs out of memory, it is repeated under half the limit.

    The work must plan by `memory_limit`, and refuse once nothing fits.
    """
    limit = memory_limit()
    planned = min(planned, limit)
    with holding(planned):
        while True:
            try:
                with limited_to(limit):
                    return work()
            except InputError as error:
                if limit == memory_limit():
                    raise
                raise InputError(f"The memory ran out, and the work does not fit in less. {error}") from None
            except (MemoryError, RuntimeError, ValueError) as error:
                if not _ran_out(error) or planned < 1:
                    raise
            limit = planned = planned / 2


def _ran_out(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _physical() -> float:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16e9 / _SHARE


@cache
def _of_cgroups() -> float:
    """The lowest limit on this process's control group or any above it, as containers and schedulers set."""
    limits = [math.inf]
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root, name = (_CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (_CGROUPS, "memory.max")
            for group in (own := Path(path.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):
                    limits.append(int((root / group / name).read_text()))
    return min(limits)


def _of_ulimit() -> float:
    """What `ulimit -v` and `ulimit -d` allow."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=math.inf)


def _of_worker() -> float:
    """The limit of the Dask worker whose task this is."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError, AttributeError):
            return distributed.get_worker().memory_manager.memory_limit or math.inf
    return math.inf


def _of_devices() -> float:
    from .device import local_devices

    return min((each.memory_stats() or {}).get("bytes_limit") or math.inf for each in local_devices())
