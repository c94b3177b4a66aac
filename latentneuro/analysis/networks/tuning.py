"""Kernel width and penalty of the ridge estimator, chosen by predicting samples that no window has seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._support.progress import progress_bar
from ..._support.summary import Summarised
from ...data.convert import as_trials
from ...errors import InputError, check_count
from ..arrays import reciprocal
from .ridge import Ridge
from .sliding import absent_channels

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class RidgeChoice(Summarised):
    """The best `width` and `penalty`, and a `table` of every pair's held-out `error`, best first.

    The error is the mean squared error over the variance of each channel: 1 is no better than a constant.
    """

    width: float
    penalty: float
    table: "pd.DataFrame"

    def _summary(self) -> tuple[str, dict[str, Any]]:
        return f"Best held-out prediction: width {self.width:g}, penalty {self.penalty:g}", {"": self.table.head(5)}


def choose_ridge(
    data: Any,
    window: float,
    *,
    widths: Sequence[float] | None = None,
    penalties: Sequence[float] = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0),
    lag: float | None = None,
    standardise: bool = True,
    n_windows: int = 500,
    progress: bool = True,
) -> RidgeChoice:
    """Score each setting by how well a window predicts the sample one lag after its end.

    Args:
        widths: By default an eighth, a quarter, a half, one and two times the window.
        n_windows: The most windows to score, spread evenly over the data.
    """
    import pandas as pd

    trials = as_trials(data)
    check_count("n_windows", n_windows)
    base = Ridge.from_seconds(trials.sfreq, window, lag, None, 1.0, standardise)
    widths = [window * 2.0**power for power in range(-3, 2)] if widths is None else widths
    if not len(widths) or not len(penalties):
        raise InputError("widths and penalties each need at least one value.")
    grid = [[Ridge.from_seconds(trials.sfreq, window, lag, w, p, standardise) for p in penalties] for w in widths]
    reach = base.span + base.lag
    absent = absent_channels(trials, reach)
    edges = np.concatenate([[0], np.cumsum(trials.lengths - reach + 1)])
    places = np.unique(np.linspace(0, edges[-1] - 1, n_windows).astype(int))
    errors, actual = [], []
    with progress_bar("Choosing width and penalty", len(places), progress) as advance:
        for trial, place in zip(np.searchsorted(edges, places, side="right") - 1, places, strict=True):
            signal = np.asarray(trials.arrays[trial][place - edges[trial] :][:reach], float)
            actual.append(signal[-1])
            past = signal[: base.span]
            errors.append([_forecasts(row[0], past, absent[trial], np.array(penalties)) - signal[-1] for row in grid])
            advance(1)
    error = _relative(np.array(errors), np.array(actual))
    table = pd.DataFrame(
        [(width, penalty, error[i, j]) for i, width in enumerate(widths) for j, penalty in enumerate(penalties)],
        columns=["width", "penalty", "error"],
    ).sort_values("error", kind="stable", ignore_index=True)
    return RidgeChoice(float(table.width[0]), float(table.penalty[0]), table)


def _forecasts(ridge: Ridge, signal: np.ndarray, absent: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """`(penalties, channels)`: what one window expects a lag after its last sample. One decomposition serves all."""
    sources, targets, usable = ridge.sides(signal, 1, absent)
    latest = ((np.where(absent, 0, signal[-1]) - sources.centre) * reciprocal(sources.scale))[0, 0]
    design = sources.values[0]
    variances, axes = np.linalg.eigh(design.T @ design)
    solved = (latest @ axes / (np.maximum(variances, 0) + penalties[:, None])) @ axes.T
    forecasts = solved @ design.T @ targets.values[0] * targets.scale[0] + targets.centre[0]
    return forecasts if usable[0] else np.full_like(forecasts, np.nan)


def _relative(errors: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Mean squared `(windows, widths, penalties, channels)` errors, on the samples that every setting predicts."""
    scored = np.ma.masked_array(actual, np.isnan(errors).any(axis=(1, 2)))
    variance = np.where(scored.ptp(axis=0).filled(0) > 0, scored.var(axis=0).filled(0), 0)
    weight = ~scored.mask * reciprocal(variance)
    if not weight.any():
        raise InputError("Too few complete samples follow a window to score it. Shorten the window or add data.")
    return np.einsum("wijc,wc->ij", np.nan_to_num(errors) ** 2, weight) / np.count_nonzero(weight)
