"""Autoregressive spectra of short windows by Burg's method, and the mu-band power read from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ...data.chunks import pieces
from ...data.convert import as_trials
from ...data.trials import Trials, in_samples
from ...errors import InputError, check_count, check_number
from ...features.steps import checked_band, positions, rate_of
from ..arrays import reciprocal

_POINTS_IN_THE_BAND = 17


def burg(signal: ArrayLike, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit y[n] = a_1 y[n-1] + ... + e[n] to each centred `(..., time)` signal: `(..., order)` and the variance of e."""
    check_count("order", order)
    values = np.atleast_1d(np.asarray(signal, float))
    if values.shape[-1] <= order:
        raise InputError(f"An order of {order} needs more than {values.shape[-1]} samples. Lengthen the window.")
    shifted = values - values[..., :1]  # so that a flat signal becomes exactly zero
    forward = backward = shifted - shifted.mean(axis=-1, keepdims=True)
    coefficients, variance = np.empty((*values.shape[:-1], 0)), (forward**2).mean(axis=-1)
    for _ in range(order):
        forward, backward = forward[..., 1:], backward[..., :-1]
        energy = (forward**2 + backward**2).sum(axis=-1, keepdims=True)
        reflection = 2 * (forward * backward).sum(axis=-1, keepdims=True) * reciprocal(energy)
        forward, backward = forward - reflection * backward, backward - reflection * forward
        coefficients = np.concatenate([coefficients - reflection * coefficients[..., ::-1], reflection], axis=-1)
        variance = variance * (1 - reflection[..., 0] ** 2)
    return coefficients, variance


def burg_spectrum(signal: ArrayLike, frequencies: ArrayLike, sfreq: float, *, order: int = 15) -> np.ndarray:
    """The one-sided power density of each `(..., time)` signal, in squared units per Hz: `(..., frequencies)`."""
    check_number("sfreq", sfreq, above=0)
    cycles = np.atleast_1d(np.asarray(frequencies, float)) / sfreq
    if cycles.ndim != 1 or not ((cycles >= 0) & (cycles <= 0.5)).all():
        raise InputError(f"Frequencies must lie between 0 and {sfreq / 2:g} Hz, half the sampling rate.")
    coefficients, variance = burg(signal, order)
    response = 1 - coefficients @ np.exp(-2j * np.pi * np.outer(np.arange(1, order + 1), cycles))
    return 2 * variance[..., None] / sfreq * reciprocal(np.abs(response) ** 2)


def mu_power(
    data: Any,
    channels: Sequence[str] = ("C3", "C4"),
    *,
    band: tuple[float, float] = (8.0, 12.0),
    window: float = 0.5,
    step: float | None = None,
    order: int = 15,
    common_average: bool = True,
) -> Trials:
    """The mean of the Burg spectrum in dB over a band, in windows stamped with the time of their last sample.

    A window that is flat or has a missing sample gives NaN.

    Args:
        channels: Names or patterns, as `ln.read` takes them.
        step: Seconds between windows. By default they follow one another without overlap.
        common_average: First subtract the mean of all the channels of `data`.
    """
    trials = as_trials(data)
    sfreq, picks = rate_of(trials), positions(channels, trials)
    if common_average and trials.n_channels < 3:
        raise InputError("A common average needs the whole montage. Pass every channel, or common_average=False.")
    length = in_samples("window", window, sfreq)
    hop = length if step is None else in_samples("step", step, sfreq)
    if trials.lengths.min() < length:
        raise InputError(f"Trial {trials.lengths.argmin()} is shorter than the window of {window:g} s.")
    frequencies, powers = np.linspace(*checked_band(band, sfreq), _POINTS_IN_THE_BAND), []
    for array in trials.arrays:
        signal = np.asarray(array[:, picks], float)
        if common_average:
            signal -= np.concatenate([_average(piece) for _, piece in pieces(array)])
        windows = sliding_window_view(signal, length, axis=0)[::hop]
        density = np.concatenate([burg_spectrum(w, frequencies, sfreq, order=order) for _, w in pieces(windows)])
        powers.append(10 * np.log10(np.where(density > 0, density, np.nan)).mean(axis=-1))
    names, tmin = [trials.channels[pick] for pick in picks], trials.times(length)[-1]
    return Trials(powers, sfreq / hop, trials.labels, names, trials.groups, tmin=tmin, unit="dB")


def _average(samples: np.ndarray) -> np.ndarray:
    count = (~np.isnan(samples)).sum(axis=1, keepdims=True)
    return np.nansum(samples, axis=1, keepdims=True, dtype=float) * reciprocal(count)
