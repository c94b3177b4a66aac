import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from latentneuro.kernels.blocks import map_blocks, sum_blocks
from latentneuro.kernels.definite import cholesky, invert, lower_inverse, solve
from latentneuro.kernels.halves import mirrored, weighted_products, whitened_squares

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


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("size", [5, 83, 170])
def test_products_in_bands_equal_the_whole_ones(size):
    rng = np.random.default_rng(0)
    x, weights, means = rng.normal(size=(9, size)), rng.random((9, 2)), rng.normal(size=(2, size))
    white = np.tril(rng.normal(size=(2, size, size)))
    squares = (np.einsum("kij,nkj->nki", white, x[:, None] - means) ** 2).sum(-1)
    np.testing.assert_allclose(whitened_squares(x, white, means), squares, rtol=1e-10)
    np.testing.assert_allclose(mirrored(weighted_products(x, weights)), np.einsum("nk,ni,nj->kij", weights, x, x))


@pytest.mark.usefixtures("float64")
def test_many_small_inverses_and_their_gradient_equal_numpys():
    roots = np.random.default_rng(0).normal(size=(70, 2, 9, 12))
    matrices = roots @ roots.mT
    inverse, log_determinant = invert(matrices)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrices), atol=1e-10)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrices)[1])
    slope = jax.grad(lambda matrices: (found := invert(matrices))[0].trace(axis1=-2, axis2=-1).sum() + found[1].sum())
    np.testing.assert_allclose(slope(matrices), inverse - inverse @ inverse, atol=1e-9)
