"""Negative binomial dwell times: each state is a row of substates that share its parameters."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...data.batch import Size
from ...kernels.categorical import ChainTables, HMMPosterior
from ..base import Values
from ..parameters import Parameter, Params
from . import Chain

Tables = Float[Array, "#time state state #lanes"]


@dataclass(frozen=True)
class NegativeBinomialDwell(Chain):
    """At each sample `inner` proposes a move. Leaving takes `length` proposals, and the last one says where to.

    A trial opens at any substate of its first state with equal probability, as a cut through a long recording would.
    """

    inner: Chain
    length: int

    @property
    def n_substates(self) -> int:
        return self.length

    @property
    def ordered(self) -> bool:
        return self.inner.ordered

    @property
    def closed_form(self) -> bool:
        return self.inner.closed_form

    def parameters(self, size: Size) -> dict[str, Parameter]:
        return self.inner.parameters(size)

    def dynamics(self, params: Params, inputs: Array | None) -> ChainTables:
        inner = self.inner.dynamics(params, inputs)
        staying, leaving = self._split(inner)
        advancing = leaving.sum(2, keepdims=True) * self._same
        # From a substate to itself, to the next one, and from the last to the first.
        steps = [np.eye(self.length, k=offset, dtype=bool) for offset in (0, 1, 1 - self.length)]
        table = sum(
            part[:, :, None, :, None] * step[:, None, :, None]
            for part, step in zip((staying, advancing, leaving), steps, strict=True)
        )
        n_times, *_, n_lanes = staying.shape
        table = jnp.reshape(table, (n_times, self.n_states * self.length, -1, n_lanes))
        initial = jnp.repeat(jnp.exp(inner.log_initial), self.length) / self.length
        return ChainTables.of(initial, table if inner.varying else table[0, ..., 0], sparse=True)

    def statistics(self, params: Params, smoothed: HMMPosterior, inputs: Array | None) -> PyTree:
        """The inner chain's, from its expected proposals. Where an unheeded one pointed is one more hidden variable."""
        inner = self.inner.dynamics(params, inputs)
        moves = _as_tables(smoothed.transition_counts)
        moves = moves.reshape(len(moves), *(self.n_states, self.length) * 2, -1)
        advances = jnp.einsum("tkakal->tkl", moves[:, :, :-1, :, 1:])[:, :, None]
        leaving = self._split(inner)[1]
        pointing = leaving / jnp.maximum(leaving.sum(2, keepdims=True), jnp.finfo(leaving.dtype).tiny)
        proposals = jnp.maximum(moves.sum((2, 4)) + advances * (pointing - self._same), 0)
        starts = smoothed.starts.reshape(self.n_states, -1).sum(1)
        merged = smoothed._replace(
            starts=starts, transition_counts=proposals if inner.varying else proposals[0, ..., 0]
        )
        return self.inner.statistics(params, merged, inputs)

    def maximise(self, params: Params, statistics: PyTree) -> Params:
        return self.inner.maximise(params, statistics)

    def start(self, labels: np.ndarray, first: np.ndarray, size: Size) -> Values:
        return self.inner.start(labels, first, size)

    @property
    def _same(self) -> np.ndarray:
        return np.eye(self.n_states, dtype=bool)[..., None]

    def _split(self, inner: ChainTables) -> tuple[Tables, Tables]:
        """The diagonal of the inner chain's transitions, and the rest."""
        tables = _as_tables(jnp.exp(inner.log_transitions))
        return tables * self._same, tables * ~self._same


def _as_tables(table: Array) -> Tables:
    return table if table.ndim == 4 else table[None, ..., None]
