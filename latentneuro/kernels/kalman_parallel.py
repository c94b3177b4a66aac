"""The Kalman filter and smoother as associative scans (Sarkka and Garcia-Fernandez 2021).

They take and return what their sequential forms do. Their depth grows with the logarithm of the length, at several
times the arithmetic, which suits one long recording on a GPU.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .filter import Step, filter_step
from .gaussian import Gaussian, GaussianBelief, System, update_covariance
from .gaussian_algebra import (
    Matrix,
    Vector,
    apply,
    general_inverse,
    identity_like,
    product,
    sandwich,
    symmetrised,
    transpose,
)
from .kalman import Backward, KalmanPosterior, Marks, backward_conditionals, over_time, with_lagged


class Stretch(NamedTuple):
    """Some consecutive steps, as a function of the state z before them.

    Given their data, the state after them is N(dynamics z + drive, covariance), and the likelihood of those data is
    proportional to exp(shift' z - z' precision z / 2).
    """

    dynamics: Matrix
    drive: Vector
    covariance: Matrix
    shift: Vector
    precision: Matrix


def one_step(system: System, first: Array, valid: Array) -> Stretch:
    """The stretch of a single sample. Padding changes nothing."""
    initial, transition, (readout, value, _) = system
    eye = identity_like(transition.noise)
    dynamics = transition.dynamics * eye if len(transition.dynamics) == 1 else transition.dynamics
    dynamics = jnp.where(first, 0, dynamics)
    drive = jnp.where(first, initial.mean, transition.drive)
    covariance, gain = update_covariance(jnp.where(first, initial.covariance, transition.noise), readout)
    innovation, reach = value - apply(readout, drive), product(readout, dynamics)
    whitened = transpose(product(gain.whitener, reach))
    stretch = Stretch(
        dynamics - product(gain.weights, reach),
        drive + apply(gain.weights, innovation),
        covariance,
        apply(whitened, apply(gain.whitener, innovation)),
        product(whitened, transpose(whitened)),
    )
    return Stretch(jnp.where(valid, stretch.dynamics, eye), *(jnp.where(valid, part, 0) for part in stretch[1:]))


def join(early: Stretch, late: Stretch) -> Stretch:
    """One stretch followed by another."""
    damping = general_inverse(identity_like(early.covariance) + product(early.covariance, late.precision))
    onward, back = product(late.dynamics, damping), transpose(product(damping, early.dynamics))
    return Stretch(
        product(onward, early.dynamics),
        apply(onward, early.drive + apply(early.covariance, late.shift)) + late.drive,
        symmetrised(product(product(onward, early.covariance), transpose(late.dynamics))) + late.covariance,
        apply(back, late.shift - apply(late.precision, early.drive)) + early.shift,
        symmetrised(product(product(back, late.precision), early.dynamics)) + early.precision,
    )


def parallel_filter(system: System, first: Marks, valid: Marks | None = None) -> Step:
    """`kalman_filter` by an associative scan."""
    stretches = over_time(one_step, system, first, jnp.ones_like(first) if valid is None else valid)
    whole = jax.lax.associative_scan(jax.vmap(join), stretches)
    before = Gaussian(jnp.roll(whole.drive, 1, axis=0), jnp.roll(whole.covariance, 1, axis=0))
    # With every earlier state known, the filter's own step gives the predictions and normalisers all at once.
    return over_time(lambda *now: filter_step(GaussianBelief(), *now), before, system, first, valid)


def parallel_smoother(system: System, steps: Step, first: Marks, valid: Marks | None = None) -> KalmanPosterior:
    """`kalman_smoother` by an associative scan."""

    def compose(late: Backward, early: Backward) -> Backward:
        covariance = symmetrised(early.covariance + sandwich(early.gain, late.covariance))
        return Backward(product(early.gain, late.gain), early.offset + apply(early.gain, late.offset), covariance)

    backward = backward_conditionals(system.transition, steps, first, valid)
    whole = jax.lax.associative_scan(jax.vmap(compose), backward, reverse=True)
    return with_lagged(Gaussian(whole.offset, whole.covariance), backward)
