import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from latentneuro.kernels.blocks import map_blocks, sum_blocks
from latentneuro.kernels.definite import cholesky, invert, lower_inverse, solve

pytestmark = pytest.mark.usefixtures("float64")


def definite(*shape):
    root = np.random.default_rng(0).normal(size=(*shape, shape[-1] + 2))
    return root @ root.mT


def ours(matrix):
    return *invert(matrix), lower_inverse(cholesky(matrix)), solve(matrix, matrix[..., :2] ** 2)


def library(matrix):
    inverse, root = jnp.linalg.inv(matrix), jnp.linalg.cholesky(matrix)
    return inverse, jnp.linalg.slogdet(matrix)[1], jnp.linalg.inv(root), inverse @ matrix[..., :2] ** 2


def with_gradient(function):
    def total(matrix):
        values = function((matrix + matrix.mT) / 2)
        return sum(jnp.sin(value).sum() for value in values), values

    return jax.jit(jax.vmap(jax.grad(total, has_aux=True)))


@pytest.mark.parametrize("size", [1, 3, 8])
def test_factorisations_and_their_gradients_equal_the_library_s(size):
    matrices = definite(2, 3, size)
    for got, expected in zip(*(jax.tree.leaves(with_gradient(f)(matrices)) for f in (ours, library)), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-7, atol=1e-9)


def test_no_batch_of_matrices_reaches_lapack_where_it_could_deadlock():
    def batched_calls(function):
        text = with_gradient(function).lower(definite(2, 3, 8)).as_text()
        return re.findall(r"custom_call @lapack.*: \(tensor<\d+x\d+x\d+x", text)

    assert batched_calls(library)
    assert not batched_calls(ours)


@pytest.mark.parametrize("most", [1, 4, 5, 7, 50])
def test_blocks_give_the_result_of_the_whole(most):
    x, weights = np.random.default_rng(0).normal(size=(2, 20, 3))
    np.testing.assert_allclose(map_blocks(lambda rows: 2 * rows[0] + rows[1], (x, weights), most), 2 * x + weights)
    np.testing.assert_allclose(sum_blocks(lambda rows, w: w.T @ rows, x, weights, most), weights.T @ x)
