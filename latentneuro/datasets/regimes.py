"""A simulated switching linear dynamical system, whose regimes differ only in how the latents turn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..data.trials import Trials
from ..errors import InputError, check_count, check_number

_DECAY = 0.98


class RotatingRegimes(NamedTuple):
    """Simulated trials and their truth."""

    trials: Trials
    states: list[np.ndarray]  # the true path through each trial
    latents: list[np.ndarray]  # (time, latent) for each trial
    params: dict[str, np.ndarray]  # named as in an SLDS fit


def rotating_regimes(
    n_trials: int = 20,
    n_times: int = 200,
    n_channels: int = 30,
    *,
    n_latents: int = 4,
    speeds: Sequence[float] = (-0.35, 0.1, 0.5),
    noise: float = 0.5,
    stay: float = 0.98,
    seed: int = 0,
) -> RotatingRegimes:
    """Trials of 50 ms bins in which each regime turns the latents at its own speed.

    All regimes have the same mean and covariance, so no single sample says which is active.

    Args:
        n_latents: Each pair of latents is a plane of rotation. An odd one out only decays.
        speeds: Radians a sample in the first plane, one for each regime. Each further plane takes them in turn from the
            next regime.
        noise: The typical standard deviation of a channel's noise, where its signal has about 1.
        stay: The probability of staying in a regime for one more bin.
    """
    for name, count in {"n_trials": n_trials, "n_times": n_times, "n_channels": n_channels}.items():
        check_count(name, count)
    check_count("n_latents", n_latents, least=2)
    if np.ndim(speeds) != 1 or not len(speeds):
        raise InputError(f"speeds must list one number for each regime, not {speeds!r}.")
    for speed in speeds:
        check_number("Each of speeds", speed)
    check_number("noise", noise, above=0)
    check_number("stay", stay, least=0, most=1)
    check_count("seed", seed, least=0)
    rng, n_states, eye = np.random.default_rng(seed), len(speeds), np.eye(n_latents)
    leaving = (1 - stay) / max(n_states - 1, 1) * (1 - np.eye(n_states))
    params = {
        "initial": np.full(n_states, 1 / n_states),
        "transitions": leaving + np.diag(1 - leaving.sum(1)),
        "initial_mean": np.zeros(n_latents),
        "initial_covariance": eye,
        "dynamics": np.array([_DECAY * _rotation(np.roll(speeds, -state), n_latents) for state in range(n_states)]),
        "biases": np.zeros((n_states, n_latents)),
        "dynamics_noise": np.tile((1 - _DECAY**2) * eye, (n_states, 1, 1)),
        "loadings": rng.normal(size=(n_channels, n_latents)) / np.sqrt(n_latents),
        "means": rng.normal(size=n_channels),
        "noise": noise**2 * rng.uniform(0.5, 1.5, n_channels),
    }
    states, latents = np.zeros((n_trials, n_times), int), rng.normal(size=(n_trials, n_times, n_latents))
    states[:, 0] = rng.integers(n_states, size=n_trials)
    for time in range(1, n_times):
        states[:, time] = rng.multinomial(1, params["transitions"][states[:, time - 1]]).argmax(1)
        turned = np.einsum("nij,nj->ni", params["dynamics"][states[:, time]], latents[:, time - 1])
        latents[:, time] = turned + np.sqrt(1 - _DECAY**2) * latents[:, time]
    signal = params["means"] + latents @ params["loadings"].T
    data = signal + np.sqrt(params["noise"]) * rng.normal(size=signal.shape)
    return RotatingRegimes(Trials(data, sfreq=20.0, unit="simulated"), list(states), list(latents), params)


def _rotation(speeds: np.ndarray, size: int) -> np.ndarray:
    planes = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in np.resize(speeds, size // 2)]
    return block_diag(*planes, np.eye(size % 2))
