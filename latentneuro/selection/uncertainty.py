"""How far a sum of held-out scores could be from what other data would give."""

from typing import Any, NamedTuple

import numpy as np
import scipy

_LEVEL = scipy.special.ndtr(2.0)  # two standard errors, when there are many units
_FEWEST_BATCHES = 10
# Serial correlations, in their own standard errors.
_SUSPECT = 1.0
_CERTAIN = 2.3


class Error(NamedTuple):
    """A standard error, and its degrees of freedom."""

    se: float
    df: float


class Evidence(NamedTuple):
    """Which scores are separate pieces of evidence."""

    pieces: np.ndarray  # for each unit, its group or itself
    in_order: bool  # whether the pieces follow each other in time, so that neighbours may be alike

    def error(self, values: np.ndarray) -> Error:
        """That of the sum of one value for each unit."""
        totals = np.bincount(self.pieces, values - values.mean())[np.unique(self.pieces)]
        if len(totals) < 2:
            return Error(np.nan, np.nan)
        plain = Error(float(np.sqrt(len(totals) * totals.var(ddof=1))), len(totals) - 1)
        return _allowing_for_neighbours(totals, plain) if self.in_order and plain.se > 0 else plain


def margin(se: Any, df: Any) -> Any:
    """How far chance can move a sum, at 95%: two standard errors, or more if few units stand behind them."""
    return se * scipy.special.stdtrit(df, _LEVEL)


def is_clear(lead: Any, se: Any, df: Any) -> Any:
    """Whether a lead is more than chance would give."""
    return lead > margin(se, df)


def _allowing_for_neighbours(totals: np.ndarray, plain: Error) -> Error:
    """The largest error that a first-order autoregression implies, for the totals or for sums of neighbouring ones.

    A slow drift under much noise shows only in the sums. An error is raised only on evidence of a correlation, and a
    few batches can look alike by chance, so without strong evidence they count as at least four. Even a random walk
    counts as two and a half, which simulations show to be cautious enough.
    """
    found, count, certain = plain, len(totals), False
    while count == len(totals) or count >= _FEWEST_BATCHES:
        sums = np.add.reduceat(totals, np.arange(count) * len(totals) // count)
        correlation = sums[1:] @ sums[:-1] / max(sums @ sums, 1e-300)
        evidence = (correlation + 1 / count) * np.sqrt(count)
        certain |= evidence > _CERTAIN
        if evidence > _SUSPECT:
            unbiased = min(correlation + (1 + 4 * correlation) / count, 0.99)
            effective = np.clip(count * (1 - unbiased) / (1 + unbiased), 2.5 if certain else 4, count)
            error = Error(float(np.sqrt(count * (sums @ sums) / (effective - 1))), float(effective - 1))
            found = max(found, error)
        count //= 2
    return found
