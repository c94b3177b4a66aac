"""A switching linear dynamical system solved exactly, with one dense Gaussian for every path of states."""

from itertools import product
from typing import NamedTuple

import numpy as np
from reference import dense_gaussian as dense
from scipy.special import logsumexp


class Exact(NamedTuple):
    log_likelihood: float
    probabilities: np.ndarray  # (time, state)
    mean: np.ndarray  # (time, latents)
    paths: np.ndarray  # (path, time)
    log_joint: np.ndarray  # (path,)


def path_prior(params, path, inputs=None):
    drive = params["biases"][path]
    if inputs is not None:
        drive = drive + np.einsum("tiu,tu->ti", params["input_weights"][path], inputs)
    start = params["initial_mean"], params["initial_covariance"]
    return dense.prior(*start, params["dynamics"][path], drive, params["dynamics_noise"][path])


def log_chain(params, paths):
    with np.errstate(divide="ignore"):
        return np.log(params["initial"][paths[:, 0]] * params["transitions"][paths[:, :-1], paths[:, 1:]].prod(1))


def enumerated(params, x, inputs=None):
    n_states = len(params["initial"])
    paths = np.array(list(product(range(n_states), repeat=len(x))))
    x = x - params["means"] - (0 if inputs is None else inputs @ params["input_loadings"].T)
    # The first state moves nothing, so the paths that differ in it alone share their Gaussian.
    given = n_states * [
        dense.posterior(path_prior(params, path, inputs), params["loadings"], np.diag(params["noise"]), x)
        for path in paths[: len(paths) // n_states]
    ]
    log_joint = log_chain(params, paths) + [each.log_likelihood for each in given]
    total = logsumexp(log_joint)
    shares = np.exp(log_joint - total)
    probabilities = np.tensordot(shares, np.eye(n_states)[paths], 1)
    return Exact(total, probabilities, np.tensordot(shares, [each.mean for each in given], 1), paths, log_joint)
