"""`jax.jit` for the programs that users wait for."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

from .device import on_a_cpu
from .lapack import without_batched_lapack

# XLA's older CPU code generator compiles these programs about a third sooner, and they run no slower.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def outermost_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """Jit `function` with the compiler's options set for a short wait. Inside another program, it is a plain jit."""
    plain = jax.jit(function, **settings)
    quick = cache(lambda: jax.jit(without_batched_lapack(function), compiler_options=_options(), **settings))

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        # JAX takes compiler options only on the outermost program.
        nested = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
        return (plain if nested else quick())(*arguments, **keywords)

    return call


@cache
def _options() -> dict[str, Any] | None:
    """The options, if this device and this version of XLA take them."""
    if not on_a_cpu():
        return None
    try:
        jax.jit(lambda: None).lower().compile(_CPU_OPTIONS)  # type: ignore[arg-type]
    except (jax.errors.JaxRuntimeError, ValueError):
        return None
    return _CPU_OPTIONS
