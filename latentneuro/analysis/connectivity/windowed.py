"""Windowed MVAR: one autoregression for each window of time, pooled over trials (Ding et al. 2000)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.memory import check_memory
from ..._support.summary import Summarised
from ...data.convert import as_trials
from ...data.dataset import measure
from ...data.trials import in_samples, stacked
from ...errors import InputError, check_count, check_number, warn
from ...models import mvar
from ...models.starts.labels import in_order_of_time, k_means


@dataclass(frozen=True, repr=False, eq=False)
class WindowedMVAR(Summarised):
    """One autoregression for each window, in the data's units. A window with too few samples holds NaN.

    Attributes:
        times: The centre of each window, on the trials' time axis.
        coefficients: `(window, lag, target, source)`.
        biases: `(window, channel)`.
        covariances: Of the noise, `(window, channel, channel)`.
        n_samples: How many samples each window's estimate rests on.
    """

    times: np.ndarray
    coefficients: np.ndarray
    biases: np.ndarray
    covariances: np.ndarray
    n_samples: np.ndarray
    channels: list[str]
    sfreq: float | None
    _scale: np.ndarray
    _window: np.ndarray  # the nearest window to each sample
    _lengths: np.ndarray

    def states(self, n_states: int, *, seed: int = 0) -> list[np.ndarray]:
        """Saravani's baseline: k-means on the windows' standardised coefficients. All trials share the one path."""
        check_count("n_states", n_states)
        check_count("seed", seed, 0)
        usable = np.flatnonzero(~np.isnan(self.biases[:, 0]))
        if n_states > len(usable):
            raise InputError(f"n_states is {n_states}, but there are {len(usable)} windows. Shorten step or window.")
        points = (self.coefficients[usable] * self._scale / self._scale[:, None]).reshape(len(usable), -1)
        labels = k_means(points, n_states, np.random.default_rng(seed), tries=10)
        labels = in_order_of_time(labels, usable / len(self.times), n_states)
        path = labels[np.searchsorted((usable[1:] + usable[:-1]) / 2, self._window)]
        return [path[:length].copy() for length in self._lengths]

    def _summary(self) -> tuple[str, dict[str, Any]]:
        n_windows, n_lags, n_channels, _ = self.coefficients.shape
        return f"Windowed MVAR: {n_windows} windows, {n_lags} lags, {n_channels} channels", {
            "centres": f"{self.times[0]:g} to {self.times[-1]:g} {'samples' if self.sfreq is None else 's'}",
            "samples in a window": f"{self.n_samples.min()} to {self.n_samples.max()}",
        }


def windowed_mvar(
    data: Any, n_lags: int, *, window: float, step: float | None = None, ridge: float = 0.0, remove_evoked: bool = False
) -> WindowedMVAR:
    """Fit each window of time by least squares over all trials, which are aligned at their first sample.

    A window holds the samples that are predicted; their lags reach back before it, but never before their trial. A
    sample is skipped if it or any of its lags has a missing channel.

    Args:
        window: Its length in seconds, or in samples where `sfreq` is unknown.
        step: The time between windows. By default half a window.
        ridge: A penalty on the squared coefficients of the standardised channels.
        remove_evoked: First subtract the mean over trials at each time.
    """
    trials = as_trials(data)
    check_count("n_lags", n_lags)
    check_number("ridge", ridge, least=0)
    n_times, n_channels = int(trials.lengths.max()), trials.n_channels
    width = in_samples("window", window, trials.sfreq)
    if width > n_times:
        raise InputError(f"window={window:g} is {width} samples, but the longest trial has {n_times}. Shorten it.")
    hop = max(width // 2, 1) if step is None else in_samples("step", step, trials.sfreq)
    starts = mvar.window_starts(n_times, width, hop)
    n_columns = n_channels * (n_lags + 1) + 1
    needed = 8 * (4 * len(starts) * n_columns**2 + 3 * len(trials) * (n_times * n_channels + width * n_columns))
    check_memory(f"Windowed MVAR in {len(starts):,} windows", needed, "Use a longer step, or fewer lags or channels")
    offset, scale, _ = scaling = measure(trials).scaling
    x = scaling.standardise(stacked(trials.arrays))
    if remove_evoked:
        if len(trials) < 2:
            raise InputError("remove_evoked needs several trials: one trial less its own mean is zero.")
        x, offset = x - np.nansum(x, 0) / np.maximum((~np.isnan(x)).sum(0), 1), 0 * offset
    products = mvar.window_products(x, n_lags, starts, width)
    n_samples = products[:, -n_channels - 1, -n_channels - 1].round().astype(int)
    scarce = _too_few(n_samples, 2 if ridge else n_channels * n_lags + 2)
    coefficients, biases, covariances = parts = mvar.regress(products, n_channels, ridge, unbiased=not ridge)
    for part in parts:
        part[scarce] = np.nan
    coefficients = coefficients * scale[:, None] / scale
    return WindowedMVAR(
        trials.times()[0] + (starts + (width - 1) / 2) / (trials.sfreq or 1),
        coefficients,
        biases * scale + offset - mvar.carried(coefficients, offset),
        covariances * scale[:, None] * scale,
        n_samples,
        trials.channels,
        trials.sfreq,
        scale,
        mvar.nearest_window(n_times, starts, width),
        trials.lengths,
    )


def _too_few(n_samples: np.ndarray, fewest: int) -> np.ndarray:
    scarce = n_samples < fewest
    advice = "Use a longer window, more trials, fewer lags or channels, or a ridge."
    if scarce.all():
        raise InputError(f"A window needs {fewest} complete samples, but the fullest has {n_samples.max()}. {advice}")
    if scarce.any():
        warn(f"{scarce.sum()} of {len(scarce)} windows have fewer than {fewest} complete samples and are NaN. {advice}")
    return scarce
