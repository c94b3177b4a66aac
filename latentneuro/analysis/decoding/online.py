"""Decoding one bin at a time."""

from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ...data.trials import in_channel_order
from ...errors import InputError
from ...kernels.filter import filter_step
from ...kernels.gaussian import Gaussian
from ...precision import computing_in
from .filtering import DecoderBelief, WhiteModel

_PATTERNS_KEPT = 256


class OnlineDecoder:
    """The running state of a decoder, from `Decoder.online()`. Its steps give what `Decoder.decode` gives."""

    def __init__(
        self,
        model: WhiteModel,
        baseline: np.ndarray,
        state_mean: np.ndarray,
        lags: np.ndarray,
        used: np.ndarray,
        names: list[str],
    ) -> None:
        self._names = names
        self._model, self._baseline, self._state_mean, self._used = model, baseline, state_mean, used
        order, channels = model.differences.shape
        self._recent = np.empty((lags.max() + order + 1, channels))
        self._taps = (lags + np.arange(order + 1)[:, None]) * channels + np.arange(channels)
        self._weights = np.vstack([np.ones(channels), -model.differences])
        self._prepared = lru_cache(_PATTERNS_KEPT)(self._prepare)
        # One step now compiles the program and projects the usual pattern, so that no real bin waits for either.
        self.reset()
        self._recent[:] = 0
        self.step(baseline)
        self.reset()

    @computing_in()
    def reset(self) -> None:
        """Start a new trial."""
        self._recent[:] = np.nan
        self._state = jax.device_put(jax.tree.map(lambda leaf: leaf[..., None], self._model.initial))
        self._first = True

    def step(self, sample: ArrayLike) -> np.ndarray:
        """Take in one bin, `(channels,)` with NaN where a value is missing, and return the state's estimate."""
        sample = np.asarray(in_channel_order(sample, self._names), float)
        if sample.shape != self._baseline.shape:
            raise InputError(f"A bin must have shape {self._baseline.shape}, one value a channel, not {sample.shape}.")
        if np.isinf(sample).any():
            raise InputError(f"Channel {np.isinf(sample).argmax()} is infinite. Set it to NaN to treat it as missing.")
        self._recent[1:] = self._recent[:-1]
        self._recent[0] = sample - self._baseline
        values = (self._recent.take(self._taps) * self._weights).sum(0)
        missing = np.isnan(values)
        values[missing] = 0
        with computing_in():
            belief, matrix = self._prepared(missing.tobytes())
            self._state = _advance(belief, self._state, np.append(matrix @ values, self._first))
        self._first = False
        return np.asarray(self._state.mean)[: len(self._state_mean), 0] + self._state_mean

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the last estimate's error, under the model."""
        states = len(self._state_mean)
        return np.array(self._state.covariance)[:states, :states, 0]

    def _prepare(self, missing: bytes) -> tuple[DecoderBelief, np.ndarray]:
        readout, matrix = self._model.projection(self._used & ~np.frombuffer(missing, bool))
        return jax.device_put(self._model.belief(readout[None, ..., None])), matrix


@jax.jit
def _advance(belief: DecoderBelief, state: Gaussian, message: Array) -> Gaussian:
    """`message` is the projected sample and then whether it is the first: each transfer costs as much as the step."""
    return filter_step(belief, state, (0, message[:-1, None]), message[-1] > 0).filtered
