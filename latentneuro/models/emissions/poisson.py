"""Spike counts that are Poisson, and independent across channels given the state."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from ...data.batch import Size
from ...data.dataset import Excerpt
from ..base import Values
from ..parameters import Parameter, Params
from .base import Emission, PerChannel, Rows, Weights


@dataclass(frozen=True)
class Rate(Parameter):
    """Mean counts in a bin, with the gamma prior that `spikes` seen in `samples` bins would give."""

    spikes: Any
    samples: Any

    def draw(self, name: str) -> Array:
        gamma = dist.Gamma(1 + self.spikes, self.samples)
        return jnp.asarray(numpyro.sample(name, gamma.expand(self.shape).to_event()))

    def sites(self, name: str, value: Array) -> Params:
        return {name: value}

    def log_prior(self, value: Array) -> Array:
        return (self.spikes * jnp.log(value) - self.samples * value).sum()

    def mode(self, spikes: Any, samples: Any) -> Any:
        """The M-step, from the sum of the counts and their number."""
        return (spikes + self.spikes) / (samples + self.samples)

    def problem(self, value: np.ndarray) -> str | None:
        return None if (value > 0).all() else "be positive"


@dataclass(frozen=True)
class Poisson(Emission):
    """x_j | k ~ Poisson(rates[k, j]). `rows.derived` holds each row's sum of log(x_j!)."""

    prior_spikes: Any
    prior_samples: Any

    def parameters(self, size: Size) -> dict[str, Parameter]:
        return {"rates": self._rates(size.n_channels)}

    def log_density(self, cache: Params, rows: Rows) -> Weights:
        rates = cache["rates"]
        expected = rates.sum(1) if rows.seen is None else rows.seen @ rates.T
        return rows.x @ jnp.log(rates).T - expected - rows.derived[:, None]

    def statistics(self, cache: Params, rows: Rows, weights: Weights) -> tuple[Array, Array]:
        return weights.T @ rows.x, weights.sum(0)[:, None] if rows.seen is None else weights.T @ rows.seen

    def maximise(self, params: Params, statistics: tuple[Array, Array], size: Size, cycle: int) -> Params:
        return {"rates": self._rates(size.n_channels).mode(*statistics)}

    def left_out(self, cache: Params, rows: Rows) -> tuple[PerChannel, PerChannel]:
        log_mass = jax.scipy.stats.poisson.logpmf(rows.x[:, None], cache["rates"])
        if rows.seen is not None:
            log_mass = jnp.where(rows.seen[:, None], log_mass, 0)
        return jnp.broadcast_to(cache["rates"], log_mass.shape), log_mass

    def sample(self, params: Params, key: PRNGKeyArray, states: Array) -> Array:
        return jax.random.poisson(key, params["rates"][states]).astype(params["rates"].dtype)

    def start(self, excerpt: Excerpt, labels: np.ndarray, rng: np.random.Generator) -> Values:
        members = (labels == np.arange(self.n_states)[:, None]).astype(float)
        overall = self._rates(excerpt.x.shape[1]).mode(excerpt.x.sum(0), excerpt.seen.sum(0))
        # Clusters of single bins are often silent in a unit by construction, so each borrows from the overall rate.
        return {"rates": (0.9 * (members @ excerpt.x + overall) / (members @ excerpt.seen + 1)) + 0.1 * overall}

    def partitions(self, excerpt: Excerpt, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        return super().partitions(excerpt._replace(x=stabilised(excerpt.x, excerpt.seen)), rng, count)

    def _rates(self, n_channels: int) -> Rate:
        return Rate({"state": self.n_states, "channel": n_channels}, self.prior_spikes, self.prior_samples)


def stabilised(counts: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Centred square roots with about unit variance overall, in which noise hardly grows with the rate."""
    roots = np.sqrt(counts)
    roots = np.where(seen, roots - roots.sum(0) / np.maximum(seen.sum(0), 1), 0)
    return roots / (roots.std() or 1)
