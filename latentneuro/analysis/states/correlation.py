"""The correlation of two numbers that each trial has, with an error that respects groups and drift."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...selection.dependence import serial_inflation

if TYPE_CHECKING:
    import pandas as pd

_FEWEST = 4


class Correlation(NamedTuple):
    """Fisher's transform of a correlation, and its standard error."""

    z: float = np.nan
    error: float = np.nan
    freedom: float = np.inf
    n_groups: int = 0  # that it rests on


def correlation(pairs: "pd.DataFrame", groups: np.ndarray | None, method: str) -> Correlation:
    """Of two columns. With groups, the mean of their own correlations, or if they have none, that of their means."""
    if groups is None:
        return _pooled(pairs, method, in_order=True)
    by_group = pairs.groupby(groups[pairs.index])
    own = np.array([_pooled(part, method).z for _, part in by_group])
    own = own[~np.isnan(own)]
    if len(own) < 2:
        return _pooled(by_group.mean(), method)._replace(n_groups=by_group.ngroups)
    return Correlation(own.mean(), max(own.std(ddof=1), 1e-12) / np.sqrt(len(own)), len(own) - 1, len(own))


def _pooled(pairs: "pd.DataFrame", method: str, *, in_order: bool = False) -> Correlation:
    if len(pairs) < _FEWEST or not (pairs.round(12).nunique() > 1).all():
        return Correlation()
    z = np.arctanh(np.clip(pairs.corr(method).iloc[0, 1], -1 + 1e-15, 1 - 1e-15))
    series = (pairs.rank() if method == "spearman" else pairs).to_numpy(float).T
    count = len(pairs) / (serial_inflation(*series) if in_order else 1)
    # Ranks vary 6% more under the transform.
    return Correlation(z, np.sqrt((1.06 if method == "spearman" else 1) / max(count - 3, 1)))
