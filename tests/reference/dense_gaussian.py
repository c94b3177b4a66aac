"""A linear Gaussian model written out as one joint Gaussian: the reference for every recursion."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


class Posterior(NamedTuple):
    log_likelihood: float
    mean: np.ndarray  # (time, latents)
    covariance: np.ndarray  # (time, latents, time, latents)


def random_covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T / size + 0.2 * np.eye(size)


def random_dynamics(rng, size, radius=0.9):
    matrix = rng.normal(size=(size, size))
    return radius * matrix / np.abs(np.linalg.eigvals(matrix)).max()


def prior(initial_mean, initial_covariance, dynamics, drive, noise):
    """The mean and covariance of the stacked path. `drive` has a row for each step; its first is not used."""
    steps, size = drive.shape
    dynamics, noise = (np.broadcast_to(matrix, (steps, size, size)) for matrix in (dynamics, noise))
    differences = np.eye(steps * size)
    for t in range(1, steps):
        differences[t * size : (t + 1) * size, (t - 1) * size : t * size] = -dynamics[t]
    spread = np.linalg.inv(differences)
    mean = spread @ np.concatenate([initial_mean, *drive[1:]])
    return mean, spread @ block_diag(initial_covariance, *noise[1:]) @ spread.T


def posterior(path_prior, loadings, noise, x):
    """Condition on the values of `x ~ N(loadings z, noise)` that are not NaN."""
    mean, covariance = path_prior
    steps, size = len(x), loadings.shape[1]
    seen = ~np.isnan(x.ravel())
    log_likelihood = 0.0
    if seen.any():
        readout = np.kron(np.eye(steps), loadings)[seen]
        total = readout @ covariance @ readout.T + np.kron(np.eye(steps), noise)[np.ix_(seen, seen)]
        log_likelihood = multivariate_normal(readout @ mean, total).logpdf(x.ravel()[seen])
        gain = np.linalg.solve(total, readout @ covariance).T
        mean, covariance = mean + gain @ (x.ravel()[seen] - readout @ mean), covariance - gain @ total @ gain.T
    return Posterior(log_likelihood, mean.reshape(steps, size), covariance.reshape(steps, size, steps, size))


def until(x, step):
    """`x` with everything after `step` hidden."""
    return np.where(np.arange(len(x))[:, None] <= step, x, np.nan)
