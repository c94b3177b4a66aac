"""Stretches of a linear Gaussian model, which join associatively (Sarkka and Garcia-Fernandez 2021)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .gaussian import Gaussian, System, predict, update_covariance
from .gaussian_algebra import (
    Matrix,
    Vector,
    apply,
    general_inverse,
    identity_like,
    product,
    symmetrised,
    transpose,
)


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

    @classmethod
    def empty(cls, like: Matrix) -> "Stretch":
        """Of no steps, for a state with this covariance."""
        eye = identity_like(like)
        return cls(eye, 0 * eye[0], 0 * eye, 0 * eye[0], 0 * eye)


class StretchBelief(NamedTuple):
    """The filter on a state that depends on an unknown earlier one."""

    system: Callable[[Any], System] = lambda evidence: evidence  # that of a step, from its evidence

    def start(self, evidence: Any) -> Stretch:
        mean, covariance = self.system(evidence).initial
        nothing = Stretch.empty(covariance)
        return nothing._replace(dynamics=nothing.covariance, drive=mean, covariance=covariance)

    def predict(self, state: Stretch, evidence: Any) -> Stretch:
        transition = self.system(evidence).transition
        drive, covariance = predict(Gaussian(state.drive, state.covariance), transition)
        carry = jnp.multiply if len(transition.dynamics) == 1 else product
        return state._replace(dynamics=carry(transition.dynamics, state.dynamics), drive=drive, covariance=covariance)

    def update(self, state: Stretch, evidence: Any) -> tuple[Stretch, Array]:
        readout, value, _ = self.system(evidence).observation
        covariance, gain = update_covariance(state.covariance, readout)
        innovation, reach = value - apply(readout, state.drive), product(readout, state.dynamics)
        whitened = transpose(product(gain.whitener, reach))
        updated = Stretch(
            state.dynamics - product(gain.weights, reach),
            state.drive + apply(gain.weights, innovation),
            covariance,
            state.shift + apply(whitened, apply(gain.whitener, innovation)),
            state.precision + product(whitened, transpose(whitened)),
        )
        return updated, jnp.zeros((), value.dtype)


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
