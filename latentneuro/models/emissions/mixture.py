"""Emissions in which each state is itself a mixture of another emission's components."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp, softmax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ...data.batch import Size
from ...data.dataset import Excerpt
from ..base import Values
from ..parameters import Parameter, Params, Simplex
from ..starts.labels import k_means
from .base import Emission, PerChannel, Rows, Weights

_CLIP = 5.0  # standard deviations; k-means would give an artefact a component of its own


class _Cache(NamedTuple):
    log_weights: Float[Array, "state mixture"]
    components: Any


@dataclass(frozen=True)
class Mixed(Emission):
    """x | k ~ sum over m of mixture_weights[k, m] p(x | component (k, m)).

    `components` has one state for each pair (k, m), and "state" is the first axis of all its parameters.
    """

    components: Emission

    @property
    def n_mixtures(self) -> int:
        return self.components.n_states // self.n_states

    def parameters(self, size: Size) -> dict[str, Parameter]:
        return {"mixture_weights": self._weights} | {
            name: replace(kind, axes={**self._weights.axes, **dict(list(kind.axes.items())[1:])})
            for name, kind in self.components.parameters(size).items()
        }

    def precompute(self, params: Params) -> _Cache:
        return _Cache(jnp.log(params["mixture_weights"]), self.components.precompute(self._flat(params)))

    def log_density(self, cache: _Cache, rows: Rows) -> Weights:
        return logsumexp(self._joint(cache, rows), axis=2)

    def statistics(self, cache: _Cache, rows: Rows, weights: Weights) -> PyTree:
        shares = weights[..., None] * softmax(self._joint(cache, rows), axis=2)
        return shares.sum(0), self.components.statistics(cache.components, rows, shares.reshape(len(shares), -1))

    def maximise(self, params: Params, statistics: PyTree, size: Size, cycle: int) -> Params:
        counts, sums = statistics
        updates = self.components.maximise(self._flat(params), sums, size, cycle)
        return {"mixture_weights": self._weights.mode(counts)} | self._nested(updates)

    def left_out(self, cache: _Cache, rows: Rows) -> tuple[PerChannel, PerChannel]:
        joint = self._joint(cache, rows)[..., None]
        expected, own = (
            part.reshape(*joint.shape[:3], -1) for part in self.components.left_out(cache.components, rows)
        )
        others = joint - own
        return (softmax(others, axis=2) * expected).sum(2), logsumexp(joint, axis=2) - logsumexp(others, axis=2)

    def sample(self, params: Params, key: PRNGKeyArray, states: Array) -> Array:
        keys = jax.random.split(key)
        chosen = jax.random.categorical(keys[0], jnp.log(params["mixture_weights"])[states])
        return self.components.sample(self._flat(params), keys[1], states * self.n_mixtures + chosen)

    def start(self, excerpt: Excerpt, labels: np.ndarray, rng: np.random.Generator) -> Values:
        pairs = labels * self.n_mixtures
        for state in np.unique(labels):
            own = labels == state
            pairs[own] += k_means(np.clip(excerpt.x[own], -_CLIP, _CLIP), self.n_mixtures, rng, tries=1)
        counts = np.bincount(pairs, minlength=self.components.n_states).reshape(self.n_states, -1) + 1.0
        weights = counts / counts.sum(1, keepdims=True)
        return {"mixture_weights": weights} | self._nested(self.components.start(excerpt, pairs, rng))

    @property
    def factorises_gaps(self) -> bool:
        return self.components.factorises_gaps

    def width(self, size: Size, most_missing: int | None) -> int:
        return self.components.width(size, most_missing) + self.components.n_states

    @property
    def _weights(self) -> Simplex:
        return Simplex({"state": self.n_states, "mixture": self.n_mixtures}, self.prior)

    def _joint(self, cache: _Cache, rows: Rows) -> Float[Array, "rows state mixture"]:
        logs = self.components.log_density(cache.components, rows)
        if rows.seen is not None:
            # An emission's density of a row with nothing seen means nothing.
            logs = jnp.where(rows.seen.any(1, keepdims=True), logs, 0)
        return cache.log_weights + logs.reshape(-1, *self._weights.shape)

    def _flat(self, params: Params) -> Params:
        return {name: params[name].reshape(-1, *params[name].shape[2:]) for name in self.components.parameters(Size(1))}

    def _nested(self, flat: dict[str, Any]) -> dict[str, Any]:
        return {name: value.reshape(*self._weights.shape, *value.shape[1:]) for name, value in flat.items()}
