"""Small operations on arrays that several analyses share."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def tidy(axes: dict[str, Any], columns: dict[str, np.ndarray]) -> "pd.DataFrame":
    """One row for each cell of arrays that share these axes."""
    import pandas as pd

    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()


def mean_of_seen(values: np.ndarray, axis: int) -> np.ndarray:
    """`np.nanmean` without its warning where nothing is seen."""
    return np.ma.masked_invalid(values).mean(axis=axis).filled(np.nan)


def reciprocal(values: np.ndarray) -> np.ndarray:
    """1 / values, and zero where the value is not positive."""
    return 1 / np.where(values > 0, values, np.inf)
