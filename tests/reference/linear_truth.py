"""Data drawn from the decoder's own model."""

import numpy as np
import scipy.signal

from latentneuro.analysis.decoding import StateSpace


def linear_model(rng, channels=6):
    dynamics = np.array([[0.9, 0.2], [-0.2, 0.85]])
    return StateSpace(dynamics, np.diag([0.2, 0.1]), rng.normal(size=(channels, 2)), np.eye(channels))


def draw(model, rng, n_times, colour=0.0):
    """Neural data and states. `colour` is the noise's correlation from one sample to the next."""
    states = rng.multivariate_normal(np.zeros(2), model.dynamics_noise, n_times)
    for t in range(1, n_times):
        states[t] += model.dynamics @ states[t - 1]
    white = rng.normal(size=(n_times, len(model.noise))) * np.sqrt(1 - colour**2)
    return states @ model.tuning.T + scipy.signal.lfilter([1], [1, -colour], white, axis=0), states
