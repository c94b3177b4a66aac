"""Gaussian emissions around zero, whose states differ in their covariance alone."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...data.batch import Size
from ...data.dataset import Excerpt
from ...kernels.definite import cholesky, whitener
from ...kernels.halves import mirrored, weighted_products, whitened_squares
from ..base import Unsupported, Values
from ..parameters import Covariance, Parameter, Params
from ..starts.labels import energy_partitions
from .base import PerChannel, Rows, Weights
from .residuals import LOG_TWO_PI
from .student import Elliptical


@dataclass(frozen=True)
class Centred(Elliptical):
    """x | k ~ N(0, covariances[k]), for samples that are either complete or missing altogether."""

    def parameters(self, size: Size) -> dict[str, Parameter]:
        return {"covariances": self._covariances(size)}

    def precompute(self, params: Params) -> tuple[Array, Array]:
        return whitener(params["covariances"])

    def log_density(self, cache: tuple[Array, Array], rows: Rows) -> Weights:
        distance, log_determinant, count = self.mahalanobis(cache, rows)
        return -0.5 * (distance + log_determinant + count * LOG_TWO_PI)

    def mahalanobis(self, cache: tuple[Array, Array], rows: Rows) -> tuple[Weights, Array, int]:
        white, log_determinant = cache
        return whitened_squares(rows.x, white, jnp.zeros_like(white[:, 0])), log_determinant, rows.x.shape[1]

    def statistics(
        self, cache: tuple[Array, Array], rows: Rows, weights: Weights, trusted: Weights | None = None
    ) -> tuple[Array, Array]:
        return weighted_products(rows.x, weights if trusted is None else trusted), weights.sum(0)

    def maximise(self, params: Params, statistics: tuple[Array, Array], size: Size, cycle: int) -> Params:
        return {"covariances": self._covariances(size).mode(mirrored(statistics[0]), statistics[1])}

    def conditionals(self, cache: tuple[Array, Array], rows: Rows) -> tuple[PerChannel, PerChannel, PerChannel]:
        raise Unsupported("Every component of an embedding holds every channel, so no channel can be left out.")

    def sample(self, params: Params, key: PRNGKeyArray, states: Array, stretch: Array | float = 1.0) -> Array:
        roots = cholesky(params["covariances"])
        noise = stretch * jax.random.normal(key, (*states.shape, roots.shape[-1]), roots.dtype)
        return jnp.asarray(sum(jnp.where(states[..., None] == k, noise @ root.T, 0) for k, root in enumerate(roots)))

    def start(self, excerpt: Excerpt, labels: np.ndarray, rng: np.random.Generator) -> Values:
        order, seen = excerpt.x.shape[1], excerpt.seen.any(1)
        members = (excerpt.x[seen & (labels == state)] for state in range(self.n_states))
        return {"covariances": np.array([(x.T @ x + order * np.eye(order)) / (len(x) + order) for x in members])}

    def partitions(self, excerpt: Excerpt, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        return energy_partitions(excerpt, self.n_states, rng, count)

    def width(self, size: Size, most_missing: int | None) -> int:
        return self.n_states * size.n_channels

    def _covariances(self, size: Size) -> Covariance:
        channels = {"channel": size.n_channels, "other_channel": size.n_channels}
        return Covariance({"state": self.n_states, **channels}, self.prior, units=dict.fromkeys(channels, 1))
