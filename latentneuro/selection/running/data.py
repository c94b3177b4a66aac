"""The data of a sweep: for each subject, bin width and training fraction, its folds."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...data.batch import Capacity, Size
from ...data.chunks import pieces
from ...data.convert import as_trials
from ...data.trials import Trials
from ...errors import InputError, check_choice, listed
from ..folds import Folds, Split, make_folds, thinned
from ..grids import EACH, View

Binning = str | Callable[[Trials, float], Trials]
_log = logging.getLogger("latentneuro")
# Computing on this many more values, through the folds and restarts of one model, takes about as long as compiling.
_CHEAP_PADDING = 100_000


class Source:
    """The user's data: one data set, in which subjects are groups, or a data set for each subject."""

    def __init__(self, data: Any, binning: Binning) -> None:
        if not callable(binning):
            check_choice("binning", binning, ("auto", "mean", "rms", "sum"))
        if isinstance(data, Mapping) and not data:
            raise InputError("The dictionary of subjects is empty.")
        given = data if isinstance(data, Mapping) else {None: data}
        self._given = {subject: as_trials(trials) for subject, trials in given.items()}
        self._binned = cache(lambda key, width: rebin(self._given[key], width, binning))
        groups = self._given[None].groups if None in self._given else list(self._given)
        self._subjects = {str(name): name for name in ([] if groups is None else map(_plain, groups))}

    def resolve(self, view: View) -> list[View]:
        """The view for each subject that it names."""
        if view.subject is None and None in self._given:
            return [view]
        if str(view.subject) in self._subjects:
            return [view._replace(subject=self._subjects[str(view.subject)])]
        if view.subject in (None, EACH):
            return [view._replace(subject=name) for name in list(self._subjects.values()) or [None]]
        known = f"The subjects are {listed(self._subjects)}." if self._subjects else "The data have no groups."
        raise InputError(f"There is no subject {view.subject!r}. {known}")

    def trials(self, view: View) -> Trials:
        key = None if None in self._given else view.subject
        trials = self._given[key] if view.bin_width is None else self._binned(key, view.bin_width)
        if view.subject is None or key is not None or trials.groups is None:
            return trials
        return _without_absent_channels(trials[trials.groups == view.subject])


def rebin(trials: Trials, width: float, binning: Binning = "auto") -> Trials:
    """Wider bins. "auto" adds counts, takes the RMS of what `band_rms` made, and otherwise the mean."""
    from ...features import band_rms, bin_mean, bin_spikes
    from ...features.bins import holds_counts

    if callable(binning):
        return as_trials(binning(trials, width))
    if binning == "auto":
        rms = bool(trials.recipe) and trials.recipe[-1].get("step") == "band_rms"
        binning = "rms" if rms else "sum" if holds_counts(trials) else "mean"
        _log.info("Taking the %s in bins of %g s.", binning, width)
    steps: dict[str, Callable[[Trials, float], Trials]] = {"mean": bin_mean, "rms": band_rms, "sum": bin_spikes}
    return steps[binning](trials, width)


def make_plans(
    datasets: Mapping[View, Trials], views: Iterable[View], n_folds: int, split: str, seed: int, first: bool
) -> tuple[dict[View, Folds], dict[View, str]]:
    """The views that can be cross-validated, and the reason for each that cannot. `first` is `as_first_released`."""
    plans, refused = {}, {}
    for view in views:
        try:
            plan = make_folds(datasets[view.whole], n_folds, split, seed, as_first_released=first)
            plans[view] = thinned(plan, view.train_fraction, seed).prepared()
        except InputError as error:
            refused[view] = str(error)
    if not plans:
        raise InputError(next(iter(refused.values())))
    for side in ("train", "test"):
        _share_capacities(plans, side)
    return plans, refused


def _share_capacities(plans: dict[View, Folds], side: str) -> None:
    """Pad views of nearly one size to a common shape, so that they share their compiled programs."""
    field = f"{side}_capacity"
    own: dict[View, Capacity] = {view: getattr(plan.splits[0], field) for view, plan in plans.items()}

    def data(split: Split) -> Trials:
        return split.train.trials if side == "train" else split.test

    def rows(*views: View) -> int:
        return max(own[view].n_times for view in views) * max(own[view].n_lanes for view in views)

    def can_share(*views: View) -> bool:
        kinds = {(Size.of(plans[view].whole), own[view].gaps) for view in views}
        least = min(map(rows, views))
        cheap = max(_CHEAP_PADDING / plans[views[0]].whole.n_channels, 0.05 * least)
        return len(kinds) == 1 and rows(*views) - least <= cheap

    families: list[list[View]] = []
    for view in sorted(plans, key=lambda view: (-rows(view), str(view))):
        if family := next((family for family in families if can_share(view, *family)), None):
            family.append(view)
        else:
            families.append([view])
    for family in (family for family in families if len(family) > 1):
        shared: Any = {field: Capacity.of(*(data(each) for view in family for each in plans[view].splits))}
        for view in family:
            plans[view] = replace(plans[view], splits=[replace(each, **shared) for each in plans[view].splits])


def _without_absent_channels(trials: Trials) -> Trials:
    """Subjects joined in one data set have NaN for the channels of the others."""
    seen = np.zeros(trials.n_channels, bool)
    for array in trials.arrays:
        for _, piece in pieces(array):
            seen |= ~np.isnan(piece).all(0)
            if seen.all():
                return trials
    if not seen.any():
        return trials
    names = [name for name, kept in zip(trials.channels, seen, strict=True) if kept]
    return trials.replace(data=[array[:, seen] for array in trials.arrays], channels=names)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
