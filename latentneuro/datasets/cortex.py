"""Simulated ECoG band power: a hidden Markov factor analysis with known truth."""

from typing import NamedTuple

import numpy as np

from ..data.trials import Trials
from ..errors import check_count, check_number


class SimulatedECoG(NamedTuple):
    trials: Trials
    states: list[np.ndarray]  # the true path through each trial
    factors: list[np.ndarray]  # (time, factor) for each trial
    params: dict[str, np.ndarray]  # named as in an HMFA fit


def ecog(
    n_trials: int = 60,
    n_times: int = 50,
    n_channels: int = 24,
    *,
    n_states: int = 3,
    n_factors: int = 2,
    separation: float = 0.5,
    stay: float = 0.92,
    seed: int = 0,
) -> SimulatedECoG:
    """Trials of 50 ms bins in which each state has its own mean and subspace, and the private noise is shared.

    Trials mostly begin in state 0 and move through the states in a cycle. Each is labelled by the state that it visits
    most, so labels carry information about states, as a task condition would.

    Args:
        separation: Standard deviation of the state means, where the noise has about 0.7. With 0, states differ only in
            covariance.
        stay: The probability of staying in a state for one more bin.
    """
    counts = {"n_trials": n_trials, "n_times": n_times, "n_channels": n_channels, "n_states": n_states}
    for name, count in (counts | {"n_factors": n_factors}).items():
        check_count(name, count)
    check_count("seed", seed, least=0)
    check_number("separation", separation, least=0)
    check_number("stay", stay, least=0, most=1)
    rng, same = np.random.default_rng(seed), np.eye(n_states)
    params = {
        "initial": 0.7 * same[0] + 0.3 / n_states,
        "transitions": stay * same + (1 - stay) * (0.8 * np.roll(same, 1, axis=1) + 0.2 / n_states),
        "means": 2 + separation * rng.normal(size=(n_states, n_channels)),
        "loadings": 0.8 * rng.normal(size=(n_states, n_channels, n_factors)),
        "noise": rng.uniform(0.25, 0.75, n_channels),
    }
    states = np.zeros((n_trials, n_times), int)
    for time in range(n_times):
        chances = params["transitions"][states[:, time - 1]] if time else params["initial"]
        states[:, time] = rng.multinomial(1, chances, size=n_trials).argmax(1)
    factors = rng.normal(size=(n_trials, n_times, n_factors))
    data = params["means"][states] + np.sqrt(params["noise"]) * rng.normal(size=(n_trials, n_times, n_channels))
    for state, loadings in enumerate(params["loadings"]):
        data[states == state] += factors[states == state] @ loadings.T
    trials = Trials(
        data,
        sfreq=20.0,
        labels=[f"condition {np.bincount(path).argmax()}" for path in states],
        channels=[f"G{number}" for number in range(1, n_channels + 1)],
        unit="simulated log power",
    )
    return SimulatedECoG(trials, list(states), list(factors), params)
