"""Fitting on one fold and scoring on what it held out."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support.progress import Advance
from ..data.batch import Capacity
from ..data.scaling import Measured, measure
from ..data.trials import Trials
from ..errors import InputError, listed
from ..inference.fitting import Engine
from ..inference.problem import Problem
from ..inference.result import Fit
from ..models.base import Model, Unsupported
from .folds import Fold
from .metrics import nmi

# Below this many values, compiling a second shape takes longer than computing on padding.
_SMALL = 10**6


@dataclass(frozen=True)
class Split:
    """One fold's data, with what is measured on its training part. All models share it."""

    train: Trials
    test: Trials
    measured: Measured
    train_capacity: Capacity
    test_capacity: Capacity


class Scores(NamedTuple):
    """How one fit did on its held-out units."""

    log_likelihood: np.ndarray  # for each unit; NaN for a model that has none
    squared_error: np.ndarray  # for each unit, summed over its left-out values
    n_values: np.ndarray  # for each unit
    found: list[np.ndarray] | None  # for each unit, its cluster, or else its path of states
    nmi: float
    converged: bool
    warnings: list[str]


def make_splits(units: Trials, folds: list[Fold], whole: Trials | None = None) -> list[Split]:
    """The data of every fold, in shapes that share one compiled program, with `whole` too if that is cheap."""
    parts = []
    for number, fold in enumerate(folds):
        train, test = units[fold.train], units[fold.test]
        try:
            measured = measure(train)
        except InputError as error:
            raise InputError(f"In the training data of fold {number}: {error}") from None
        if measured.constant.any() and not measured.constant.all():
            # The score of such a channel is set by the prior alone, and would drown every real difference.
            test = test.replace(data=[np.where(measured.constant, np.nan, array) for array in test.arrays])
            names = listed(np.array(units.channels, dtype=object)[measured.constant])
            measured.warnings.append(f"Channel {names} is not scored in folds in whose training data it is constant.")
        parts.append((train, test, measured))
    trains, tests, _ = zip(*parts, strict=True)
    capacities = Capacity.of(*trains), Capacity.of(*tests)
    small = whole is not None and whole.lengths.sum() * whole.n_channels < _SMALL
    if whole is not None and small and whole.lengths.max() == units.lengths.max():
        capacities = Capacity.of(whole, *trains), Capacity.of(whole, *tests)
    return [Split(*part, *capacities) for part in parts]


def fit_and_score(model: Model, split: Split, engine: Engine, seed: int, advance: Advance) -> tuple[Fit, Scores]:
    fit = engine.run(Problem.of(model, split.train, split.train_capacity, split.measured), seed, advance)
    return fit, score(fit, split.test, split.test_capacity)


def score(
    fit: Fit, test: Trials, capacity: Capacity | None = None, *, left_out: bool = True, labels: bool = True
) -> Scores:
    """Held-out log-likelihood and, unless switched off, left-out-channel error and agreement with the labels."""
    test = fit._checked(test)
    unmeasured = np.full(len(test), np.nan)
    log_likelihood = unmeasured if fit.model.likelihood == "none" else fit._log_likelihood(test, capacity)
    found, agreement = None, np.nan
    known = test.labels if labels else None
    if known is not None and len(np.unique(known)) > 1 and (found := _found(fit, test, capacity)):
        agreement = nmi(np.repeat(known, list(map(len, found))), np.concatenate(found))
    return Scores(
        log_likelihood=log_likelihood,
        squared_error=_squared_errors(fit, test, capacity) if left_out else unmeasured,
        n_values=np.array([np.count_nonzero(~np.isnan(x)) for x in test.arrays]),
        found=found,
        nmi=agreement,
        converged=fit.converged,
        warnings=fit.warnings,
    )


def _squared_errors(fit: Fit, test: Trials, capacity: Capacity | None) -> np.ndarray:
    predictions = fit._per_sample("predict_left_out", test, capacity=capacity, options=(False,))
    restore = fit._setup.scaling.restore
    errors = (np.where(np.isnan(x), 0, restore(guess) - x) for guess, x in zip(predictions, test.arrays, strict=True))
    return np.array([(error**2).sum() for error in errors])


def _found(fit: Fit, test: Trials, capacity: Capacity | None) -> list[np.ndarray] | None:
    with suppress(Unsupported):
        return list(fit._per_trial("cluster_probabilities", test, capacity).argmax(1, keepdims=True))
    with suppress(Unsupported):
        return fit._per_sample("states", test, capacity=capacity, average=False)
    return None
