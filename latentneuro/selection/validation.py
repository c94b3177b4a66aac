"""From refits on parts of the data to one model's entry in a comparison."""

import re

import numpy as np

from .._support.progress import Advance
from ..data.batch import Capacity
from ..data.trials import Trials
from ..inference.fitting import Engine
from ..inference.result import Fit
from .folds import Folds
from .ranking import Entry
from .scoring import Scores, Split, fit_and_score


def whole_capacity(trials: Trials, splits: list[Split]) -> Capacity:
    """The folds' shape if all the data fit in it, so that one compiled program serves."""
    shared = splits[0].train_capacity
    return shared if shared.holds(trials) else Capacity.of(trials)


def cross_validated(
    fit: Fit, trials: Trials, plan: Folds, splits: list[Split], engine: Engine, seed: int, advance: Advance
) -> Entry:
    """The entry of a fit to all the data, from fitting its model again on each fold."""
    scores = [fit_and_score(fit.model, split, engine, seed, advance)[1] for split in splits]
    entry = held_out_entry(fit, trials, scores, f"{len(splits)}-fold")
    return entry._replace(pointwise=entry.pointwise[np.argsort(np.concatenate([fold.test for fold in plan.folds]))])


def held_out_entry(fit: Fit, trials: Trials, scores: list[Scores], estimate: str) -> Entry:
    agreements = [fold.nmi for fold in scores if np.isfinite(fold.nmi)]
    return Entry(
        fit=fit,
        pointwise=np.concatenate([fold.log_likelihood for fold in scores]),
        estimate=estimate,
        bic=np.nan if fit.model.likelihood == "none" else fit.bic(trials),
        left_out_error=sum(fold.squared_error.sum() for fold in scores) / sum(fold.n_values.sum() for fold in scores),
        nmi=float(np.mean(agreements)) if agreements else np.nan,
        converged=fit.converged and all(fold.converged for fold in scores),
        warnings=_one_of_each(fit.warnings, [note for fold in scores for note in fold.warnings]),
    )


def _one_of_each(own: list[str], of_folds: list[str]) -> list[str]:
    """The fit's warnings, and those of the folds that say something new. A fold's state numbers would mean nothing."""

    def kind(note: str) -> str:
        return note if note.startswith("Channel ") else re.sub(r"\d[\d.,]*|'\w+'", "", note)

    notes = {kind(note): note for note in own}
    for note in of_folds:
        if not note.startswith("State "):
            notes.setdefault(kind(note), note if note.startswith("Channel ") else f"In a fold: {note}")
    return [*own, *(note for note in notes.values() if note not in own)]
