"""Finding states that a fit has spent on a few gross outliers."""

from dataclasses import replace

import numpy as np

from ..errors import Notice, listed
from .problem import Problem
from .result import Fit

_SHARE = 1 / 3  # of a state's samples; its others are mostly those beside the outliers, which are not quite gross


def with_outlier_states(fit: Fit, problem: Problem) -> Fit:
    """The fit, with a warning about any such state."""
    model, data = problem.model, problem.given
    if model.counts or not model.has("states") or not data.artefacts.n_samples:
        return fit
    paths = fit._per_sample("states", data.trials, average=False)
    totals = np.bincount(np.concatenate(paths))
    taken = np.bincount([paths[trial][sample] for trial, sample in data.artefacts.places], minlength=len(totals))
    if not len(states := np.flatnonzero(taken > _SHARE * totals)):
        return fit
    text = (
        f"State {listed(states)} lives on gross outliers: they are {taken[states].sum():,} of its "
        f"{totals[states].sum():,} samples. It describes those, and not the rest of the data."
    )
    return replace(fit, warnings=[*fit.warnings, Notice(text, "outliers")])
