"""A few rows from all over a data set, for checks that need not read the whole of it."""

from collections.abc import Sequence

import numpy as np

from .chunks import release

_ROWS_AT_ONCE = 64  # the pages around each row of a mapped file count as memory until they are released
_GOLDEN = (5**0.5 - 1) / 2


def spaced_rows(arrays: Sequence[np.ndarray], most: int) -> np.ndarray:
    """All the rows as float64, or `most` that are spread evenly, but at no period that trials or a rhythm share."""
    ends = np.cumsum([len(array) for array in arrays])
    if ends[-1] <= most:
        return np.concatenate(arrays, dtype=np.float64)
    chosen = np.unique(((np.arange(most) + np.arange(most) * _GOLDEN % 1) * ends[-1] / most).astype(int))
    parts = []
    for array, end, rows in zip(arrays, ends, np.split(chosen, np.searchsorted(chosen, ends[:-1])), strict=True):
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            parts.append(array[rows[first : first + _ROWS_AT_ONCE] - end + len(array)])
            release(array)
    return np.concatenate(parts, dtype=np.float64)
