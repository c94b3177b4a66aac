"""EM refinement of a least-squares decoder.

The recorded kinematics become noisy readings of the state, beside the channels. Without them the state would drift to
whatever coordinates explain the neural data best, and would no longer be the movement.
"""

from dataclasses import replace

import jax
import numpy as np
import scipy.linalg

from ...kernels.filter import Step
from ...kernels.gaussian import Observation, System
from ...kernels.kalman import KalmanPosterior, at_every_step, in_every_lane, kalman_filter, kalman_smoother
from ...precision import computing_in
from .filtering import WhiteModel, patterns_of
from .state_space import StateSpace

# Keeps the noise definite, as a share of each variable's variance in the least-squares fit.
_FLOOR = 1e-8


@computing_in()
def refine(
    model: StateSpace,
    initial_covariance: np.ndarray,
    neural: np.ndarray,
    states: np.ndarray,
    first: np.ndarray,
    usable: np.ndarray,
    diagonal: bool,
    iterations: int,
) -> tuple[StateSpace, np.ndarray]:
    """The refined model of centred data, and the log-likelihood of channels and kinematics before each iteration."""
    values, channels, size = np.hstack([neural[:, usable], states]), usable.sum(), states.shape[1]
    # The readings start with half the variance of one step, and the dynamics keep the rest.
    noise = scipy.linalg.block_diag(model.noise[np.ix_(usable, usable)], np.diag(model.dynamics_noise.diagonal() / 2))
    joint = StateSpace(model.dynamics, model.dynamics_noise, np.vstack([model.tuning[usable], np.eye(size)]), noise)
    free = np.eye(len(noise), dtype=bool)
    free[:channels, :channels] |= not diagonal
    floor, history = _FLOOR * np.diag(noise.diagonal()), []
    for _ in range(iterations):
        smoothed, log_likelihood = _expect(WhiteModel.of(joint, initial_covariance), values, first)
        history.append(log_likelihood)
        means = np.asarray(smoothed.mean)
        second = means[:, :, None] * means[:, None] + np.asarray(smoothed.covariance)
        cross, power = _completed_moments(joint, values, means, second)
        total = second.sum(0)
        tuning = np.vstack([np.linalg.solve(total, cross[:channels].T).T, np.eye(size)])
        scatter = power - tuning @ cross.T - cross @ tuning.T + tuning @ total @ tuning.T
        noise = free * (scatter + scatter.T) / (2 * len(values)) + floor
        joint = StateSpace(*_dynamics(smoothed, second, first), tuning, noise)
    tuning, noise = model.tuning.copy(), model.noise.copy()
    tuning[usable], noise[np.ix_(usable, usable)] = joint.tuning[:channels], joint.noise[:channels, :channels]
    refined = replace(model, dynamics=joint.dynamics, dynamics_noise=joint.dynamics_noise, tuning=tuning, noise=noise)
    return refined, np.array(history)


def _expect(model: WhiteModel, values: np.ndarray, first: np.ndarray) -> tuple[KalmanPosterior, float]:
    size, constant = model.tuning.shape[1], 0.0
    readouts, projected = np.zeros((len(values), size, size)), np.zeros((len(values), size))
    patterns, _, members = patterns_of(values)
    for seen, rows in zip(patterns, members, strict=True):
        readouts[rows], matrix = model.projection(seen)
        block, root = values[np.ix_(rows, seen)], np.linalg.cholesky(model.noise[np.ix_(seen, seen)])
        projected[rows] = block @ matrix[:, seen].T
        misfit = np.square(np.linalg.solve(root, block.T)).sum() - np.square(projected[rows]).sum()
        constant -= misfit / 2 + len(rows) * np.log(np.sqrt(2 * np.pi) * root.diagonal()).sum()
    observation = Observation._make((readouts, projected, np.zeros(1)))
    system = System(at_every_step(model.initial), at_every_step(model.transition), observation)
    steps, smoothed = jax.tree.map(
        lambda leaf: np.asarray(leaf)[..., 0], _smooth(in_every_lane(system), first[:, None])
    )
    return smoothed, constant + steps.log_normaliser.sum()


@jax.jit
def _smooth(system: System, first: jax.Array) -> tuple[Step, KalmanPosterior]:
    steps = kalman_filter(system, first)
    return steps, kalman_smoother(system, steps, first)


def _completed_moments(
    model: StateSpace, values: np.ndarray, means: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sums of E[y z'] and E[y y'], with each missing value integrated over given the seen ones and the state."""
    cross, power = np.zeros_like(model.tuning), np.zeros_like(model.noise)
    patterns, _, members = patterns_of(values)
    for seen, rows in zip(patterns, members, strict=True):
        spread = np.linalg.solve(model.noise[np.ix_(seen, seen)], model.noise[seen]).T
        known, slope = values[np.ix_(rows, seen)] @ spread.T, model.tuning - spread @ model.tuning[seen]
        mixed, total = known.T @ means[rows], second[rows].sum(0)
        cross += mixed + slope @ total
        power += known.T @ known + mixed @ slope.T + slope @ mixed.T + slope @ total @ slope.T
        power += len(rows) * (model.noise - spread @ model.noise[seen])
    return cross, power


def _dynamics(smoothed: KalmanPosterior, second: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    later = np.flatnonzero(~first)
    cross = smoothed.lagged[later].sum(0) + smoothed.mean[later].T @ smoothed.mean[later - 1]
    dynamics = np.linalg.solve(second[later - 1].sum(0), cross.T).T
    noise = (second[later].sum(0) - dynamics @ cross.T) / len(later)
    return dynamics, (noise + noise.T) / 2
