"""Training data as a model sees them when it chooses where to start."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .batch import Size
from .scaling import Scaling
from .trials import Trials

_STRETCH = 250  # samples


class Excerpt(NamedTuple):
    """Standardised stretches of the data, end to end."""

    x: np.ndarray  # (rows, channels); zero, the channel's mean, where missing
    seen: np.ndarray  # (rows, channels)
    first: np.ndarray  # (rows,) where a stretch begins
    trial: np.ndarray  # (rows,)
    phase: np.ndarray  # (rows,) how far through its trial a sample is, from 0 to 1


@dataclass(frozen=True)
class Dataset:
    """Trials with the scaling that was measured on them."""

    trials: Trials
    scaling: Scaling

    @property
    def size(self) -> Size:
        return Size.of(self.trials)

    def standardised(self, index: int) -> np.ndarray:
        """One trial, with NaN where a value is missing."""
        return self.scaling.standardise(self.trials.arrays[index])

    def excerpt(self, rng: np.random.Generator, most: int = 6000) -> Excerpt:
        """About `most` samples in random stretches, or everything if there is no more. A start needs no more."""
        lengths = self.trials.lengths
        stretches = [(index, 0, length) for index, length in enumerate(lengths)]
        if lengths.sum() > most:
            stretches = [
                (index, start, min(start + _STRETCH, length))
                for index, length in enumerate(lengths)
                for start in range(0, length, _STRETCH)
            ]
            order = rng.permutation(len(stretches))
            taken = np.cumsum([stretches[i][2] - stretches[i][1] for i in order])
            stretches = [stretches[i] for i in np.sort(order[: np.searchsorted(taken, most) + 1])]
        x = self.scaling.standardise(np.concatenate([self.trials.arrays[i][a:b] for i, a, b in stretches]))
        seen = ~np.isnan(x)
        return Excerpt(
            x=np.where(seen, x, 0),
            seen=seen,
            first=np.concatenate([np.arange(b - a) == 0 for _, a, b in stretches]),
            trial=np.concatenate([np.full(b - a, i) for i, a, b in stretches]),
            phase=np.concatenate([np.arange(a, b) / lengths[i] for i, a, b in stretches]),
        )
