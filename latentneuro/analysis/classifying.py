"""Cross-validated linear classification of trials, as channel selection and the mu-band controller use it."""

from typing import Any

import numpy as np

from ..data.trials import Trials
from ..errors import InputError, check_count, listed
from ..selection.folds import Fold, make_folds


def conditions_of(trials: Trials, fewest: int) -> list[Any]:
    """The distinct labels, of which there must be two or more with `fewest` trials each."""
    names, counts = np.unique([] if trials.labels is None else trials.labels, return_counts=True)
    if len(names) < 2:
        raise InputError("The trials need labels with at least 2 conditions. Pass labels= when reading or making them.")
    if counts.min() < fewest:
        raise InputError(f"Each condition needs {fewest} trials, but {listed(names[counts < fewest])} has fewer.")
    return names.tolist()


def labelled_folds(trials: Trials, folds: int, seed: int) -> list[Fold]:
    """Whole groups if there are several, and otherwise stratified trials. Fewer folds if the data allow no more."""
    check_count("folds", folds, 2)
    labels, n_groups = np.asarray(trials.labels), 1 if trials.groups is None else len(np.unique(trials.groups))
    names, counts = np.unique(labels, return_counts=True)
    split, most = ("grouped", n_groups) if n_groups > 1 else ("stratified", int(counts.min()))
    splits = make_folds(trials, min(folds, most), split, seed).folds
    for train, _ in splits:
        if len(unseen := np.setdiff1d(names, labels[train])):
            raise InputError(
                f"Holding out a group leaves no trial of {listed(unseen)} to train on. Add data, or drop the groups "
                "with trials.replace(groups=None) if the trials are independent."
            )
    return splits


def discriminant(features: np.ndarray, labels: np.ndarray) -> Any:
    """scikit-learn's LDA, fitted with equal priors, and with shrinkage so that channels may outnumber trials."""
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    count = len(np.unique(labels))
    return LinearDiscriminantAnalysis("lsqr", "auto", np.full(count, 1 / count)).fit(features, labels)


def balanced_accuracy(labels: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The mean over conditions of the share of trials predicted rightly, for `(..., trials)` predictions."""
    return np.mean([(predicted[..., labels == name] == name).mean(axis=-1) for name in np.unique(labels)], axis=0)
