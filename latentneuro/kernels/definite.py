"""Factorisations of symmetric positive definite matrices, batched over leading axes. Use these, not `jnp.linalg`.

On a CPU, jaxlib hands a batch of matrices to the thread pool that the call itself runs in, and waits. As many such
calls at once as there are cores wait for each other for ever. So no batch reaches LAPACK from here: not directly, not
through `vmap`, and not through a derivative.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._support.device import device

Matrices = Float[Array, "*batch n n"]
_LARGEST_UNROLLED = 6
_LARGEST_SWEPT, _MANY = 20, 128


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a `jnp.linalg` call on matrices with equal leading axes, so that a CPU loops. It has no derivative."""

    @custom_vmap
    def call(*matrices: Array) -> Any:
        lead = matrices[0].shape[:-2]
        if math.prod(lead) <= 1 or device().wide:
            return function(*matrices)
        flat = jax.lax.map(
            lambda each: function(*each), [matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices]
        )
        return jax.tree.map(lambda out: out.reshape(*lead, *out.shape[1:]), flat)

    @call.def_vmap
    def batched(length: int, mapped: list[bool], *matrices: Array) -> tuple[Any, Any]:
        out = call(
            *(
                m if is_mapped else jnp.broadcast_to(m, (length, *m.shape))
                for m, is_mapped in zip(matrices, mapped, strict=True)
            )
        )
        return out, jax.tree.map(lambda _: True, out)

    return call


def _lower_inverse(root: Matrices) -> Matrices:
    return solve_triangular(root, jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=root.dtype), root.shape), lower=True)


@jax.custom_jvp
def lower_inverse(root: Matrices) -> Matrices:
    """The inverse of a lower triangular matrix."""
    return one_at_a_time(_lower_inverse)(root)


@lower_inverse.defjvp
def _lower_inverse_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = lower_inverse(*primals)
    return inverse, -inverse @ jnp.tril(tangents[0]) @ inverse


@jax.custom_jvp
def _factorise(matrix: Matrices) -> tuple[Matrices, Matrices]:
    """The Cholesky factor and its inverse."""

    def both(matrix: Array) -> tuple[Array, Array]:
        root = jnp.linalg.cholesky(matrix)
        return root, _lower_inverse(root)

    return one_at_a_time(both)(matrix)


@_factorise.defjvp
def _factorise_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    root, white = _factorise(*primals)
    change = white @ (tangents[0] + tangents[0].mT) @ white.mT / 2
    change = jnp.tril(change) * (1 - jnp.eye(root.shape[-1], dtype=root.dtype) / 2)
    return (root, white), (root @ change, -change @ white)


def cholesky(matrix: Matrices) -> Matrices:
    """The lower triangular L with L L' equal to `matrix`."""
    return _factorise(matrix)[0]


def whitener(covariance: Matrices) -> tuple[Matrices, Float[Array, "*batch"]]:
    """The lower triangular W with W' W equal to the inverse, and the log determinant of `covariance`."""
    white = _factorise(covariance)[1]
    return white, -2 * jnp.log(jnp.diagonal(white, axis1=-2, axis2=-1)).sum(-1)


def solve(matrix: Matrices, right: Float[Array, "*batch n m"]) -> Float[Array, "*batch n m"]:
    """The inverse of `matrix` times `right`."""
    white = _factorise(matrix)[1]
    return white.mT @ (white @ right)


def invert(matrix: Matrices) -> tuple[Matrices, Float[Array, "*batch"]]:
    """The inverse and the log determinant."""
    size = matrix.shape[-1]
    if 3 < size <= _LARGEST_SWEPT and matrix.size >= _MANY * size**2 and not device().wide:
        return _swept(matrix)
    if size > _LARGEST_UNROLLED:
        white, log_determinant = whitener(matrix)
        return white.mT @ white, log_determinant
    # A library call for each of a million 3 x 3 matrices costs far more than sweeping all of them at once.
    log_determinant = jnp.zeros(matrix.shape[:-2], matrix.dtype)
    for index in range(size):
        pivot = matrix[..., index, index, None]
        here = jnp.arange(size) == index
        column = jnp.where(here, -1, matrix[..., index])
        rest = jnp.where(here | here[:, None], 0, matrix)
        matrix = rest - column[..., :, None] * (column / pivot)[..., None, :]
        log_determinant += jnp.log(pivot[..., 0])
    return -matrix, log_determinant


@jax.custom_jvp
def _swept(matrix: Matrices) -> tuple[Matrices, Float[Array, "*batch"]]:
    """The same sweep as a loop, with the batch as the last axis, where it fills a CPU's vector registers."""
    size = matrix.shape[-1]

    def sweep(matrix: Array, index: Array) -> tuple[Array, Array]:
        here, row = jnp.arange(size)[:, None] == index, matrix[index]
        column = jnp.where(here, -1, row)
        return jnp.where(here | here[:, None], 0, matrix) - column[:, None] * (column / row[index]), row[index]

    swept, pivots = jax.lax.scan(sweep, jnp.moveaxis(matrix.reshape(-1, size, size), 0, -1), jnp.arange(size))
    return -jnp.moveaxis(swept, -1, 0).reshape(matrix.shape), jnp.log(pivots).sum(0).reshape(matrix.shape[:-2])


@_swept.defjvp
def _swept_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, log_determinant = _swept(*primals)
    return (inverse, log_determinant), (-inverse @ tangents[0] @ inverse, (inverse * tangents[0]).sum((-2, -1)))
