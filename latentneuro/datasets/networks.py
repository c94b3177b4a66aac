"""A simulated network in which one channel drives the others: first as a star, then as a cascade (Newman 2016, 5.4)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.trials import Trials
from ..errors import InputError, check_count, check_number

_RAW_RATE = 1000
_DELAY = 16  # raw samples, and so one sample of the result
_HIGH_GAMMA = (70, 120)
_SETTLING = 32  # samples


class DrivenNetwork(NamedTuple):
    """Simulated trials and their truth."""

    trials: Trials  # labelled by the name of their driver; time zero is where the star begins
    weights: np.ndarray  # (trials, 3, target, source): the influences during the baseline, the star and the cascade
    phase: np.ndarray  # (time,): 0 in the baseline, 1 in the star, 2 in the cascade


def driven_network(
    n_trials: int = 50,
    *,
    influence: float = 0.5,
    n_channels: int = 4,
    driver: int | Sequence[int] = 0,
    baseline: float = 1.0,
    duration: float = 3.0,
    seed: int = 0,
) -> DrivenNetwork:
    """High-gamma amplitude at 62.5 Hz, passed between channels with a delay of one sample (16 ms).

    Each channel's own activity is the 70-120 Hz envelope of a random sixth-order autoregression. In the star the
    driver feeds every other channel. In the cascade each channel, from the driver on, feeds all that follow it.

    Args:
        influence: The share of a driven channel that comes from its sources. The rest is its own activity.
        driver: The first channel of the cascade. Given several, trials take them in turn, as conditions.
        baseline: Seconds without any influence, before time zero.
        duration: Seconds of the star, and again of the cascade.
    """
    check_count("seed", seed, 0)
    check_count("n_trials", n_trials)
    check_count("n_channels", n_channels, 2)
    check_number("influence", influence, least=0, most=1)
    check_number("baseline", baseline, least=0)
    check_number("duration", duration, least=0.1)
    if not np.size(driver) or not np.isin(driver, range(n_channels)).all():
        raise InputError(f"driver must be one or more channel numbers from 0 to {n_channels - 1}, not {driver!r}.")
    sfreq, drivers = _RAW_RATE / _DELAY, np.resize(driver, n_trials).astype(int)
    phase = np.repeat([0, 1, 2], np.round(sfreq * np.array([baseline, duration, duration])).astype(int))
    links = np.zeros((3, n_channels, n_channels))
    links[1, 1:, 0], links[2] = 1, np.tri(n_channels, k=-1)
    links *= influence / np.maximum(links.sum(axis=-1, keepdims=True), 1)
    weights = np.stack([np.roll(links, first, axis=(1, 2)) for first in drivers])
    generator = np.random.default_rng(seed)
    x = np.array([[_own_activity(len(phase), generator) for _ in range(n_channels)] for _ in drivers]).mT.copy()
    for time in range(1, len(phase)):
        now = weights[:, phase[time]]
        x[:, time] = np.einsum("nij,nj->ni", now, x[:, time - 1]) + (1 - now.sum(axis=-1)) * x[:, time]
    trials = Trials(x, sfreq, [f"ch{first}" for first in drivers], tmin=-(phase == 0).sum() / sfreq, unit="z")
    return DrivenNetwork(trials, weights, phase)


def _own_activity(n_times: int, generator: np.random.Generator) -> np.ndarray:
    from scipy import signal

    poles = generator.uniform(0.3, 0.9, 3) * np.exp(1j * generator.uniform(0, np.pi, 3))
    noise = generator.normal(size=(n_times + 2 * _SETTLING) * _DELAY)
    spectrum = np.fft.fft(signal.lfilter([1], np.poly([*poles, *poles.conj()]).real, noise))
    frequencies = np.fft.fftfreq(len(noise), 1 / _RAW_RATE)
    analytic = np.fft.ifft(spectrum * ((frequencies >= _HIGH_GAMMA[0]) & (frequencies <= _HIGH_GAMMA[1])))
    envelope = np.abs(analytic[::_DELAY][_SETTLING:-_SETTLING])
    return (envelope - envelope.mean()) / envelope.std()
