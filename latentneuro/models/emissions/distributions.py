"""One sample under a NumPyro distribution for each state, with channels that may be missing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from ...kernels.definite import lower_inverse
from ..base import IMPOSSIBLE
from . import residuals
from .base import Rows

Sample = Float[Array, " channel"]
Seen = Bool[Array, " channel"]

_GAUSSIAN = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)


def unwrapped(distribution: dist.Distribution) -> dist.Distribution:
    """Without `to_event` and `expand`, so that channels which are independent show as such."""
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def support_of(distribution: dist.Distribution) -> Any:
    unstated = distribution.support is None or constraints.is_dependent(distribution.support)
    return constraints.independent(constraints.real, distribution.event_dim) if unstated else distribution.support


def has_marginals(distribution: dist.Distribution) -> bool:
    """Whether the density of any subset of the channels is known."""
    return not distribution.event_shape or isinstance(distribution, (*_GAUSSIAN, dist.MultivariateStudentT))


def has_conditionals(distribution: dist.Distribution) -> bool:
    """Whether each channel's mean and density given the others are known."""
    try:
        return isinstance(distribution, _GAUSSIAN) or (
            not distribution.event_shape and bool(jnp.isfinite(distribution.mean).all())
        )
    except NotImplementedError:
        return False


def log_density(distribution: dist.Distribution, x: Sample, seen: Seen, most_missing: int | None) -> Array:
    """Of the seen channels, for each state or for all. `most_missing` is None if samples are whole or not there."""
    if not distribution.event_shape:
        return where_seen(distribution, x, seen).sum(-1)
    if not has_marginals(distribution):
        return where_seen(distribution, x, seen.all())
    dense, residual, rows = _elliptical(distribution, x, seen, most_missing)
    if isinstance(distribution, _GAUSSIAN):
        return residuals.log_density(dense, residual, rows)[0]
    return residuals.student_log_density(distribution.df, *residuals.mahalanobis(dense, residual, rows))[0]


def left_out(distribution: dist.Distribution, x: Sample, seen: Seen, most_missing: int | None) -> tuple[Array, Array]:
    """Each channel's mean given the others, and its log density given them."""
    if not distribution.event_shape:
        return jnp.asarray(distribution.mean, x.dtype), where_seen(distribution, x, seen)
    expected, own, _ = residuals.left_out(*_elliptical(distribution, x, seen, most_missing))
    return distribution.mean + expected[0], own[0]


def where_seen(distribution: dist.Distribution, x: Sample, seen: Array) -> Array:
    """A harmless value stands in for one that is missing or impossible, whose gradient would be NaN."""
    support = support_of(distribution)
    if any(jnp.ndim(bound) for bound in jax.tree.leaves(support)):
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, distribution.shape()))
    inside = support(x) & seen
    safe = jnp.where(inside[..., None] if distribution.event_shape else inside, x, support.feasible_like(x))
    log_prob = distribution.log_prob(safe.astype(int) if support.is_discrete else safe)
    return jnp.where(inside, jnp.maximum(log_prob, IMPOSSIBLE), seen * IMPOSSIBLE).astype(x.dtype)


def _elliptical(
    distribution: Any, x: Sample, seen: Seen, most_missing: int | None
) -> tuple[residuals.Dense, Any, Rows]:
    """The scale matrices, the sample's residuals and the sample, as `residuals` takes them."""
    if isinstance(distribution, dist.LowRankMultivariateNormal):
        factor = distribution.cov_factor
        dense = residuals.Dense.of(factor @ factor.mT + distribution.cov_diag[..., None] * jnp.eye(len(x)))
    else:
        white = lower_inverse(distribution.scale_tril.reshape(-1, len(x), len(x)))
        dense = residuals.Dense(white, white.mT @ white, -2 * jnp.log(jnp.diagonal(white, axis1=1, axis2=2)).sum(1))
    residual = jnp.broadcast_to(x - distribution.loc, distribution.shape()).reshape(1, -1, len(x))
    return dense, residual, Rows(x[None], None if most_missing is None else seen[None], None, most_missing or 0)
