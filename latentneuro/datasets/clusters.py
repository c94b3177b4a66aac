"""Simulated trials from a mixture of hidden Markov factor analysers, whose clusters differ in one chosen way."""

from typing import NamedTuple

import numpy as np

from ..data.trials import Trials
from ..errors import InputError, check_choice, check_count, check_number

_STAY = 0.9


class ClusteredTrials(NamedTuple):
    """Simulated trials and their truth. The trials' labels are the clusters."""

    trials: Trials
    clusters: np.ndarray  # (trials,)
    states: list[np.ndarray]  # the path through each trial, numbered within its cluster
    params: dict[str, np.ndarray]  # named as in an MHMFA fit


def clustered_trials(
    n_trials: int = 60,
    n_times: int = 50,
    n_channels: int = 10,
    *,
    n_clusters: int = 3,
    n_states: int = 3,
    n_factors: int = 1,
    differ: str = "means",
    noise: float = 0.7,
    seed: int = 0,
) -> ClusteredTrials:
    """Trials of 50 ms bins, in clusters of equal size and in random order.

    Args:
        differ: All that sets the clusters apart. "means": an offset on the first half of the channels. "covariance":
            the signs of the loadings, so every channel keeps its mean and variance. "dynamics": the direction and speed
            of a cycle through the states, so single samples have the same distribution in every cluster.
        noise: The standard deviation of each channel's private noise. States' means and the factors each have about 1.
    """
    sizes = {"n_trials": n_trials, "n_times": n_times, "n_channels": n_channels, "n_clusters": n_clusters}
    for name, count in (sizes | {"n_states": n_states, "n_factors": n_factors}).items():
        check_count(name, count)
    check_choice("differ", differ, ("means", "covariance", "dynamics"))
    check_number("noise", noise, above=0)
    check_count("seed", seed, least=0)
    if differ == "dynamics" and n_states < 2:
        raise InputError('differ="dynamics" needs at least 2 states to move between.')
    if differ == "covariance" and n_clusters > 2 ** (n_channels - 1):
        raise InputError(f'differ="covariance" needs more than {n_channels} channels for {n_clusters} clusters.')
    rng = np.random.default_rng(seed)
    params = _parameters(rng, n_clusters, n_states, n_channels, n_factors, differ)
    params["noise"] = np.full((n_clusters, n_channels), float(noise) ** 2)
    clusters, states = rng.permutation(np.arange(n_trials) % n_clusters), np.zeros((n_trials, n_times), int)
    states[:, 0] = rng.integers(n_states, size=n_trials)
    for time in range(1, n_times):
        states[:, time] = rng.multinomial(1, params["transitions"][clusters, states[:, time - 1]]).argmax(1)
    means, loadings = (params[name][clusters[:, None], states] for name in ("means", "loadings"))
    data = means + (loadings * rng.normal(size=(n_trials, n_times, 1, n_factors))).sum(-1)
    trials = Trials(data + noise * rng.normal(size=data.shape), sfreq=20.0, labels=clusters, unit="simulated")
    return ClusteredTrials(trials, clusters, list(states), params)


def _parameters(
    rng: np.random.Generator, n_clusters: int, n_states: int, n_channels: int, n_factors: int, differ: str
) -> dict[str, np.ndarray]:
    means = np.tile(rng.normal(size=(n_states, n_channels)), (n_clusters, 1, 1))
    loadings = np.tile(rng.normal(size=(n_states, n_channels, n_factors)) / np.sqrt(n_factors), (n_clusters, 1, 1, 1))
    stays, directions = np.full(n_clusters, _STAY), np.ones(n_clusters, int)
    if differ == "means":
        half = -(-n_channels // 2)
        means[..., :half] += rng.normal(size=(n_clusters, 1, half))
    elif differ == "covariance":
        loadings *= _different_signs(rng, n_clusters, n_channels)[:, None, :, None]
    else:
        stays, directions = np.linspace(_STAY, 0.3, n_clusters), (-1) ** np.arange(n_clusters)
    # Every such cycle spends equal time in each state.
    eye = np.eye(n_states)
    cycles = [stay * eye + (1 - stay) * np.roll(eye, way, 1) for stay, way in zip(stays, directions, strict=True)]
    return {
        "cluster_weights": np.full(n_clusters, 1 / n_clusters),
        "initial": np.full((n_clusters, n_states), 1 / n_states),
        "transitions": np.array(cycles),
        "means": means,
        "loadings": loadings,
    }


def _different_signs(rng: np.random.Generator, n_clusters: int, n_channels: int) -> np.ndarray:
    """Random signs whose leading ones spell the cluster's number, so that no two rows are equal or opposite."""
    signs, n_bits = rng.choice([-1, 1], (n_clusters, n_channels)), int(n_clusters - 1).bit_length() + 1
    signs[:, :n_bits] = 1 - 2 * (np.arange(n_clusters)[:, None] >> np.arange(n_bits) & 1)
    return signs
