"""Each state is a vector autoregression with a bias and dense noise."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ...data.batch import Batch, Size
from ...data.dataset import Excerpt
from ...kernels.definite import cholesky
from ...kernels.halves import mirrored, weighted_products
from .. import mvar
from ..base import Values
from ..links import Links, Widths, sparse_step
from ..parameters import Covariance, Normal, Parameter, Params, Prior
from ..regression import correlated_step
from . import residuals
from .base import PerChannel, Rows, Weights
from .full import FullGaussian
from .residuals import LOG_TWO_PI, Dense
from .student import Elliptical

# One long trial has only a few presamples, so their prior is the channels' own mean and variance, firmly held.
_PRESAMPLE_PRIOR = Prior(mean_scale=0.5, variance=1.0, variance_samples=10.0)
_PRESAMPLE_NAMES = {"means": "presample_mean", "covariances": "presample_covariance"}


class Lagged(NamedTuple):
    """What `prepare` derives from the data."""

    design: Float[
        Array, "... column"
    ]  # [x_(t-1), ..., x_(t-lags), 1, x_t]; zero where missing, and for a presample's past
    has_past: Bool[Array, "... channel"]  # whether all the channel's lags are seen; one column if there are no gaps


class Cache(NamedTuple):
    to_residual: Float[Array, "state channel column"]  # turns a row of the design into each state's residual
    dense: Dense
    presample: tuple[Array, Dense]


class Sums(NamedTuple):
    products: Float[Array, "state column column"]
    presample: PyTree
    samples: Float[Array, " state"]


def earlier(values: Array, n_lags: int) -> list[Array]:
    """The values at each lag, from 1 on, with zeros before the first."""
    padded = jnp.pad(values, [(n_lags, 0)] + [(0, 0)] * (values.ndim - 1))
    return [padded[n_lags - lag : n_lags - lag + len(values)] for lag in range(1, n_lags + 1)]


def lag(batch: Batch, n_lags: int, presample: int) -> Lagged:
    """The design of a batch. No lag reaches into another trial."""
    has_past = (batch.position >= presample)[..., None]
    past = [jnp.where(has_past, values, 0) for values in earlier(batch.x, n_lags)]
    if batch.seen is not None:
        has_past &= jnp.stack(earlier(batch.seen, n_lags)).all(0)
    return Lagged(jnp.concatenate([*past, jnp.ones_like(batch.x[..., :1]), batch.x], -1), has_past)


@dataclass(frozen=True)
class Autoregressive(Elliptical):
    """x_t | k ~ N(sum over lags of coefficients[k, lag] x_(t-1-lag) + biases[k], covariances[k]).

    A sample without a past is a presample: it has one Gaussian of its own, whatever the state. Its densities take
    complete rows; `Bridged` takes those with gaps.
    """

    n_lags: int
    presample: int
    links: Widths | None = None  # of a sparse prior on the coefficients

    def parameters(self, size: Size) -> dict[str, Parameter]:
        n_channels, state = size.n_channels, {"state": self.n_states}
        flows = {**state, "lag": self.n_lags, "target": n_channels, "source": n_channels}
        square = {"channel": n_channels, "other_channel": n_channels}
        kind = (
            partial(Normal, scale=self.prior.weight_scale) if self.links is None else partial(Links, widths=self.links)
        )
        return {
            "coefficients": kind(flows, units={"target": 1, "source": -1}),
            "biases": Normal(
                {**state, "channel": n_channels}, self.prior.mean_scale, units={"channel": 1}, shifted=True
            ),
            "covariances": Covariance({**state, **square}, self.prior, units=dict.fromkeys(square, 1)),
            "presample_mean": Normal(
                {"channel": n_channels}, _PRESAMPLE_PRIOR.mean_scale, units={"channel": 1}, shifted=True
            ),
            "presample_covariance": Covariance(square, _PRESAMPLE_PRIOR, units=dict.fromkeys(square, 1)),
        }

    def precompute(self, params: Params) -> Cache:
        presample = self._gaussian.precompute(_presample_params(params))
        return Cache(_to_residual(_weights(params)), Dense.of(params["covariances"]), presample)

    def log_density(self, cache: Cache, rows: Rows) -> Weights:
        design, has_past = rows.derived
        # One product gives every state's whitened residual.
        white = _apply(cache.dense.white @ cache.to_residual, design)
        own = -0.5 * ((white**2).sum(-1) + cache.dense.log_determinant + white.shape[-1] * LOG_TWO_PI)
        return jnp.where(has_past, own, self._gaussian.log_density(cache.presample, rows))

    def mahalanobis(self, cache: Cache, rows: Rows) -> tuple[Weights, Array, Array]:
        design, has_past = rows.derived
        own = residuals.mahalanobis(cache.dense, _apply(cache.to_residual, design), rows)
        return jax.tree.map(partial(jnp.where, has_past), own, self._gaussian.mahalanobis(cache.presample, rows))

    def statistics(self, cache: Cache, rows: Rows, weights: Weights, trusted: Weights | None = None) -> Sums:
        design, has_past = rows.derived
        both = weights, weights if trusted is None else trusted
        rest = [jnp.where(has_past, 0, each.sum(1, keepdims=True)) for each in both]
        presample = self._gaussian.statistics(cache.presample, rows, *rest)
        weights, trusted = (jnp.where(has_past, each, 0) for each in both)
        return Sums(mirrored(weighted_products(design, trusted)), presample, weights.sum(0))

    def maximise(self, params: Params, statistics: Sums, size: Size, cycle: int) -> Params:
        n_past, products = self.n_lags * size.n_channels, statistics.products
        weights = _weights(params) + self._step(params, products, n_past)
        to_residual = _to_residual(weights)
        noise = self.parameters(size)["covariances"]
        assert isinstance(noise, Covariance)
        presample = self._gaussian.maximise(_presample_params(params), statistics.presample, size, cycle)
        return {
            "coefficients": weights[..., :-1].reshape(self.n_states, size.n_channels, self.n_lags, -1).swapaxes(1, 2),
            "biases": weights[..., -1],
            "covariances": noise.mode(to_residual @ products @ to_residual.mT, statistics.samples),
            "presample_mean": presample["means"][0],
            "presample_covariance": presample["covariances"],
        }

    def sample(self, params: Params, key: PRNGKeyArray, states: Array, stretch: Array | float = 1.0) -> Array:
        biases = params["biases"]
        roots, presample_root = cholesky(params["covariances"]), cholesky(params["presample_covariance"])

        def advance(past: Array, now: tuple) -> tuple[Array, Array]:
            time, state, noise = now
            x = jnp.einsum("nlij,lnj->ni", params["coefficients"][state], past) + biases[state]
            x += jnp.einsum("nij,nj->ni", roots[state], noise)
            x = jnp.where(time < self.presample, params["presample_mean"] + noise @ presample_root.T, x)
            return jnp.concatenate([x[None], past[:-1]]), x

        noise = stretch * jax.random.normal(key, (*states.shape, biases.shape[1]), biases.dtype)
        past = jnp.zeros((self.n_lags, *noise.shape[1:]), noise.dtype)
        return jax.lax.scan(advance, past, (jnp.arange(len(states)), states, noise))[1]

    def start(self, excerpt: Excerpt, labels: np.ndarray, rng: np.random.Generator) -> Values:
        n_channels = excerpt.x.shape[1]
        design, usable = mvar.lagged_stretches(excerpt.x, excerpt.first, self.n_lags)
        usable &= excerpt.seen.any(1)
        regression = mvar.regress_states(design[usable], labels[usable], self.n_states, n_channels)
        presample = {"presample_mean": np.zeros(n_channels), "presample_covariance": np.eye(n_channels)}
        return regression._asdict() | presample

    def width(self, size: Size, most_missing: int | None) -> int:
        return self.n_states * ((self.n_lags + 1) * size.n_channels + 1)

    @property
    def _gaussian(self) -> FullGaussian:
        frozen = tuple(name for name, own in _PRESAMPLE_NAMES.items() if own in self.frozen)
        return FullGaussian(1, True, prior=_PRESAMPLE_PRIOR, frozen=frozen)

    def _step(self, params: Params, products: Array, n_past: int) -> Array:
        """The change that takes the weights to their mode given the noise."""
        weights = _weights(params)
        is_bias = np.arange(n_past + 1) == n_past
        scales = jnp.where(is_bias, self.prior.mean_scale, self.prior.weight_scale)
        free = np.where(is_bias, "biases" not in self.frozen, "coefficients" not in self.frozen)
        gram, cross = products[:, : n_past + 1, : n_past + 1], products[:, n_past + 1 :, : n_past + 1]
        regression = weights, gram, cross - weights @ gram, params["covariances"]
        if self.links is None:
            return correlated_step(*regression, scales, free)
        return jax.vmap(partial(sparse_step, widths=self.links, bias_scale=self.prior.mean_scale, free=free))(
            *regression
        )


def _weights(params: Params) -> Float[Array, "state channel regressor"]:
    """Coefficients and biases side by side, in the order of the design's columns."""
    biases = params["biases"]
    return jnp.concatenate([params["coefficients"].swapaxes(1, 2).reshape(*biases.shape, -1), biases[..., None]], -1)


def _to_residual(weights: Array) -> Array:
    n_states, n_channels, _ = weights.shape
    return jnp.concatenate([-weights, jnp.tile(jnp.eye(n_channels, dtype=weights.dtype), (n_states, 1, 1))], -1)


def _apply(matrices: Array, design: Array) -> PerChannel:
    return (design @ matrices.reshape(-1, design.shape[1]).T).reshape(len(design), *matrices.shape[:2])


def _presample_params(params: Params) -> Params:
    return {"means": params["presample_mean"][None], "covariances": params["presample_covariance"]}
