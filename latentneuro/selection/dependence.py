"""What tests share to count evidence honestly: the groups, and the likeness of neighbouring trials."""

import numpy as np

from ..data.trials import Trials
from ..errors import Notice, warn

ENOUGH_GROUPS = 6  # with fewer, even a unanimous sign has a two-sided p above 0.05
_NOTICEABLE = 1.3  # standard errors of a correlation between neighbours


def group_codes(trials: Trials | None) -> np.ndarray | None:
    """Each trial's group as a number from 0, or None unless there are several groups."""
    if trials is None or trials.groups is None:
        return None
    codes = np.unique(trials.groups, return_inverse=True)[1]
    return codes if codes.max() else None


def few_groups(count: int, consequence: str = "only a very large effect can be told from chance") -> list[Notice]:
    """The warning that this many groups are too few, if they are."""
    text = f"The trials of a group are not independent, and with {count} groups {consequence}."
    advice = " Add groups, or analyse each on its own for an answer about that group alone."
    return [Notice(text + advice, "few_groups")] if count < ENOUGH_GROUPS else []


def issued(notes: list[Notice]) -> list[Notice]:
    """The different warnings, once each has been issued."""
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warn(note)
    return notes


def means_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean of the seen `(trials, ...)` values for each code from 0 up. NaN where there are none."""
    members = 1.0 * (codes == np.arange(codes.max() + 1)[:, None])
    count = np.tensordot(members, 1.0 * ~np.isnan(values), 1)
    return np.tensordot(members, np.nan_to_num(values), 1) / np.where(count > 0, count, np.nan)


def serial_inflation(values: np.ndarray, regressors: np.ndarray | None = None) -> float:
    """How many neighbouring trials are worth one independent trial, for `(trials, ...)` values in their order.

    It is 1 unless neighbours are more alike than chance makes them. All the columns share one estimate.

    Args:
        regressors: What the values are to be correlated with (Bartlett's formula). By default their mean is tested.
    """
    own = _correlations(values)
    return float(1 + 2 * own @ (np.ones_like(own) if regressors is None else _correlations(regressors)))


def _correlations(values: np.ndarray) -> np.ndarray:
    """At lags from 1: zeros, or a geometric decay that is fitted to the first few and allows for white noise."""
    count = len(values)
    columns = np.ma.masked_invalid(np.reshape(values, (count, -1)).astype(float))
    centred = (columns - columns.mean(0)).filled(0)[:, columns.ptp(0).filled(0) > 0]
    if count < 4 or not centred.size:
        return np.zeros(count - 1)
    power = np.abs(np.fft.rfft(centred / np.linalg.norm(centred, axis=0), 2 * count, axis=0)) ** 2
    found = np.fft.irfft(power.mean(1))[1:count]
    if found[0] + 1 / count < _NOTICEABLE / np.sqrt(count):
        return np.zeros(count - 1)
    lags = np.arange(1, count)
    fitted = np.zeros(count - 1)
    for _ in range(3):
        # Taking out the mean, and any trend with it, lowers every correlation, and more so the larger they are.
        lost = min(2 * (1 + 2 * fitted.sum()) / count, 0.5)
        early = found[:4] * (1 - lost) + lost
        decay = np.clip(early[1:].sum() / max(early[:-1].sum(), 1e-9), early[0], 1)
        fitted = early[0] * decay ** (lags - 1) * (1 - lags / count)
    return fitted
