"""Comparing posteriors: PSIS-LOO over trials where it can be trusted, and refits where it cannot."""

from collections.abc import Callable, Mapping

import numpy as np

from .._support.progress import Advance, progress_bar
from ..data.batch import Size
from ..data.trials import Trials
from ..errors import InputError, listed
from ..inference.bayes.diagnostics import psis_loo
from ..inference.bayes.engine import BayesianEngine
from ..inference.problem import Problem
from ..models.base import Model
from .folds import Folds
from .future import FutureBlocks
from .ranking import Entry, Protocol
from .scoring import make_splits
from .validation import cross_validated, held_out_entry, whole_capacity

_HIGHEST_K = 0.7


def compare_posteriors(
    models: Mapping[str, Model], trials: Trials, plan: Folds, engine: BayesianEngine, seed: int, progress: bool
) -> tuple[dict[str, Entry], Protocol]:
    """Each model's entry, all by one estimate: K-fold fits see less data, and would be unfairly behind PSIS-LOO."""
    for name, model in models.items():
        try:
            engine.check(model, model.n_values(Size.of(trials)) + len(trials))
        except InputError as error:
            raise InputError(f"Model {name!r}: {error}") from None
    n_folds = len(plan.folds)
    future = FutureBlocks(trials, n_folds) if plan.split == "blocks" else None
    splits = [] if future else make_splits(plan.units, plan.folds, trials)
    capacity = future.capacity if future else whole_capacity(trials, splits)
    with progress_bar(f"Fitting {len(models)} models", len(models), progress) as advance:
        fits = {name: engine.run(Problem.of(model, trials, capacity), seed, advance) for name, model in models.items()}

    def refitted(entry: Callable[[str, Advance], Entry]) -> dict[str, Entry]:
        with progress_bar(f"Refitting on {n_folds} folds", len(models) * n_folds, progress) as advance:
            return {name: entry(name, advance) for name in models}

    def ahead(name: str, advance: Advance) -> Entry:
        assert future is not None
        return held_out_entry(fits[name], trials, future.scores(models[name], engine, seed, advance), "future blocks")

    def by_folds(name: str, advance: Advance) -> Entry:
        return cross_validated(fits[name], trials, plan, splits, engine, seed, advance)

    if future:
        return refitted(ahead), Protocol(future.description, future.independent)
    if plan.split == "grouped":
        # Leaving out one trial would leave its group in, and reweighting cannot stand in for a whole group.
        return refitted(by_folds), Protocol(plan.description, plan.independent)
    entries = {}
    for name, fit in fits.items():
        pointwise, shapes = psis_loo(fit._pointwise)
        facts = fit.bic(trials), np.nan, np.nan, fit.converged, fit.warnings
        entries[name] = Entry(
            fit, pointwise, "PSIS-LOO", *facts, float(np.where(np.isnan(shapes), np.inf, shapes).max())
        )
    unreliable = [name for name, entry in entries.items() if entry.pareto_k > _HIGHEST_K]
    if not unreliable:
        return entries, Protocol(f"PSIS-LOO over {len(trials)} trials", plan.independent)
    entries = {name: entry._replace(pareto_k=entries[name].pareto_k) for name, entry in refitted(by_folds).items()}
    reason = f"because PSIS-LOO was unreliable for {listed(unreliable)} (Pareto k above {_HIGHEST_K})"
    return entries, Protocol(f"{plan.description}, {reason}", plan.independent)
