import numpy as np


def switching_factors(seed, n_states=2, n_factors=2, shape=(12, 30, 6)):
    """Data from a sticky chain of factor analysers, and the true means."""
    rng, (n_trials, n_times, n_channels) = np.random.default_rng(seed), shape
    means, loadings = 1.5 * rng.normal(size=(n_states, n_channels)), rng.normal(size=(n_states, n_channels, n_factors))
    jumps = (rng.random((n_trials, n_times)) < 0.1) * rng.integers(1, n_states, (n_trials, n_times))
    states = (rng.integers(n_states, size=(n_trials, 1)) + jumps.cumsum(1)) % n_states
    signal = (loadings[states] @ rng.normal(size=(n_trials, n_times, n_factors, 1)))[..., 0]
    return means[states] + signal + 0.5 * rng.normal(size=shape), means
