"""Saravani's eq. 4 as a floor on self-transitions.

The paper mixes the identity into the transition matrix after the M-step, which can lower the objective. Here the matrix
*is* `floor * I + (1 - floor) * free`, the prior is on `free`, and the M-step is the exact maximum.
"""

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array

from ...data.batch import Size
from ..base import Values
from ..parameters import Params, Simplex
from . import Markov


@dataclass(frozen=True)
class FlooredSimplex(Simplex):
    """A transition matrix whose diagonal is at least `floor`."""

    floor: float = 0.0

    def draw(self, name: str) -> Array:
        return jnp.asarray(numpyro.deterministic(name, self.mixed(super().draw(f"{name}_free"))))

    def sites(self, name: str, value: Array) -> Params:
        return super().sites(f"{name}_free", self._free(value))

    def log_prior(self, value: Array) -> Array:
        return super().log_prior(self._free(value))

    def mode(self, counts: Array) -> Array:
        # With u = floor / (1 - floor), a row's free self-transition p maximises
        # stays log(u + p) + sticky log(p) + leaves log(1 - p), where the derivative is a quadratic in 1 - p.
        eye, pseudo = jnp.eye(self.shape[-1], dtype=counts.dtype), self._pseudo_counts().astype(counts.dtype)
        least = jnp.finfo(counts.dtype).eps ** 2 * (1 + counts.sum(-1, keepdims=True))
        moves = jnp.maximum(counts + pseudo, least) * self._mask() * (1 - eye)
        stays, sticky, leaves = (part.sum(-1, keepdims=True) for part in (counts * eye, pseudo * eye, moves))
        u, total = self.floor / (1 - self.floor), stays + sticky + leaves + least
        middle = stays + sticky - u * (sticky + leaves)
        moves *= 2 * (1 + u) / (2 * total - middle + jnp.sqrt(middle**2 + 4 * total * sticky * u))
        return jnp.asarray(self.mixed(moves + eye * jnp.maximum(1 - moves.sum(-1, keepdims=True), 0)))

    def problem(self, value: np.ndarray) -> str | None:
        low = (np.diagonal(value, axis1=-2, axis2=-1) < self.floor - 1e-9).any()
        return super().problem(value) or (f"have a diagonal of at least {self.floor:g}, the floor" if low else None)

    def mixed(self, free: Array | np.ndarray) -> Array | np.ndarray:
        return self.floor * np.eye(self.shape[-1], dtype=free.dtype) + (1 - self.floor) * free

    def _free(self, value: Array) -> Array:
        return (value - self.floor * jnp.eye(self.shape[-1], dtype=value.dtype)) / (1 - self.floor)


@dataclass(frozen=True)
class FlooredMarkov(Markov):
    """A Markov chain in which each state follows itself with a probability of at least `floor`."""

    floor: float = field(kw_only=True)

    def start(self, labels: np.ndarray, first: np.ndarray, size: Size) -> Values:
        values = super().start(labels, first, size)
        return values | {"transitions": np.asarray(self._transitions.mixed(values["transitions"]))}

    @property
    def _transitions(self) -> FlooredSimplex:
        return FlooredSimplex(super()._transitions.axes, self.prior, self.stickiness, self.allowed, self.floor)
