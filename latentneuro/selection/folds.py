"""Dividing a data set into training and held-out parts."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.trials import Trials
from ..errors import InputError, check_choice, check_count, listed, warn

SPLITS = ("auto", "stratified", "grouped", "blocks")
_BLOCKS_IN_A_FOLD = 5  # enough units for a standard error, while each stays long
_SHORTEST_BLOCK = 10


class Fold(NamedTuple):
    """Indices into the units."""

    train: np.ndarray
    test: np.ndarray


@dataclass(frozen=True)
class Folds:
    """A cross-validation plan.

    Attributes:
        units: What is held out and scored: the trials, or blocks cut from them.
        independent: For each unit, which independent piece of evidence it belongs to: its group, or itself.
    """

    units: Trials
    folds: list[Fold]
    split: str
    independent: np.ndarray

    @property
    def description(self) -> str:
        count = len(np.unique(self.independent))
        over = {"grouped": "groups", "blocks": "contiguous blocks"}.get(self.split, "trials")
        return f"{len(self.folds)}-fold cross-validation over {count} {over}"


def make_folds(trials: Trials, n_folds: int, split: str = "auto", seed: int = 0) -> Folds:
    """Plan a cross-validation.

    Args:
        split: "stratified" holds out trials, balancing labels; "grouped" holds out whole groups; "blocks" holds out
            contiguous stretches of each trial. "auto" takes blocks if there are too few trials, and groups if there
            are enough of those.
    """
    from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

    check_count("folds", n_folds, 2)
    check_choice("split", split, SPLITS)
    n_groups = 0 if trials.groups is None else len(np.unique(trials.groups))
    if split == "auto":
        split = "blocks" if len(trials) < n_folds else "grouped" if n_groups >= n_folds else "stratified"
    if split == "blocks":
        return _block_folds(trials, n_folds)
    available, kind = (n_groups, "groups") if split == "grouped" else (len(trials), "trials")
    if available < n_folds:
        raise InputError(
            f'{n_folds} folds need as many {kind}, but there are {available}. Use fewer, or split="blocks".'
        )
    if split == "grouped" and (unknown := _missing(trials.groups)):
        raise InputError(f"Trial {listed(unknown)} has no group. Give it one, or leave it out with trials[mask].")
    if unknown := _missing(trials.labels):
        warn(
            f"Trial {listed(unknown)} has no label. For the folds and for nmi, such trials count as one more label; "
            "leave them out with trials[mask] if that is not meant."
        )
    indices = independent = np.arange(len(trials))
    classes = None if trials.labels is None else np.unique(trials.labels, return_inverse=True)[1]
    if trials.groups is not None and split == "grouped":
        independent = np.unique(trials.groups, return_inverse=True)[1]
        splits = list(GroupKFold(n_folds).split(indices, groups=independent))
    elif classes is None or np.bincount(classes).max() < n_folds:
        splits = list(KFold(n_folds, shuffle=True, random_state=seed % 2**32).split(indices))
    else:
        with warnings.catch_warnings():
            # A rare label is then in some folds only, which is the best that can be done.
            warnings.filterwarnings("ignore", "The least populated class|The number of unique classes")
            splits = list(StratifiedKFold(n_folds, shuffle=True, random_state=seed % 2**32).split(indices, classes))
    return Folds(trials, [Fold(*indices) for indices in splits], split, independent)


def thinned(plan: Folds, fraction: float, seed: int) -> list[Fold]:
    """The folds with a random share of their training units, balanced by label. Smaller shares lie in larger ones."""
    if fraction == 1:
        return plan.folds
    labels = np.zeros(len(plan.units)) if plan.units.labels is None else plan.units.labels
    classes, folds = np.unique(labels, return_inverse=True)[1], []
    for number, (train, test) in enumerate(plan.folds):
        shuffled = np.random.default_rng([seed, number]).permutation(train)
        own = classes[shuffled]
        # Spreading each label evenly along the order gives every prefix the labels' proportions.
        order = np.argsort((_rank_within(own) + 0.5) / np.bincount(own)[own], kind="stable")
        folds.append(Fold(np.sort(shuffled[order[: max(1, round(fraction * len(train)))]]), test))
    return folds


def balanced_sets(classes: np.ndarray) -> np.ndarray:
    """Deal trials into as many sets as can each hold every class, in like proportions. Returns each trial's set."""
    return _rank_within(classes) % np.unique(classes, return_counts=True)[1].min()


def cut(trials: Trials, count: int) -> Trials:
    """Each trial as `count` consecutive blocks of nearly equal length."""
    return trials[np.repeat(np.arange(len(trials)), count)].replace(
        data=[block for array in trials.arrays for block in np.array_split(array, count)],
        inputs=trials.inputs and [block for array in trials.inputs for block in np.array_split(array, count)],
        onsets=None,
        events=None,
    )


def _block_folds(trials: Trials, n_folds: int) -> Folds:
    shortest = int(trials.lengths.min())
    if shortest < 2 * n_folds:
        raise InputError(
            f"Trial {trials.lengths.argmin()} has {shortest} samples, too few to cut into {n_folds} folds of blocks. "
            "Give more data or use fewer folds."
        )
    each = int(np.clip(shortest // (n_folds * _SHORTEST_BLOCK), 1, _BLOCKS_IN_A_FOLD))
    units = cut(trials, n_folds * each)
    indices = np.arange(len(units))
    fold = indices // each % n_folds
    return Folds(units, [Fold(indices[fold != k], indices[fold == k]) for k in range(n_folds)], "blocks", indices)


def _rank_within(classes: np.ndarray) -> np.ndarray:
    """How many earlier items are of the same class."""
    order, rank = np.argsort(classes, kind="stable"), np.empty(len(classes), int)
    rank[order] = np.arange(len(classes)) - np.searchsorted(classes[order], classes[order])
    return rank


def _missing(values: np.ndarray | None) -> list[int]:
    """Trials stores a None or NaN among text as its spelling."""
    return [] if values is None else np.flatnonzero(np.isin(values.astype(str), ["nan", "None", "<NA>", ""])).tolist()
