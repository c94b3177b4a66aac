"""Pseudo-samples that keep the variance of a mostly silent channel from collapsing within a cluster.

A unit that never fires in some trials has no variance there. A Gaussian cluster then gains more by collecting those
trials than by fitting everything else, and the clusters come to follow a few sparse units.
"""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...data.chunks import pieces
from ...data.trials import Trials
from ..parameters import Covariance, Parameter, Params, Prior, Variance

PerChannel = Float[Array, " channel"]


def pseudo_samples(trials: Trials) -> np.ndarray:
    """One for each sample that repeats its channel's lowest value. A continuous signal has none."""
    lowest = np.full(trials.n_channels, np.inf)
    counts = np.zeros(trials.n_channels)
    for array in trials.arrays:
        for _, piece in pieces(array):
            lower = np.fmin(lowest, np.fmin.reduce(piece))
            counts = np.where(lower < lowest, 0, counts) + (piece == lower).sum(0)
            lowest = lower
    return np.maximum(counts - 1, 0)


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
