"""The M-step of a linear regression under normal priors on its weights, which most models here come down to."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..kernels.definite import one_at_a_time
from ..kernels.gaussian_algebra import apply, cholesky_and_inverse, transpose
from .parameters import Params

Weights = Float[Array, "*stack target column"]
_eigh = one_at_a_time(jnp.linalg.eigh)


class Sums(NamedTuple):
    """Expected sums for a regression. `gram` and `n_samples` may have an axis for the targets."""

    gram: Float[Array, "*target column column"]
    cross: Float[Array, "target column"]
    squares: Array  # the targets' outer products, or only their diagonal if their noises are independent
    n_samples: Array


def regress(
    sums: Sums, names: list[str], noise: str, params: Params, declared: Mapping[str, Any], frozen: Collection[str]
) -> Params:
    """The most probable weights at the present noise, and then the most probable noise.

    Args:
        names: The parameters that hold the weights, in the order of the columns. Each has a `Normal` prior about 0.
            Those that are not declared are passed over.
        noise: The parameter that holds the noise: a `Covariance`, or a `Variance` for each target.
    """
    names = [name for name in names if name in declared]
    blocks = [params[name].reshape(len(sums.cross), -1) for name in names]
    widths = [block.shape[1] for block in blocks]
    weights = jnp.concatenate(blocks, axis=1)
    free = np.repeat([name not in frozen for name in names], widths)
    scales = jnp.concatenate([jnp.full(n, declared[name].scale) for name, n in zip(names, widths, strict=True)])
    correlated = params[noise].ndim == 2
    if correlated:
        weights += correlated_step(weights, sums.gram, sums.cross - weights @ sums.gram, params[noise], scales, free)
    else:
        weights = independent_weights(weights, sums.gram, sums.cross, params[noise], scales, free)
    rest = _times_gram(weights, sums.gram) - 2 * sums.cross
    scatter = sums.squares + (rest @ weights.T if correlated else (rest * weights).sum(1))
    parts = zip(names, jnp.split(weights, np.cumsum(widths)[:-1], axis=1), strict=True)
    updates = {name: part.reshape(params[name].shape) for name, part in parts}
    updates[noise] = declared[noise].mode(scatter, sums.n_samples)
    return {name: value for name, value in updates.items() if name not in frozen}


def correlated_step(
    weights: Weights, gram: Array, score: Weights, noise: Array, scales: Array, free: np.ndarray
) -> Weights:
    """The change that takes the weights W to their mode, given a full noise covariance Q.

    With the regressors' products G and the prior's precisions P, the mode solves the Sylvester equation
    W G + Q W P = cross. Solving for the change lets round-off be damped without moving the fixed point.

    Args:
        score: The products of the present residuals with the regressors, cross - W G.
        scales: The prior's standard deviation for each column.
        free: Which columns may change.
    """
    scales = scales.astype(noise.dtype)
    reach = scales * free
    slope = (score - noise @ weights / scales**2) * reach
    variances, left = _eigh(noise)
    powers, right = _eigh(gram * reach * reach[:, None])
    powers = jnp.abs(powers) + 8 * jnp.finfo(noise.dtype).eps * powers[..., -1:]
    turned = left.mT @ slope @ right / (jnp.abs(variances)[..., None] + powers[..., None, :])
    return left @ turned @ right.mT * reach


def independent_weights(
    weights: Weights, gram: Array, cross: Weights, variances: Array, scales: Array, free: np.ndarray
) -> Weights:
    """The mode where each target has its own noise, and may have its own `gram`: a ridge regression for each."""
    held, eye = weights * ~free, jnp.eye(len(free), dtype=weights.dtype)
    target = (cross - _times_gram(held, gram)) * free
    systems = jnp.where(free & free[:, None], gram + variances[..., None, None] * eye / scales**2, eye)
    systems = jnp.broadcast_to(systems, (*weights.shape, len(free))).reshape(-1, *eye.shape)
    whitener = cholesky_and_inverse(systems.T.astype(weights.dtype))[1]
    return held + apply(transpose(whitener), apply(whitener, target.reshape(-1, len(free)).T)).T.reshape(held.shape)


def with_spread(sums: Array, covariance: Array) -> Array:
    """Sums of products of posterior means, plus the summed covariance of the latents, which come first."""
    return sums.at[..., : covariance.shape[-2], : covariance.shape[-1]].add(covariance)


def _times_gram(weights: Array, gram: Array) -> Array:
    return (gram * weights[..., None]).sum(-2)
