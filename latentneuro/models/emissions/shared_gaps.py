"""Dense Gaussians on runs of rows that lack the same channels, as a trial with bad channels gives.

A missing value is stored as zero. The work on complete rows is done as if that were its value, and then corrected from
one factorisation for each run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .base import Rows, Weights
from .residuals import Dense, gap_covariances


class SharedGaps(NamedTuple):
    gaps: Int[Array, "run gap"]
    covariance: Float[Array, "run #state gap gap"]  # of the gaps given the rest
    log_determinant: Float[Array, "run #state"]  # what they add to that of the seen channels' covariance
    pull: Float[Array, "run state gap row"]  # the precision's rows for the gaps, times the residual
    filled: Float[Array, "run state gap row"]  # their conditional means

    @classmethod
    def of(cls, dense: Dense, means: Array, rows: Rows) -> "SharedGaps":
        assert rows.seen is not None
        x, seen = (leaf.reshape(-1, rows.run, leaf.shape[1]) for leaf in (rows.x, rows.seen))
        gaps, covariance, log_determinant = gap_covariances(dense, seen.any(1), rows.most_missing)
        links = jnp.moveaxis(dense.precision[:, gaps], 0, 1)
        pull = jnp.einsum("gkmc,grc->gkmr", links, x) - (links * means[:, None]).sum(-1, keepdims=True)
        return cls(gaps, covariance, log_determinant, pull, -(covariance[..., None] * pull[:, :, None]).sum(3))

    def mahalanobis(self, with_zeros: Weights, dense: Dense, rows: Rows) -> tuple[Weights, Array, Array]:
        """`Elliptical.mahalanobis`, given the distances with zeros in the gaps."""
        distance = with_zeros + (self.pull * self.filled).sum(2).mT.reshape(with_zeros.shape)
        log_determinant = jnp.repeat(dense.log_determinant + self.log_determinant, rows.run, axis=0)
        return jnp.maximum(distance, 0), log_determinant, rows.mask.sum(1, keepdims=True)

    def sums(self, rows: Rows, weights: Weights, trusted: Weights) -> tuple[Array, Array]:
        """What the gaps add to the weighted sums of x and of x x'."""
        x, weights, trusted = (leaf.reshape(-1, rows.run, leaf.shape[1]) for leaf in (rows.x, weights, trusted))
        channels, weighted = jax.nn.one_hot(self.gaps, x.shape[2], dtype=x.dtype), self.filled * trusted.mT[:, :, None]
        within = (weighted[:, :, :, None] * self.filled[:, :, None]).sum(-1)
        within += self.covariance * weights.sum(1)[..., None, None]
        half = jnp.einsum("gkmr,grc->gkmc", weighted, x) + jnp.einsum("gkmn,gnc->gkmc", within, channels) / 2
        half = jnp.einsum("gma,gkmc->kac", channels, half)
        return jnp.einsum("gkm,gma->ka", weighted.sum(-1), channels), half + half.mT
