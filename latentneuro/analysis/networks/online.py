"""The ridge estimator on a live stream."""

import numpy as np
from numpy.typing import ArrayLike

from ...data.trials import Trials
from ...errors import InputError, check_count
from .ridge import Ridge


class OnlineRidge:
    """Keeps the latest window of a stream and gives its network. The settings are those of `ridge_networks`."""

    def __init__(
        self,
        n_channels: int,
        window: float,
        *,
        sfreq: float | None = None,
        lag: float | None = None,
        width: float | None = None,
        penalty: float = 0.1,
        standardise: bool = True,
    ) -> None:
        check_count("n_channels", n_channels, 2)
        self._ridge = Ridge.from_seconds(sfreq, window, lag, width, penalty, standardise)
        self._recent = np.empty((0, n_channels))

    def step(self, samples: ArrayLike) -> np.ndarray:
        """Take in one sample or a `(time, channels)` block, and give the `(target, source)` weights as of its end.

        They are NaN until a whole window has arrived, and for a channel that is missing throughout the window.
        """
        block, n_channels = Trials(np.atleast_2d(samples)).arrays, self._recent.shape[1]
        if len(block) != 1 or block[0].shape[1] != n_channels:
            raise InputError(f"samples has shape {np.shape(samples)}, but this stream is (time, {n_channels}).")
        self._recent = np.concatenate([self._recent, block[0]])[-self._ridge.span :]
        if len(self._recent) < self._ridge.span:
            return np.full((n_channels, n_channels), np.nan)
        return self._ridge.weights(self._recent, 1, np.asarray(np.isnan(self._recent).all(axis=0)))[0]

    def reset(self) -> None:
        """Forget the stream, as at the start of a trial."""
        self._recent = self._recent[:0]
