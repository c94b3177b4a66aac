"""Gaussian residuals under a dense covariance, exact when channels are missing.

Everything goes through the precision matrix P. The seen channels' marginal needs only P's block on the missing
channels, so a sample with m gaps costs m^3, not the cube of the channel count.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from ...kernels.definite import invert, whitener
from .base import PerChannel, Rows, Weights

LOG_TWO_PI = math.log(2 * math.pi)


class Dense(NamedTuple):
    """Factorised covariances: one for each state, or one that all states share."""

    white: Float[Array, "state channel channel"]
    precision: Float[Array, "state channel channel"]
    log_determinant: Float[Array, " state"]

    @classmethod
    def of(cls, covariances: Array) -> "Dense":
        white, log_determinant = whitener(covariances.reshape(-1, *covariances.shape[-2:]))
        return cls(white, white.mT @ white, log_determinant)


class Completed(NamedTuple):
    """Residuals with their gaps filled by the conditional mean."""

    residual: PerChannel
    gaps: Int[Array, "rows gap"]  # which channels are missing, and then filler
    covariance: Float[Array, "rows state gap gap"]  # of the gaps given the rest; zero for the filler
    log_determinant: Float[Array, "rows state"]  # of the seen channels' covariance


def complete(dense: Dense, residual: PerChannel, rows: Rows) -> Completed:
    """Fill in the missing channels of `residual`. A row with nothing seen gets zeros."""
    assert rows.seen is not None
    residual = jnp.where(rows.seen[:, None], residual, 0)
    gaps, covariance, log_determinant = gap_covariances(dense, rows.seen, rows.most_missing)
    pull = jnp.take_along_axis(_times(dense.precision, residual), gaps[:, None], axis=2)
    filled = -(covariance * pull[:, :, None]).sum(-1)
    residual = jax.vmap(lambda row, where, values: row.at[:, where].add(values))(residual, gaps, filled)
    return Completed(residual, gaps, covariance, dense.log_determinant + log_determinant)


def gap_channels(seen: Array, count: int) -> Int[Array, "*rows gap"]:
    """The first `count` missing channels of each row, filled up with the number of channels."""
    # A gap's channel is the number of channels before it. Sorting would take ten times as long.
    so_far = (~seen).astype(jnp.float32) @ jnp.triu(jnp.ones((seen.shape[-1],) * 2, jnp.float32))
    return (so_far[..., None, :] <= jnp.arange(count)[:, None]).sum(-1, dtype=jnp.int32)


def gap_covariances(dense: Dense, seen: Array, most_missing: int) -> tuple[Array, Array, Array]:
    """For each row of `seen`, the first two as in `Completed`, and what the gaps add to the log determinant."""
    gaps, n_channels = gap_channels(seen, max(most_missing, 1)), seen.shape[1]
    absent, gaps = gaps < n_channels, jnp.minimum(gaps, n_channels - 1)
    pairs = (absent[:, :, None] & absent[:, None, :])[:, None]
    block = jnp.moveaxis(dense.precision[:, gaps[:, :, None], gaps[:, None, :]], 0, 1)
    covariance, log_determinant = invert(jnp.where(pairs, block, jnp.eye(gaps.shape[1], dtype=block.dtype)))
    return gaps, jnp.where(pairs, covariance, 0), log_determinant


def mahalanobis(dense: Dense, residual: PerChannel, rows: Rows) -> tuple[Weights, Array, Array | int]:
    """The squared distance over the seen channels, the log determinant of their covariance, and their number."""
    count: Array | int = residual.shape[-1]
    log_determinant = dense.log_determinant
    if rows.seen is not None:
        residual, _, _, log_determinant = complete(dense, residual, rows)
        count = rows.seen.sum(1, keepdims=True)
    return (_times(dense.white, residual) ** 2).sum(-1), log_determinant, count


def log_density(dense: Dense, residual: PerChannel, rows: Rows) -> Weights:
    """log N(residual | 0, covariance) over the seen channels."""
    distance, log_determinant, count = mahalanobis(dense, residual, rows)
    return -0.5 * (distance + log_determinant + count * LOG_TWO_PI)


def student_log_density(degrees: Array, distance: Array, log_determinant: Array, count: Array | int) -> Array:
    """Of a multivariate t, from what `mahalanobis` gives."""
    constant = gammaln((degrees + count) / 2) - gammaln(degrees / 2) - count * jnp.log(degrees * math.pi) / 2
    return constant - (log_determinant + (degrees + count) * jnp.log1p(distance / degrees)) / 2


def gap_scatter(completed: Completed, weights: Weights) -> Float[Array, "state channel channel"]:
    """What the uncertainty of the filled-in values adds to the weighted sum of outer products."""
    _, n_states, n_channels = completed.residual.shape
    terms = jnp.moveaxis(completed.covariance * weights[:, :, None, None], 1, 0)
    gaps = completed.gaps
    return jnp.zeros((n_states, n_channels, n_channels), terms.dtype).at[:, gaps[:, :, None], gaps[:, None]].add(terms)


def left_out(dense: Dense, residual: PerChannel, rows: Rows) -> tuple[PerChannel, PerChannel, PerChannel]:
    """Each channel's expected residual given the others, its log density given them, and its squared z-score."""
    certainty = jnp.diagonal(dense.precision, axis1=1, axis2=2)
    if rows.seen is None:
        return conditional(residual, _times(dense.precision, residual), certainty, None)
    residual, gaps, covariance, _ = complete(dense, residual, rows)
    links = jnp.moveaxis(dense.precision[:, gaps], 0, 1)
    certainty = certainty - ((covariance @ links) * links).sum(2)
    return conditional(residual, _times(dense.precision, residual), certainty, rows.seen)


def conditional(
    residual: Array, pull: Array, certainty: Array, seen: Array | None
) -> tuple[PerChannel, PerChannel, PerChannel]:
    """`left_out` from P r and the diagonal of P, where P is the precision of the seen channels."""
    if seen is not None:
        pull, certainty = jnp.where(seen[:, None], pull, 0), jnp.where(seen[:, None], certainty, 2 * math.pi)
    squared = pull**2 / certainty
    return residual - pull / certainty, 0.5 * (jnp.log(certainty) - LOG_TWO_PI - squared), squared


def _times(matrices: Array, residual: PerChannel) -> PerChannel:
    return residual @ matrices[0].T if len(matrices) == 1 else jnp.einsum("kij,nkj->nki", matrices, residual)
