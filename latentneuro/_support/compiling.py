"""`jax.jit` for the programs that users wait for."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any

import jax

from .lapack import without_batched_lapack

_CPU_OPTIONS = {
    # XLA's older code generator compiles these programs about a third sooner, and they run no slower.
    "xla_cpu_use_fusion_emitters": False,
    # Its kernel library wins at matrix products, but calling it for a small sum costs more than the sum.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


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
    """The options that this device and this version of XLA take."""
    if jax.default_backend() != "cpu":
        return None
    taken = {}
    for name, value in _CPU_OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError, ValueError):
            jax.jit(lambda: None).lower().compile({name: value})  # type: ignore[dict-item]
            taken[name] = value
    return taken
