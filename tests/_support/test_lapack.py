import re

import jax
import jax.numpy as jnp
import numpy as np
from reference.emissions import gaussian

import latentneuro as ln
from latentneuro._support.lapack import without_batched_lapack


def test_a_users_factorisations_and_their_derivatives_reach_lapack_one_matrix_at_a_time(float64):
    def loss(matrices):
        def step(total, shift):
            shifted = matrices + shift * jnp.eye(3)
            terms = jnp.linalg.cholesky(shifted), jnp.linalg.inv(shifted), jnp.linalg.eigvalsh(shifted)
            return total + sum((term**2).sum() for term in terms), None

        return jax.lax.scan(step, 0.0, jnp.arange(2.0))[0]

    def gradient(model, matrices):
        return jax.grad(loss)(matrices)

    roots = np.random.default_rng(0).normal(size=(5, 3, 3))
    matrices, guarded = roots @ roots.mT + np.eye(3), jax.jit(without_batched_lapack(gradient))

    def batched_calls(model):
        return re.findall(r"custom_call @lapack.*tensor<5x3x3", guarded.lower(model, matrices).as_text())

    own = ln.MixtureOfHMMs(ln.HMM(2, gaussian), 2)
    assert batched_calls(ln.GMM(2)) and not batched_calls(own)
    np.testing.assert_allclose(guarded(own, matrices), guarded(ln.GMM(2), matrices), rtol=1e-10)
