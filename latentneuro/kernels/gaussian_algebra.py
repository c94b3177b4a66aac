"""Linear algebra on many small matrices at once, with the matrix axes first and the lanes last.

Lane axes broadcast, so a matrix that all lanes share has lanes of length 1. Inside a scan, one LAPACK call for each
tiny matrix costs far more than its arithmetic, so small sizes are written as elementwise operations across lanes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.device import device
from . import definite

_LARGEST_ELEMENTWISE = 12
_LARGEST_ELIMINATED = 24
_LARGEST_UNROLLED = 12

Matrix = Float[Array, "rows columns *lanes"]
Vector = Float[Array, "rows *lanes"]


def product(a: Matrix, b: Matrix) -> Matrix:
    """a b."""
    if a.shape[1] > _LARGEST_ELEMENTWISE:
        return jnp.einsum("ij...,jk...->ik...", a, b)
    return (a[:, :, None] * b[None]).sum(1)


def apply(a: Matrix, x: Vector) -> Vector:
    """a x."""
    return product(a, x[:, None])[:, 0]


def transpose(a: Matrix) -> Matrix:
    return jnp.swapaxes(a, 0, 1)


def sandwich(a: Matrix, middle: Matrix) -> Matrix:
    """a middle a'."""
    return product(product(a, middle), transpose(a))


def symmetrised(a: Matrix) -> Matrix:
    return (a + transpose(a)) / 2


def identity_like(a: Matrix) -> Matrix:
    """The identity with as many rows as `a`, shared by its lanes."""
    return jnp.eye(len(a), dtype=a.dtype).reshape(len(a), len(a), *[1] * (a.ndim - 2))


def log_diagonal(a: Matrix) -> Float[Array, "*lanes"]:
    """The log determinant of a triangular matrix."""
    return jnp.log((a * identity_like(a)).sum(1)).sum(0)


def cholesky_and_inverse(a: Matrix) -> tuple[Matrix, Matrix]:
    """The lower factor L of a = L L', and its inverse.

    `a` may be singular. Its diagonal is raised by its own rounding error, which keeps every pivot positive in any
    units, and a row of zeros gives a row of zeros in L and in the inverse.
    """
    size, eye = len(a), identity_like(a)
    empty = (a * eye).sum(1, keepdims=True) <= jnp.finfo(a.dtype).tiny ** 0.5
    raised = jnp.where(empty | transpose(empty), eye, a * (1 + 2 * size * jnp.finfo(a.dtype).eps * eye))
    small = size <= (_LARGEST_UNROLLED if device().wide else _LARGEST_ELIMINATED)
    lower, inverse = _by_elimination(raised) if small else _by_lapack(raised)
    return jnp.where(empty, 0, lower), jnp.where(empty, 0, inverse)


def general_inverse(a: Matrix) -> Matrix:
    """The inverse of a matrix that need not be symmetric, by Gauss-Jordan elimination with partial pivoting."""
    size = len(a)
    if device().wide and size > _LARGEST_UNROLLED:
        return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(a, (0, 1), (-2, -1))), (-2, -1), (0, 1))
    rows = jnp.arange(size).reshape(size, *[1] * (a.ndim - 1))

    def eliminate(both: Matrix, index: Array) -> tuple[Matrix, None]:
        pivot = rows == jnp.where(rows >= index, jnp.abs(both[:, index, None]), -1).argmax(0)
        row = jnp.where(pivot, both, 0).sum(0)
        row, swapped = row / row[index], jnp.where(pivot, both[index], both)
        return jnp.where(rows == index, row, swapped - swapped[:, index, None] * row), None

    return _over_rows(eliminate, a)[0][:, size:]


def _over_rows(eliminate: Callable[[Matrix, Array], tuple[Matrix, Any]], a: Matrix) -> tuple[Matrix, Any]:
    """A scan from [a, I]. A CPU compiles a loop sooner; on an accelerator each turn of it would wait for the last."""
    both = jnp.concatenate([a, jnp.broadcast_to(identity_like(a), a.shape)], axis=1)
    return jax.lax.scan(eliminate, both, jnp.arange(len(a)), unroll=device().wide)


def _by_elimination(a: Matrix) -> tuple[Matrix, Matrix]:
    """Row operations turn [a, I] into [L', inverse of L]."""
    size, eye = len(a), identity_like(a)
    least = jnp.finfo(a.dtype).eps * (a * eye).sum(1)

    def eliminate(rest: Matrix, index: Array) -> tuple[Matrix, Vector]:
        row = rest[index]
        row = row * jax.lax.rsqrt(jnp.maximum(row[index], least[index]))
        return rest - row[:size, None] * row[None], row

    rows = _over_rows(eliminate, a)[1]
    return jnp.cumsum(eye, axis=0) * transpose(rows[:, :size]), rows[:, size:]


def _by_lapack(a: Matrix) -> tuple[Matrix, Matrix]:
    lower = definite.cholesky(jnp.moveaxis(a, (0, 1), (-2, -1)))
    inverse = definite.lower_inverse(lower)
    return jnp.moveaxis(lower, (-2, -1), (0, 1)), jnp.moveaxis(inverse, (-2, -1), (0, 1))
