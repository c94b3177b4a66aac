"""The two halves of structured mean-field inference in a switching system (Ghahramani and Hinton 2000).

The posterior is approximated as q(states) q(latents). Given either factor, the best other one is an ordinary chain.
A `System` here has an axis of states before the lanes in its transition's arrays.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .categorical import Flags, PerState
from .gaussian import Observation, System, Transition
from .gaussian_algebra import apply, cholesky_and_inverse, log_diagonal, product, transpose
from .gaussian_evidence import from_information
from .kalman import KalmanPosterior, following, kalman_filter, kalman_smoother, over_time


def smooth_latents(
    system: System, probabilities: PerState, first: Flags, valid: Flags
) -> tuple[KalmanPosterior, Float[Array, "time lanes"]]:
    """q(latents), proportional to exp E log p(x, latents | states), and each step's share of its log normaliser.

    An average of log transition densities is one transition times a potential on the earlier latents, which is large
    where the states disagree. The potential joins that step's observation (Barber and Chiappa 2007).
    """
    transition, disagreement = over_time(_averaged, system.transition, _whiteners(system), probabilities)
    disagreement = following(jnp.where((valid & ~first)[:, None, None], disagreement, 0))
    averaged = System(system.initial, transition, over_time(_joined, system.observation, disagreement))
    steps = kalman_filter(averaged, first | ~valid)
    return kalman_smoother(averaged, steps, first, valid), jnp.where(valid, steps.log_normaliser, 0)


def expected_log_transitions(system: System, latents: KalmanPosterior, first: Flags, valid: Flags) -> PerState:
    """E log p(z_t | z_t-1, state) under q(latents), which is the evidence for q(states). Zero where nothing moves."""
    whitener = _whiteners(system)
    dynamics, drive = system.transition.dynamics[0, ..., 0], system.transition.drive
    earlier = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), latents)
    error = latents.mean[:, :, None] - drive - jnp.einsum("ijk,tjl->tikl", dynamics, earlier.mean)
    squares = jnp.square(over_time(apply, whitener, error)).sum(1)
    now = whitener[0, ..., 0]
    before = product(now, dynamics)
    for left, right, moment in (
        (now, now, latents.covariance),
        (now, -2 * before, latents.lagged),
        (before, before, earlier.covariance),
    ):
        squares += jnp.einsum("ijk,tijl->tkl", product(transpose(left), right), moment)
    peak = log_diagonal(whitener[0]) - len(dynamics) * math.log(2 * math.pi) / 2
    return jnp.where((valid & ~first)[:, None], peak - squares / 2, 0)


def _whiteners(system: System) -> Float[Array, "1 latents latents state 1"]:
    return cholesky_and_inverse(system.transition.noise[0])[1][None]


def _averaged(transition: Transition, whitener: Array, shares: Array) -> tuple[Transition, Array]:
    """One step's averaged transition, and the matrix M of the potential exp(-(z, 1)' M (z, 1) / 2) that is left."""
    lanes = transition.drive.shape[-1:]
    dynamics = jnp.broadcast_to(transition.dynamics, transition.dynamics.shape[:-1] + lanes)
    weights = jnp.concatenate([dynamics, transition.drive[:, None]], axis=1)
    precisions = product(transpose(whitener), whitener)
    root, inverse = cholesky_and_inverse((precisions * shares).sum(-2))
    noise = product(transpose(inverse), inverse)
    mean = product(noise, (product(precisions, weights) * shares).sum(-2))
    # As a sum of squares it stays positive, where the difference of two second moments would not.
    apart = product(whitener, weights - mean[:, :, None])
    disagreement = (product(transpose(apart), apart) * shares).sum(-2)
    lost = 2 * (log_diagonal(root) - (log_diagonal(whitener) * shares).sum(0))
    return Transition(mean[:, :-1], mean[:, -1], noise), disagreement.at[-1, -1].add(lost)


def _joined(observation: Observation, potential: Array) -> Observation:
    readout, value = transpose(observation.readout), observation.value
    precision = product(readout, observation.readout) + potential[:-1, :-1]
    joined = from_information(precision, apply(readout, value) - potential[:-1, -1])
    constant = observation.log_scale - (jnp.square(value).sum(0) + potential[-1, -1]) / 2
    return joined._replace(log_scale=joined.log_scale + constant)
