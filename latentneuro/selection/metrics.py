"""Measures of agreement, and the weights of models, that comparisons report."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..errors import InputError, check_choice


def nmi(labels: ArrayLike, found: ArrayLike, *, normalise: str = "labels") -> float:
    """Normalised mutual information between known labels and found states or clusters.

    Args:
        normalise: "labels" gives I / H(labels), as Omigbodun does: the share of the labels that is explained, NaN if
            there is one label. "mean" gives 2 I / (H(labels) + H(found)), as Newman and scikit-learn do.
    """
    check_choice("normalise", normalise, ("labels", "mean"))
    known, found = (np.unique(np.ravel(values), return_inverse=True)[1] for values in (labels, found))
    if len(known) != len(found):
        raise InputError(f"There are {len(known)} labels but {len(found)} found values. They must pair up.")
    counts = np.zeros((known.max(initial=0) + 1, found.max(initial=0) + 1))
    np.add.at(counts, (known, found), 1)
    return float(nmi_of_counts(counts, normalise))


def nmi_of_counts(counts: np.ndarray, normalise: str = "labels") -> np.ndarray:
    """`nmi` for each table of `(..., label, state)` counts."""
    joint = counts / counts.sum((-2, -1), keepdims=True)
    labels, states = (scipy.special.entr(joint.sum(axis)).sum(-1) for axis in (-1, -2))
    shared = np.maximum(labels + states - scipy.special.entr(joint).sum((-2, -1)), 0)
    most = labels if normalise == "labels" else (labels + states) / 2
    # With one label and one state, scikit-learn calls the match perfect.
    undefined = np.nan if normalise == "labels" else 1.0
    return np.where(most > 1e-12, np.minimum(shared / np.maximum(most, 1e-12), 1), undefined)


def stacking_weights(log_densities: np.ndarray) -> np.ndarray:
    """The mixture of models that best predicts held-out units (Yao et al. 2018), from `(units, models)` scores."""
    densities = np.exp(log_densities - log_densities.max(1, keepdims=True))
    weights = np.full(densities.shape[1], 1 / densities.shape[1])
    # The problem is concave, and this is EM for mixture weights, so it climbs to the optimum from anywhere.
    for _ in range(10_000):
        pull = (densities / (densities @ weights)[:, None]).mean(0)
        weights = weights * pull
        if pull.max() < 1 + 1e-9:
            break
    return weights.round(7) / weights.round(7).sum()
