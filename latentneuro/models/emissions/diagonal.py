"""Gaussian emissions with independent channels."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...data.batch import Size
from ...data.dataset import Excerpt
from ..base import Values
from ..parameters import Normal, Parameter, Params, Variance
from .base import Emission, PerChannel, Rows, Weights


class _Sums(NamedTuple):
    samples: Array  # (state, 1), or (state, channel) with missing values
    first: Array
    second: Array


@dataclass(frozen=True)
class DiagonalGaussian(Emission):
    """x | k ~ N(means[k], diag(variances[k]))."""

    def parameters(self, size: Size) -> dict[str, Parameter]:
        axes = {"state": self.n_states, "channel": size.n_channels}
        return {
            "means": Normal(axes, self.prior.mean_scale, units={"channel": 1}, shifted=True),
            "variances": self._variances(size),
        }

    def log_density(self, cache: Params, rows: Rows) -> Weights:
        # The square is expanded so that all states cost two matrix products and no (rows, state, channel) array.
        means, variances = cache["means"], cache["variances"]
        constant = -0.5 * (means**2 / variances + jnp.log(2 * math.pi * variances))
        total = constant.sum(1) if rows.seen is None else rows.seen @ constant.T
        return total + rows.x @ (means / variances).T - rows.x**2 @ (0.5 / variances).T

    def statistics(self, cache: Params, rows: Rows, weights: Weights) -> _Sums:
        count = weights.sum(0)[:, None] if rows.seen is None else weights.T @ rows.seen
        return _Sums(count, weights.T @ rows.x, weights.T @ rows.x**2)

    def maximise(self, params: Params, statistics: _Sums, size: Size, cycle: int) -> Params:
        count, first, second = statistics
        means = self.unless_frozen(params, "means", first / (count + params["variances"] / self.prior.mean_scale**2))
        variances = self._variances(size).mode(second - 2 * means * first + count * means**2, count)
        return {"means": means, "variances": self.unless_frozen(params, "variances", variances)}

    def left_out(self, cache: Params, rows: Rows) -> tuple[PerChannel, PerChannel]:
        log_density = jax.scipy.stats.norm.logpdf(rows.x[:, None], cache["means"], jnp.sqrt(cache["variances"]))
        if rows.seen is not None:
            log_density = jnp.where(rows.seen[:, None], log_density, 0)
        return jnp.broadcast_to(cache["means"], log_density.shape), log_density

    def sample(self, params: Params, key: PRNGKeyArray, states: Array) -> Array:
        means = params["means"][states]
        return means + jnp.sqrt(params["variances"])[states] * jax.random.normal(key, means.shape, means.dtype)

    def start(self, excerpt: Excerpt, labels: np.ndarray, rng: np.random.Generator) -> Values:
        members = (labels == np.arange(self.n_states)[:, None]).astype(float)
        count = members @ excerpt.seen
        means = members @ excerpt.x / np.maximum(count, 1)
        squares = np.maximum(members @ excerpt.x**2 - count * means**2, 0)
        return {"means": means, "variances": (squares + 1) / (count + 1)}

    def _variances(self, size: Size) -> Variance:
        return Variance({"state": self.n_states, "channel": size.n_channels}, self.prior, units={"channel": 2})
