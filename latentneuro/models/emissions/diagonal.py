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
from .base import PerChannel, Rows, Weights
from .residuals import conditional
from .student import Elliptical


class _Sums(NamedTuple):
    samples: Array  # (state, 1), or (state, channel) with missing values
    mass: Array  # the same, each weighed as its values are
    first: Array
    second: Array


@dataclass(frozen=True)
class DiagonalGaussian(Elliptical):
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

    def statistics(self, cache: Params, rows: Rows, weights: Weights, trusted: Weights | None = None) -> _Sums:
        def counted(weights: Weights) -> Array:
            return weights.sum(0)[:, None] if rows.seen is None else weights.T @ rows.seen

        trusted = weights if trusted is None else trusted
        return _Sums(counted(weights), counted(trusted), trusted.T @ rows.x, trusted.T @ rows.x**2)

    def maximise(self, params: Params, statistics: _Sums, size: Size, cycle: int) -> Params:
        count, mass, first, second = statistics
        means = self.unless_frozen(params, "means", first / (mass + params["variances"] / self.prior.mean_scale**2))
        variances = self._variances(size).mode(second - 2 * means * first + mass * means**2, count)
        return {"means": means, "variances": self.unless_frozen(params, "variances", variances)}

    def mahalanobis(self, cache: Params, rows: Rows) -> tuple[Weights, Array, Array]:
        means, variances, mask = cache["means"], cache["variances"], rows.mask
        distance = rows.x**2 @ (1 / variances).T - 2 * rows.x @ (means / variances).T + mask @ (means**2 / variances).T
        return jnp.maximum(distance, 0), mask @ jnp.log(variances).T, mask.sum(1, keepdims=True)

    def conditionals(self, cache: Params, rows: Rows) -> tuple[PerChannel, PerChannel, PerChannel]:
        residual, certainty = rows.x[:, None] - cache["means"], 1 / cache["variances"]
        _, log_density, squared = conditional(residual, residual * certainty, certainty, rows.seen)
        return jnp.broadcast_to(cache["means"], log_density.shape), log_density, squared

    def sample(self, params: Params, key: PRNGKeyArray, states: Array, stretch: Array | float = 1.0) -> Array:
        means = params["means"][states]
        return means + stretch * jnp.sqrt(params["variances"])[states] * jax.random.normal(
            key, means.shape, means.dtype
        )

    def start(self, excerpt: Excerpt, labels: np.ndarray, rng: np.random.Generator) -> Values:
        members = (labels == np.arange(self.n_states)[:, None]).astype(float)
        count = members @ excerpt.seen
        means = members @ excerpt.x / np.maximum(count, 1)
        squares = np.maximum(members @ excerpt.x**2 - count * means**2, 0)
        return {"means": means, "variances": (squares + 1) / (count + 1)}

    def _variances(self, size: Size) -> Variance:
        return Variance({"state": self.n_states, "channel": size.n_channels}, self.prior, units={"channel": 2})
