"""Gaussian emissions with a dense covariance, for each state or tied across states."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...data.batch import Size
from ...data.dataset import Excerpt
from ...kernels.definite import cholesky, solve
from ...kernels.halves import mirrored, weighted_products, whitened_squares
from ..base import Values
from ..parameters import Covariance, Normal, Parameter, Params
from . import residuals
from .base import PerChannel, Rows, Weights, moments
from .residuals import LOG_TWO_PI, Dense
from .shared_gaps import SharedGaps
from .student import Elliptical


class Sums(NamedTuple):
    samples: Array  # (state,)
    mass: Array  # the same, each weighed as its values are
    first: Array  # (state, channel)
    second: Array  # (state, channel, channel), with the states summed if tied; only its lower triangle is read


@dataclass(frozen=True)
class FullGaussian(Elliptical):
    """x | k ~ N(means[k], covariances[k])."""

    tied: bool

    def parameters(self, size: Size) -> dict[str, Parameter]:
        axes = {"state": self.n_states, "channel": size.n_channels}
        return {
            "means": Normal(axes, self.prior.mean_scale, units={"channel": 1}, shifted=True),
            "covariances": self._covariances(size),
        }

    def precompute(self, params: Params) -> tuple[Array, Dense]:
        return params["means"], Dense.of(params["covariances"])

    def log_density(self, cache: tuple[Array, Dense], rows: Rows) -> Weights:
        distance, log_determinant, count = self.mahalanobis(cache, rows)
        return -0.5 * (distance + log_determinant + count * LOG_TWO_PI)

    def mahalanobis(self, cache: tuple[Array, Dense], rows: Rows) -> tuple[Weights, Array, Array | int]:
        means, dense = cache
        if rows.seen is not None and rows.run == 1:
            return residuals.mahalanobis(dense, rows.x[:, None] - means, rows)
        distance = whitened_squares(rows.x, dense.white, means)
        if rows.seen is None:
            return distance, dense.log_determinant, rows.x.shape[1]
        return SharedGaps.of(dense, means, rows).mahalanobis(distance, dense, rows)

    def statistics(
        self, cache: tuple[Array, Dense], rows: Rows, weights: Weights, trusted: Weights | None = None
    ) -> Sums:
        means, dense = cache
        trusted = weights if trusted is None else trusted
        counts = weights.sum(0), trusted.sum(0)
        if rows.seen is None or rows.run > 1:
            shares = trusted.sum(1, keepdims=True) if self.tied else trusted
            first, second = trusted.T @ rows.x, weighted_products(rows.x, shares)
            if rows.seen is None:
                return Sums(*counts, first, second)
            filled, crossed = SharedGaps.of(dense, means, rows).sums(rows, weights, trusted)
            return Sums(*counts, first + filled, second + (crossed.sum(0, keepdims=True) if self.tied else crossed))
        completed = residuals.complete(dense, rows.x[:, None] - means, rows)
        x = completed.residual + means
        weighted = trusted[..., None] * x
        second = jnp.einsum("nki,nkj->kij", weighted, x) + residuals.gap_scatter(completed, weights)
        return Sums(*counts, weighted.sum(0), second.sum(0, keepdims=True) if self.tied else second)

    def maximise(self, params: Params, statistics: Sums, size: Size, cycle: int) -> Params:
        count, mass, first, second = statistics
        means = self.unless_frozen(
            params, "means", mean_mode(mass, first, params["covariances"], self.prior.mean_scale)
        )
        cross = means[:, :, None] * (first - mass[:, None] * means / 2)[:, None, :]
        if self.tied:
            count, second, cross = count.sum(), second[0], cross.sum(0)
        covariances = self._covariances(size).mode(mirrored(second) - cross - cross.mT, count)
        return {"means": means, "covariances": self.unless_frozen(params, "covariances", covariances)}

    def conditionals(self, cache: tuple[Array, Dense], rows: Rows) -> tuple[PerChannel, PerChannel, PerChannel]:
        means, dense = cache
        expected, log_density, squared = residuals.left_out(dense, rows.x[:, None] - means, rows)
        return means + expected, log_density, squared

    def sample(self, params: Params, key: PRNGKeyArray, states: Array, stretch: Array | float = 1.0) -> Array:
        means = params["means"][states]
        noise, roots = stretch * jax.random.normal(key, means.shape, means.dtype), cholesky(params["covariances"])
        if self.tied:
            return means + noise @ roots.T
        return means + sum(jnp.where(states[..., None] == k, noise @ root.T, 0) for k, root in enumerate(roots))

    def start(self, excerpt: Excerpt, labels: np.ndarray, rng: np.random.Generator) -> Values:
        means, covariances = moments(excerpt.x, labels, self.n_states)
        counts = np.bincount(labels, minlength=self.n_states)
        pooled = np.tensordot(counts / counts.sum(), covariances, 1)
        # A state with fewer samples than channels would fit those samples alone, and never let them go.
        own = (counts / (counts + means.shape[1]))[:, None, None]
        return {"means": means, "covariances": pooled if self.tied else own * covariances + (1 - own) * pooled}

    @property
    def factorises_gaps(self) -> bool:
        return True

    def width(self, size: Size, most_missing: int | None) -> int:
        return self.n_states * (size.n_channels + (most_missing or 0) ** 2)

    def _covariances(self, size: Size) -> Covariance:
        channels = {"channel": size.n_channels, "other_channel": size.n_channels}
        axes = channels if self.tied else {"state": self.n_states, **channels}
        return Covariance(axes, self.prior, units=dict.fromkeys(channels, 1))


def mean_mode(count: Array, first: Array, covariances: Array, prior_scale: float) -> Array:
    """Each state's most probable mean given its covariance, from the count and sum of its samples."""
    system = count[:, None, None] * jnp.eye(first.shape[1], dtype=first.dtype) + covariances / prior_scale**2
    return solve(system, first[..., None])[..., 0]
