"""The regression whose weights drift, as the drift filter takes it: its design, innovations and density."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._support.device import device
from ...data.batch import Batch
from ...kernels.blocks import map_blocks
from ...kernels.definite import cholesky
from ...kernels.drift import DriftBelief, Innovation, Samples, track
from ..emissions import residuals
from ..emissions.base import Rows
from ..parameters import Params


class _Design(NamedTuple):
    """What follows from the data alone."""

    regressors: Float[Array, "time lanes regressor"]  # the previous sample, zero where it is missing, and a one
    complete: Bool[Array, "time lanes"]  # whether the sample has all its trial's channels, and so enters the filter
    present: Bool[Array, "time lanes channel"]  # which those are
    exposure: dict[str, Float[Array, "time lanes"]]  # how much of each variance ratio is added to the sample's noise


def with_design(batch: Batch, present: Bool[Array, "time lanes channel"]) -> Batch:
    seen, continues = seen_in(batch), (batch.position > 0)[..., None]
    regressors = with_one(jnp.where(continues, jnp.roll(batch.x, 1, axis=0), 0))
    complete = batch.observed & (seen == present).all(-1)
    # A sample outside the filter is like a trial of its own, in which the weights' uncertainty is just more noise.
    reach = (batch.observed & ~complete) * (regressors**2).sum(-1)
    unknown = 1 - (continues & jnp.roll(seen, 1, axis=0)).mean(-1, dtype=regressors.dtype)
    exposure = {"spread": reach, "drift": reach * batch.position, "unknown_past": unknown}
    return replace(batch, derived=_Design(regressors, complete, present, exposure))


def as_autoregression(params: Params) -> Params:
    noise = noise_covariance(params)
    return {
        "initial": jnp.ones(1, noise.dtype),
        "transitions": jnp.ones((1, 1), noise.dtype),
        "coefficients": params["weights"][None, None],
        "biases": params["bias"][None],
        "covariances": noise[None],
        "presample_mean": params["bias"],
        "presample_covariance": (1 + params["unknown_past"] + params["spread"]) * noise,
    }


def samples_of(params: Params, batch: Batch) -> Samples:
    """The regression of what the starting weights leave unexplained."""
    design = batch.derived
    targets = jnp.where(seen_in(batch), batch.x - design.regressors @ coefficients_of(params), 0)
    noise = 1 + jnp.stack([params[name] * exposure for name, exposure in design.exposure.items()]).sum(0)
    return Samples(design.regressors * design.complete[..., None], targets, noise, batch.first)


def innovations_of(params: Params, batch: Batch) -> Innovation:
    return each_lane(lambda lane: track(belief_of(params), lane, lambda now: now.innovation), samples_of(params, batch))


def log_density(params: Params, batch: Batch, innovations: Innovation) -> Float[Array, "time lanes"]:
    error, variance, _ = innovations
    white = as_rows(error * jax.lax.rsqrt(variance)[..., None])
    unscaled = residuals.log_density(dense_noise(params), white, Rows.of(batch)).reshape(variance.shape)
    return jnp.where(batch.observed, unscaled - 0.5 * seen_in(batch).sum(-1) * jnp.log(variance), 0)


def each_lane(function: Callable[..., PyTree], samples: PyTree, *others: PyTree) -> PyTree:
    """Map over the second axis of every array. A gradient recomputes each block instead of storing its covariances."""
    most = max(1, device().block_values // 8 // samples[0].shape[-1] ** 2)
    block = jax.checkpoint(jax.vmap(lambda lane: function(*lane)))
    return _swapped(map_blocks(block, _swapped((samples, *others)), most))


def _swapped(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), tree)


def belief_of(params: Params) -> DriftBelief:
    return DriftBelief(params["spread"], params["drift"])


def coefficients_of(params: Params) -> Float[Array, "regressor target"]:
    return jnp.vstack([params["weights"].T, params["bias"]])


def noise_covariance(params: Params) -> Array:
    return params["noise"] if params["noise"].ndim == 2 else jnp.diag(params["noise"])


def noise_root(params: Params) -> Array:
    return cholesky(noise_covariance(params))


def dense_noise(params: Params) -> residuals.Dense:
    return residuals.Dense.of(noise_covariance(params))


def seen_in(batch: Batch) -> Bool[Array, "time lanes channel"]:
    return jnp.broadcast_to(batch.valid[..., None], batch.x.shape) if batch.seen is None else batch.seen


def with_one(x: Array) -> Array:
    return jnp.concatenate([x, jnp.ones_like(x[..., :1])], axis=-1)


def as_rows(values: Array) -> Array:
    return values.reshape(-1, 1, values.shape[-1])


def sum_of_products(weights: Array, left: Array, right: Array) -> Array:
    return jnp.einsum("tli,tlj->ij", weights[..., None] * left, right)
