"""Simulated motor cortex during reaching: units with cosine tuning to velocity, a few of them strongly modulated."""

from typing import NamedTuple

import numpy as np

from ..data.trials import Trials
from ..errors import check_count, check_number

_DISTANCE = 10.0  # cm
_N_TARGETS = 8


class Reaching(NamedTuple):
    """Simulated trials and their truth."""

    neural: Trials  # spike counts, labelled by the target's angle in degrees
    kinematics: Trials  # x and y in cm, vx and vy in cm/s
    directions: np.ndarray  # (channels,): the preferred direction of velocity, in degrees
    gains: np.ndarray  # (channels,): spikes a second for each cm/s in that direction
    lags: np.ndarray  # (channels,): the bins by which each unit leads the hand


def reaching(
    n_trials: int = 40,
    *,
    n_channels: int = 40,
    n_times: int = 60,
    sfreq: float = 20.0,
    max_lag: int = 0,
    seed: int = 0,
) -> Reaching:
    """Reaches from the centre to one of eight targets and back, with Poisson spike counts.

    Args:
        max_lag: Each unit leads the hand by up to this many bins.
    """
    check_count("n_trials", n_trials)
    check_count("n_channels", n_channels)
    check_count("n_times", n_times, least=10)
    check_number("sfreq", sfreq, above=0)
    check_count("max_lag", max_lag, least=0)
    check_count("seed", seed, least=0)
    rng = np.random.default_rng(seed)
    angles = rng.permutation(np.arange(n_trials) % _N_TARGETS) * 360 // _N_TARGETS
    phase = np.arange(n_times + max_lag + 1) / n_times
    # Each trial has its own timing, and bends to one side on the way.
    out, back = (_smooth_step(phase, rng.uniform(low, low + 0.1, (n_trials, 1)), 0.35) for low in (0.05, 0.55))
    bend = rng.normal(0, 0.08, (2, n_trials, 1)) * np.sin(np.pi * np.array([out, back]))
    position = _DISTANCE * np.exp(1j * np.radians(angles))[:, None] * (out - back + 1j * bend.sum(0))
    velocity = np.diff(position) * sfreq
    directions, lags = rng.uniform(0, 360, n_channels), rng.integers(max_lag + 1, size=n_channels)
    resting = rng.uniform(10, 40, n_channels)
    gains = resting / np.abs(velocity).max() * 1.5 * rng.beta(0.9, 2.0, n_channels)
    ahead = velocity[:, np.arange(n_times)[:, None] + lags]
    rates = np.maximum(resting + gains * (ahead * np.exp(-1j * np.radians(directions))).real, 0)
    units = [f"unit{index}" for index in range(n_channels)]
    neural = Trials(rng.poisson(rates / sfreq), sfreq, angles, units, unit="spikes")
    movement = np.stack([part[:, :n_times] for z in (position, velocity) for part in (z.real, z.imag)], axis=-1)
    return Reaching(neural, Trials(movement, sfreq, angles, ["x", "y", "vx", "vy"]), directions, gains, lags)


def _smooth_step(phase: np.ndarray, start: np.ndarray, duration: float) -> np.ndarray:
    """The path from 0 to 1 with the least jerk."""
    share = np.clip((phase - start) / duration, 0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)
