"""Limits of a time-invariant system, by doubling: each round covers twice as many steps as the last.

Matrices are `(rows, columns, *lanes)`, with any number of lane axes or none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .filter import filter_step
from .gaussian import Gain, Gaussian, Observation, System, Transition, update_covariance
from .gaussian_algebra import Matrix, product, sandwich, symmetrised
from .stretches import Stretch, StretchBelief, join

# 2^50 steps: enough for any decay that float64 can tell from none.
_DOUBLINGS = 50


class SteadyState(NamedTuple):
    predicted: Matrix  # solves the discrete algebraic Riccati equation
    filtered: Matrix
    gain: Gain


def solve_lyapunov(dynamics: Matrix, noise: Matrix) -> Matrix:
    """The stationary covariance P = dynamics P dynamics' + noise. NaN where the dynamics are not stable."""

    def double(_: int, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        power, covariance = state
        return product(power, power), symmetrised(covariance + sandwich(power, covariance))

    dynamics, noise = jnp.broadcast_arrays(dynamics, noise)
    power, covariance = jax.lax.fori_loop(0, _DOUBLINGS, double, (dynamics, noise))
    return jnp.where((jnp.abs(power) < jnp.finfo(power.dtype).eps).all((0, 1)), covariance, jnp.nan)


def steady_state(dynamics: Matrix, noise: Matrix, readout: Matrix) -> SteadyState:
    """The covariances and gain that the filter converges to, for an `Observation` with this readout.

    The dynamics may be unstable, as long as the readout sees every mode that does not decay.
    """
    zero = jnp.zeros_like(noise[:, 0])
    unobserved = Observation(readout, jnp.zeros_like(readout[:, 0]), zero[0])
    system = System(Gaussian(zero, noise), Transition(dynamics, zero, noise), unobserved)
    stretch = filter_step(StretchBelief(), Stretch.empty(noise), system, jnp.array(False)).filtered
    filtered = jax.lax.fori_loop(0, _DOUBLINGS, lambda _, half: join(half, half), stretch).covariance
    predicted = symmetrised(sandwich(dynamics, filtered)) + noise
    return SteadyState(predicted, *update_covariance(predicted, readout))
