"""Every choice that depends on the device. Compiled programs are traced anew wherever one of them differs."""

import contextvars
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, NamedTuple

import jax

SCANS = ("auto", "sequential", "parallel")
_LONGEST_CHUNK = 64  # steps
_FEWEST_STEPS = 8 * _LONGEST_CHUNK  # below which chunks save too little
_BUSY = 2**16  # values in one step of the plain filter that keep an accelerator at work


class Device(NamedTuple):
    """How work is shaped for one kind of device."""

    # Loops are dear and wide operations cheap. So long recordings run in chunks, small factorisations are unrolled,
    # libraries get whole batches of matrices, and chains run as one batch.
    wide: bool
    block_values: int  # to work on at once: what a CPU's caches hold, or enough to fill an accelerator
    runs_in_a_batch: int  # of EM. On a CPU a batch is no faster than its runs in turn, and waits for the slowest.


CPU = Device(wide=False, block_values=2**18, runs_in_a_batch=1)
ACCELERATOR = Device(wide=True, block_values=2**24, runs_in_a_batch=16)

_acting_as = jax.make_user_context(None)
_scan = jax.make_user_context("auto")


def local_devices() -> list[Any]:
    """Those that work is spread over: all of the default kind, or the one that `jax.default_device` names."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def on_a_cpu() -> bool:
    """Whether programs truly run on one, whatever they are shaped for."""
    return local_devices()[0].platform == "cpu"


def device() -> Device:
    return _acting_as.value or (CPU if on_a_cpu() else ACCELERATOR)


def acting_as(other: Device) -> Any:
    """Shape this thread's work for another device, so that an accelerator's branches can be checked without one."""
    return _acting_as(other)


@contextmanager
def scanning(scan: str) -> Iterator[None]:
    """Run this thread's filters in one of the `SCANS`. "auto" leaves an earlier choice in force."""
    with _scan(_scan.value if scan == "auto" else scan):
        yield


def chunk_length(n_times: int, width: int) -> int | None:
    """The steps in each chunk of a parallel scan, or None to run along time. A step has `width` values in all lanes.

    Chunks cost several times the arithmetic, which a CPU never wins back.
    """
    suits = device().wide and n_times >= _FEWEST_STEPS and width < _BUSY
    if n_times > 1 and (suits if _scan.value == "auto" else _scan.value == "parallel"):
        return min(math.isqrt(n_times), _LONGEST_CHUNK)
    return None


def carried(function: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread to call under this one's device, scan and memory limit."""
    chosen, acting, scan = jax.default_device.value, _acting_as.value, _scan.value
    context = contextvars.copy_context()

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with jax.default_device(chosen), _acting_as(acting), _scan(scan):
            return context.copy().run(function, *arguments, **keywords)

    return call
