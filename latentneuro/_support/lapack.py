"""Keeping batched LAPACK calls out of programs that hold users' code.

Such calls can deadlock jaxlib's CPU thread pool (see kernels/definite.py). The package's own code avoids them, but a
NumPyro distribution factorises all its states' matrices at once. So each is turned into a loop in the finished program,
after every derivative and `vmap`.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
from jax.extend import core

from .device import device, on_a_cpu

_FACTORISATIONS = {"cholesky", "triangular_solve", "lu", "eigh", "svd", "qr"}


def without_batched_lapack(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function about to be jitted. It acts on a CPU, on `_users_code` and on work shaped for an accelerator."""

    @wraps(function)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        parts = jax.tree.leaves(arguments, is_leaf=lambda part: hasattr(part, "_users_code"))
        batched = device().wide or any(getattr(part, "_users_code", False) for part in parts)
        if not (batched and on_a_cpu()):
            return function(*arguments, **keywords)
        program, shapes = jax.make_jaxpr(lambda: function(*arguments, **keywords), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(_rewritten(program))())

    return guarded


def _rewritten(part: Any) -> Any:
    """A program, or a parameter of one of its equations, with loops in place of batched factorisations."""
    if hasattr(part, "eqns"):
        inner = getattr(part, "jaxpr", part)
        changed = inner.replace(eqns=[_equation(equation) for equation in inner.eqns])
        return changed if inner is part else part.replace(jaxpr=changed)
    if isinstance(part, tuple) and any(hasattr(item, "eqns") for item in part):
        return getattr(part, "_make", tuple)(map(_rewritten, part))
    return part


def _equation(equation: Any) -> Any:
    if equation.primitive.name not in _FACTORISATIONS:
        return equation.replace(params={name: _rewritten(value) for name, value in equation.params.items()})
    lead = equation.invars[0].aval.shape[:-2]
    if math.prod(lead) <= 1:
        return equation

    def loop(*matrices: Any) -> list[Any]:
        flat = [matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices]
        results = jax.lax.map(lambda each: equation.primitive.bind(*each, **equation.params), flat)
        return [result.reshape(*lead, *result.shape[1:]) for result in jax.tree.leaves(results)]

    shapes = [jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(loop))(*shapes).eqns
    return equation.replace(primitive=call.primitive, params=call.params)
