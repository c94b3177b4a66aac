"""Pseudo-samples that keep the variance of a mostly silent channel from collapsing within a cluster.

A unit that never fires in some trials has no variance there. A Gaussian cluster then gains more by collecting those
trials than by fitting everything else, and the clusters come to follow a few sparse units. The pseudo-samples have the
channel's overall variance or, for one state, what one factor analysis leaves of it, so that one cluster pays nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...data.chunks import pieces
from ...data.dataset import Dataset
from ...data.trials import Trials
from ..parameters import Covariance, Parameter, Params, Prior, Variance
from ..starts.factors import factor_analysis


class Guard(NamedTuple):
    """For each channel, the number of pseudo-samples and their variance."""

    samples: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, data: Dataset, weight: float, n_factors: int) -> "Guard":
        samples = weight * pseudo_samples(data.trials)
        if not (n_factors and samples.any()):
            return cls(samples, np.ones_like(samples))
        return cls(samples, factor_analysis(data.excerpt(np.random.default_rng(0)), n_factors)[0]["noise"])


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


def log_density(params: Params, names: list[str], guard: Guard) -> Array:
    """Of the pseudo-samples, relative to the best that they can score."""
    ratios = [params[name] / guard.variance for name in names]
    return jnp.asarray(sum(-0.5 * (guard.samples * (jnp.log(ratio) + 1 / ratio - 1)).sum() for ratio in ratios))


def added_to(prior: Prior, guard: Guard) -> Prior:
    """The prior, with one variance and strength for each channel, under which an M-step heeds the pseudo-samples."""
    total = prior.variance_samples + guard.samples
    variance = (prior.variance_samples * prior.variance + guard.samples * guard.variance) / total
    return eqx.tree_at(lambda each: (each.variance, each.variance_samples), prior, (variance, total))
