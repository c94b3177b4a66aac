"""Spike times as counts in narrow bins."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.chunks import gather
from ..data.stretches import Blank, blanked
from .options import Options

_log = logging.getLogger("latentneuro")
SPIKE_RATE = 1000.0


def bin_of(times: Any, start: float, rate: float) -> np.ndarray:
    # Rounding keeps a spike at 0.29 s, which is 289.99999999999994 ms, out of the bin before its own.
    return np.floor(np.round((np.asarray(times) - start) * rate, 6)).astype(np.int64)


def counted(
    bins: Sequence[np.ndarray],
    length: int,
    options: Options,
    observed: Sequence[np.ndarray] = (),
    blanks: Sequence[Blank] = (),
) -> np.ndarray:
    """`(length, units)`, from the sorted bin numbers of each unit's spikes.

    Args:
        observed: For each unit, the `(first, stop)` bins in which it was held. The others are missing.
    """
    most = max(np.unique(spikes, return_counts=True)[1].max(initial=1) for spikes in bins)
    dtype = np.dtype(np.float32) if observed or blanks else np.min_scalar_type(int(most))

    def rows(first: int, stop: int) -> np.ndarray:
        block = np.zeros((len(bins), stop - first), dtype)
        for row, spikes in zip(block, bins, strict=True):
            low, high = np.searchsorted(spikes, [first, stop])
            np.add.at(row, spikes[low:high] - first, 1)
        for row, spans in zip(block, observed, strict=False):
            seen = np.full(len(row), not spans.size)
            for low, high in np.clip(spans - first, 0, len(row)):
                seen[low:high] = True
            row[~seen] = np.nan
        return blanked(block.T, first, blanks)

    _log.info("Spikes are counted in bins of %g ms; sfreq= sets another width.", 1000 / (options.sfreq or SPIKE_RATE))
    return gather(rows, (length, len(bins)), mmap=options.mmap, progress=options.progress, dtype=dtype)
