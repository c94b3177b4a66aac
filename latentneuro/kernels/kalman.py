"""The Kalman filter, the Rauch-Tung-Striebel smoother and path sampling, over whole batches.

Every array of a `System` here has a leading time axis, of length 1 if it is the same at every step. Means are
`(time, latents, *lanes)` and covariances `(time, latents, latents, *lanes)`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._support.device import chunk_length
from .chunks import in_chunks
from .filter import Step, forward_filter
from .gaussian import Gaussian, GaussianBelief, System, Transition
from .gaussian_algebra import (
    Matrix,
    apply,
    cholesky_and_inverse,
    identity_like,
    product,
    sandwich,
    symmetrised,
    transpose,
)
from .stretches import Stretch, StretchBelief, join

Marks = Bool[Array, "time *lanes"]


class KalmanPosterior(NamedTuple):
    """p(z_t | the whole trial). Values on padding are finite and mean nothing."""

    mean: Float[Array, "time latents *lanes"]
    covariance: Float[Array, "time latents latents *lanes"]
    lagged: Float[Array, "time latents latents *lanes"]  # Cov(z_t, z_t-1); zero where a trial starts and on padding


class Backward(NamedTuple):
    """z_t | z_t+1, x_<=t ~ N(offset + gain z_t+1, covariance). The gain is zero where a trial ends."""

    gain: Any
    offset: Array
    covariance: Any


def at_every_step(tree: PyTree) -> PyTree:
    """Give arrays that never change their time axis."""
    return jax.tree.map(lambda leaf: leaf[None], tree)


def in_every_lane(tree: PyTree) -> PyTree:
    """Give arrays that all lanes share their lane axis."""
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


def split_fixed(tree: PyTree) -> tuple[PyTree, PyTree]:
    """The arrays with one step, without their time axis, and the others: a belief's `fixed` and its evidence."""
    fixed, varying = eqx.partition(tree, lambda leaf: len(leaf) == 1)
    return jax.tree.map(lambda leaf: leaf[0], fixed), varying


def over_time(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Apply a function of one step to all steps at once. Time axes of length 1 broadcast."""
    fixed, varying = split_fixed(arguments)
    steps = max(len(leaf) for leaf in jax.tree.leaves(arguments))
    return jax.vmap(lambda now: function(*eqx.combine(now, fixed)), axis_size=steps)(varying)


def kalman_filter(system: System, first: Marks, valid: Marks | None = None) -> Step:
    """The predicted and filtered `Gaussian` and the log normaliser of every step."""
    fixed, evidence = split_fixed(system)
    order = system.transition.noise.shape[1]
    if (length := chunk_length(len(first), order**2 * first[0].size)) is None:
        return forward_filter(GaussianBelief(fixed), evidence, first, valid)[1]
    summary = StretchBelief(lambda now: eqx.combine(now, fixed))

    def extend(stretch: Stretch, steps: tuple) -> Stretch:
        return forward_filter(summary, *steps, state=stretch, keep=lambda step: None)[0]

    def resume(before: Stretch, steps: tuple) -> tuple[Gaussian, Step]:
        return forward_filter(GaussianBelief(fixed), *steps, state=Gaussian(before.drive, before.covariance))

    empty = Stretch.empty(system.transition.noise[0])
    return in_chunks(empty, extend, join, resume, (evidence, first, valid), length)[1]


def kalman_smoother(system: System, steps: Step, first: Marks, valid: Marks | None = None) -> KalmanPosterior:
    """Smooth the `steps` of `kalman_filter`."""
    backward = backward_conditionals(system.transition, steps, first, valid)
    return with_lagged(Gaussian(*_along_backward(backward)), backward)


def sample_paths(
    key: PRNGKeyArray, system: System, steps: Step, first: Marks, valid: Marks | None = None
) -> Float[Array, "time latents *lanes"]:
    """One draw of every trial's path from its posterior, given the `steps` of `kalman_filter`."""
    backward = backward_conditionals(system.transition, steps, first, valid)
    shocks = jax.random.normal(key, backward.offset.shape, backward.offset.dtype)
    scatter = jax.vmap(lambda covariance, shock: apply(cholesky_and_inverse(covariance)[0], shock))(
        backward.covariance, shocks
    )
    return run_backward(backward.gain, backward.offset + scatter)


def backward_conditionals(transition: Transition, steps: Step, first: Marks, valid: Marks | None = None) -> Backward:
    """The posterior as a Markov chain that runs backward in time."""
    transition, predicted, linked = following((transition, steps.predicted, continuing(first, valid)))
    gain, covariance = over_time(
        backward_gain, transition, steps.filtered.covariance, predicted.covariance, linked.at[-1].set(False)
    )
    return Backward(gain, steps.filtered.mean - jax.vmap(apply)(gain, predicted.mean), covariance)


def backward_gain(transition: Transition, filtered: Matrix, predicted: Matrix, linked: Array) -> tuple[Matrix, Matrix]:
    """The gain and covariance of z_t given z_t+1, from this step's filtered and the next one's predicted covariance."""
    eye = identity_like(filtered)
    dynamics = transition.dynamics * eye if len(transition.dynamics) == 1 else transition.dynamics
    whitener = cholesky_and_inverse(predicted)[1]
    gain = jnp.where(linked, product(transpose(product(whitener, product(dynamics, filtered))), whitener), 0)
    # A sum of two positive terms, where the textbook subtracts one covariance from another.
    return gain, symmetrised(sandwich(eye - product(gain, dynamics), filtered) + sandwich(gain, transition.noise))


def run_backward(gain: Array, offset: Array) -> Array:
    """z_t = offset_t + gain_t z_t+1."""
    return _along_backward(Backward(gain, offset, None))[0]


def _along_backward(steps: Backward) -> tuple[Array, Array]:
    """The mean of every z_t, and its covariance if the steps have any."""

    def compose(later: Backward, now: Backward) -> Backward:
        gain = None if later.gain is None else product(now.gain, later.gain)
        spread = None if now.covariance is None else symmetrised(now.covariance + sandwich(now.gain, later.covariance))
        return Backward(gain, now.offset + apply(now.gain, later.offset), spread)

    def run(later: Backward, steps: Backward, reverse: bool = False) -> tuple[Backward, Backward]:
        return jax.lax.scan(lambda later, now: (compose(later, now),) * 2, later, steps, reverse=reverse)

    def resume(later: Backward, steps: Backward, reverse: bool = False) -> tuple[Backward, Backward]:
        return run(later._replace(gain=None), steps, reverse)

    beyond = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), steps)
    if (length := chunk_length(len(steps.offset), steps.offset[0].size * steps.offset.shape[1])) is None:
        return resume(beyond, steps, reverse=True)[1][1:]
    empty = beyond._replace(gain=beyond.gain + identity_like(beyond.gain))
    return in_chunks(empty, lambda *given: run(*given)[0], compose, resume, steps, length, reverse=True)[1][1:]


def with_lagged(states: Gaussian, backward: Backward) -> KalmanPosterior:
    """Add the lag-one covariances to smoothed marginals."""
    earlier_gain = jnp.swapaxes(jnp.roll(backward.gain, 1, axis=0), 1, 2)
    return KalmanPosterior(*states, jax.vmap(product)(states.covariance, earlier_gain))


def continuing(first: Array, valid: Array | None) -> Array:
    """Where a sample follows another of its trial."""
    first = jnp.asarray(first)
    return ~first if valid is None else ~first & valid


def following(tree: PyTree) -> PyTree:
    """Each step's successor. The last step gets the first."""
    return jax.tree.map(lambda leaf: jnp.roll(leaf, -1, axis=0), tree)
