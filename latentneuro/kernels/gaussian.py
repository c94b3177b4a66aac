"""The Gaussian belief: the Kalman filter's predict and update steps.

Vectors are `(size, *lanes)` and matrices `(rows, columns, *lanes)`. Every array has the same number of lane axes, and
they broadcast: where nothing that enters the covariance differs between lanes (`first` and `valid` included), one
covariance serves all their means.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .gaussian_algebra import (
    Matrix,
    Vector,
    apply,
    cholesky_and_inverse,
    identity_like,
    log_diagonal,
    product,
    sandwich,
    symmetrised,
    transpose,
)


class Gaussian(NamedTuple):
    mean: Vector
    covariance: Matrix


class Transition(NamedTuple):
    """z_t ~ N(dynamics z_t-1 + drive, noise). A 1 x 1 `dynamics` stands for that multiple of the identity."""

    dynamics: Matrix
    drive: Vector
    noise: Matrix


class Observation(NamedTuple):
    """log p(x_t | z_t) = log_scale - |value - readout z_t|^2 / 2.

    This is the square root of the information form. `readout` has any number of rows: one for a scalar regression, or
    as many as there are latents once `gaussian_evidence` has projected the channels.
    """

    readout: Matrix
    value: Vector
    log_scale: Float[Array, "*lanes"]


class System(NamedTuple):
    """A linear Gaussian model with its data: one step of it, or all steps along a leading time axis.

    `initial` is read where a trial starts and `transition`, the move *into* a step, everywhere else.
    """

    initial: Gaussian
    transition: Transition
    observation: Observation


class Gain(NamedTuple):
    """What an update needs from the covariance. It does not depend on the observed values."""

    weights: Matrix  # the Kalman gain
    whitener: Matrix  # the inverse Cholesky factor of the innovation's covariance


def predict(state: Gaussian, transition: Transition) -> Gaussian:
    """Carry a Gaussian through one transition."""
    dynamics = transition.dynamics
    spread = dynamics**2 * state.covariance if len(dynamics) == 1 else sandwich(dynamics, state.covariance)
    return Gaussian(predict_mean(state.mean, transition), spread + transition.noise)


def predict_mean(mean: Vector, transition: Transition) -> Vector:
    dynamics = transition.dynamics
    return (dynamics[0] * mean if len(dynamics) == 1 else apply(dynamics, mean)) + transition.drive


def update(state: Gaussian, observation: Observation) -> tuple[Gaussian, Array]:
    """Condition a Gaussian on one observation. Also gives the observation's log marginal density."""
    covariance, gain = update_covariance(state.covariance, observation.readout)
    mean, log_normaliser = update_mean(state.mean, gain, observation)
    return Gaussian(mean, covariance), log_normaliser


def update_covariance(covariance: Matrix, readout: Matrix) -> tuple[Matrix, Gain]:
    """The covariance after an observation, and the gain. The cost is quadratic in the latents for each readout row."""
    shared = product(readout, covariance)
    whitener = cholesky_and_inverse(product(shared, transpose(readout)) + identity_like(readout))[1]
    weights = product(transpose(product(whitener, shared)), whitener)
    # Joseph's form, (I - KF) P (I - KF)' + K K', whose second factor damps the rounding error of the subtraction.
    reduced = covariance - product(weights, shared)
    reduced += product(weights - product(reduced, transpose(readout)), transpose(weights))
    return symmetrised(reduced), Gain(weights, whitener)


def update_mean(mean: Vector, gain: Gain, observation: Observation) -> tuple[Vector, Array]:
    """The mean after an observation, and the observation's log marginal density."""
    innovation = observation.value - apply(observation.readout, mean)
    surprise = jnp.square(apply(gain.whitener, innovation)).sum(0)
    log_normaliser = observation.log_scale + log_diagonal(gain.whitener) - surprise / 2
    return mean + apply(gain.weights, innovation), log_normaliser


class GaussianBelief(NamedTuple):
    """The belief of a linear Gaussian model.

    `fixed` holds the arrays that are the same at every step, and a step's evidence is a `System` of the others. Each
    has None in the places that the other fills.
    """

    fixed: System | None = None

    def start(self, evidence: System) -> Gaussian:
        return _whole(evidence, self.fixed).initial

    def predict(self, state: Gaussian, evidence: System) -> Gaussian:
        return predict(state, _whole(evidence, self.fixed).transition)

    def update(self, state: Gaussian, evidence: System) -> tuple[Gaussian, Array]:
        return update(state, _whole(evidence, self.fixed).observation)


class KnownGainBelief(NamedTuple):
    """The mean alone, where the gains are known beforehand: the steady-state gain, or gains that trials share.

    `fixed` and a step's evidence are pairs of a `System` and a `Gain`, split as for `GaussianBelief`.
    """

    fixed: tuple[System, Gain] | None = None

    def start(self, evidence: tuple[System, Gain]) -> Vector:
        return _whole(evidence, self.fixed)[0].initial.mean

    def predict(self, state: Vector, evidence: tuple[System, Gain]) -> Vector:
        return predict_mean(state, _whole(evidence, self.fixed)[0].transition)

    def update(self, state: Vector, evidence: tuple[System, Gain]) -> tuple[Vector, Array]:
        system, gain = _whole(evidence, self.fixed)
        return update_mean(state, gain, system.observation)


def _whole(evidence: PyTree, fixed: PyTree | None) -> PyTree:
    return evidence if fixed is None else eqx.combine(evidence, fixed)
