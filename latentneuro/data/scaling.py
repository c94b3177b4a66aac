"""Standardised units. Models, priors and floors live in them, so the user's units never matter."""

from typing import NamedTuple

import numpy as np

from .chunks import pieces
from .trials import Trials


class Scaling(NamedTuple):
    """Each channel's `x = offset + scale * standardised`. Inputs are scaled but not centred, so that 0 stays "off"."""

    offset: np.ndarray
    scale: np.ndarray
    input_scale: np.ndarray = np.ones(1)

    @classmethod
    def identity(cls, n_channels: int) -> "Scaling":
        return cls(np.zeros(n_channels), np.ones(n_channels))

    def standardise(self, x: np.ndarray) -> np.ndarray:
        return (x - self.offset) / self.scale

    def restore(self, x: np.ndarray) -> np.ndarray:
        return x * self.scale + self.offset

    def log_jacobian(self, trials: Trials) -> np.ndarray:
        """What turns each trial's standardised log density into one in the user's units."""
        seen = np.repeat(trials.lengths[:, None], trials.n_channels, axis=1)
        for counts, array in zip(seen, trials.arrays, strict=True):
            for _, piece in pieces(array):
                if (missing := np.isnan(piece)).any():
                    counts -= missing.sum(0)
        return -seen @ np.log(self.scale)
