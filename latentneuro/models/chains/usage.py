"""How much the data use each discrete state, and warnings about states that they do not support."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...errors import Notice, listed
from ...kernels.categorical import PerState

_FINDINGS = {
    "rare_state": "gets few or no samples, so its parameters mostly reflect the prior. Try fewer states, or look for "
    "an artefact.",
    "vague_state": "can hardly be told from the others: where it is active, its probability averages below 0.6. Try "
    "fewer states.",
    "costly_state": "adds little likelihood for its number of parameters, and may be fitting noise. Try fewer states "
    "or a simpler model.",
}


class Usage(NamedTuple):
    """Sums over samples, one for each state."""

    occupancy: Float[Array, " state"]  # of its probability
    sharpness: Float[Array, " state"]  # of its squared probability
    support: Float[Array, " state"]  # of -log(1 - probability): about what the likelihood would lose without it

    @classmethod
    def of(cls, responsibilities: PerState, weights: Float[Array, "time lanes"]) -> "Usage":
        """From the states' probabilities times each sample's weight."""
        weights = weights[:, None]
        probabilities = responsibilities / jnp.where(weights > 0, weights, 1)
        # Only a warning reads this, and in double precision the logarithm would take a tenth of an iteration.
        losses = -weights * jnp.log(jnp.maximum(1 - probabilities, 1e-12).astype(jnp.float32))
        terms = responsibilities, responsibilities * probabilities, losses
        # On a CPU, a product sums a long recording faster than a reduction does.
        return cls(*(jnp.tensordot(jnp.ones(len(term), term.dtype), term, 1).sum(-1) for term in terms))

    def by_occupancy(self) -> np.ndarray:
        """The states from the most visited down."""
        return np.argsort(-np.round(self.occupancy, 3), kind="stable")

    def warnings(self, order: np.ndarray, n_parameters: float) -> list[Notice]:
        """About the states as `order` renumbers them, each of which has `n_parameters`."""
        occupancy, sharpness, support = (np.asarray(part)[order] for part in self)
        # A handful of samples is too few even where every state is small, unless it is about a fair share.
        rare = occupancy < max(1.5, min(0.1 * occupancy.mean(), 20), min(0.5 * occupancy.mean(), 10))
        vague = ~rare & (sharpness < 0.6 * occupancy)
        # Twice BIC's penalty, because the other states would make up for some of the loss if they were fitted again.
        costly = ~rare & ~vague & (support < n_parameters * np.log1p(occupancy.sum()))
        findings = {"rare_state": rare, "vague_state": vague, "costly_state": costly}
        return [
            Notice(f"State {listed(np.flatnonzero(flags), 20)} {_FINDINGS[kind]}", kind)
            for kind, flags in findings.items()
            if flags.any() and len(order) > 1
        ]
