"""Pseudo-samples that keep the variance of a mostly silent channel from collapsing within a cluster.

A unit that never fires in some trials has no variance there. A Gaussian cluster then gains more by collecting those
trials than by fitting everything else, and the clusters come to follow a few sparse units.
"""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...data.batch import Batch
from ..parameters import Covariance, Parameter, Params, Prior, Variance

PerChannel = Float[Array, " channel"]


def pseudo_samples(batch: Batch) -> PerChannel:
    """One for each sample that repeats its channel's lowest value. A continuous signal has none."""
    weights = batch.sample_weights[..., None] * (True if batch.seen is None else batch.seen)
    lowest = jnp.where(weights > 0, batch.x, jnp.inf).min((0, 1))
    return jnp.maximum(jnp.where(batch.x == lowest, weights, 0).sum((0, 1)) - 1, 0)


def guarded(declared: Mapping[str, Parameter]) -> list[str]:
    """The variances of single channels. A full covariance has no prior that treats channels differently."""
    if any(isinstance(kind, Covariance) for kind in declared.values()):
        return []
    return [name for name, kind in declared.items() if isinstance(kind, Variance)]


def log_density(params: Params, names: list[str], samples: PerChannel) -> Array:
    """Of pseudo-samples with the channel's overall variance, which is 1, relative to the best that they can score."""
    return jnp.asarray(sum(-0.5 * (samples * (jnp.log(params[name]) + 1 / params[name] - 1)).sum() for name in names))


def added_to(prior: Prior, samples: PerChannel) -> Prior:
    """The prior, with one variance and strength for each channel, under which an M-step heeds the pseudo-samples."""
    total = prior.variance_samples + samples
    variance = (prior.variance_samples * prior.variance + samples) / total
    return eqx.tree_at(lambda each: (each.variance, each.variance_samples), prior, (variance, total))
