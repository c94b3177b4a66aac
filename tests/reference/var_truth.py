"""Autoregressions written as plain loops, to check the library against."""

import numpy as np


def simulate(coefficients, n_trials, n_times, seed=0, biases=0.0, root=None):
    """`coefficients` is (lag, target, source), or one such array for each sample."""
    rng = np.random.default_rng(seed)
    n_lags, n_channels, _ = coefficients.shape[-3:]
    coefficients = np.broadcast_to(coefficients, (n_times, n_lags, n_channels, n_channels))
    x = np.zeros((n_trials, n_lags + n_times, n_channels))
    for t in range(n_times):
        noise = rng.normal(size=(n_trials, n_channels))
        x[:, n_lags + t] = biases + (noise if root is None else noise @ root.T)
        for lag in range(n_lags):
            x[:, n_lags + t] += x[:, n_lags + t - 1 - lag] @ coefficients[t, lag].T
    return x[:, n_lags:]


def chain():
    """Channel 0 drives 1 at the first lag, and 1 drives 2 at the second."""
    coefficients = np.array([0.4 * np.eye(3), -0.2 * np.eye(3)])
    coefficients[0, 1, 0], coefficients[1, 2, 1] = 0.6, -0.5
    return coefficients
