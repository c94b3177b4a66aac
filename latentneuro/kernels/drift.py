"""Regressions whose coefficients follow a random walk, for many targets that share their regressors.

The targets then share one covariance and one gain, so a step costs regressors x (regressors + targets). Variances are
in units of the targets' noise. Each function takes one lane, with time as the first axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._support.device import chunk_length
from .chunks import in_chunks
from .filter import forward_filter
from .gaussian import Gaussian, Observation, System, Transition, predict, update_covariance, update_mean
from .stretches import Stretch, StretchBelief, join


class Samples(NamedTuple):
    """targets = regressors' coefficients + noise. Regressors of zero leave the coefficients as they were."""

    regressors: Float[Array, "*time regressor"]
    targets: Float[Array, "*time target"]
    noise: Float[Array, "*time"]
    first: Bool[Array, "*time"]


class Innovation(NamedTuple):
    """The error of the one-step prediction, its variance, and how far it moves the coefficients."""

    error: Float[Array, "*time target"]
    variance: Float[Array, "*time"]
    gain: Float[Array, "*time regressor"]


class Tracked(NamedTuple):
    coefficients: Gaussian  # targets are the lanes: mean (regressor, target), covariance (regressor, regressor, 1)
    innovation: Innovation


class DriftBelief(NamedTuple):
    """The Gaussian belief, with the last innovation kept beside it. Coefficients start as N(0, spread I)."""

    spread: Float[Array, ""]
    drift: Float[Array, ""]

    def start(self, evidence: Samples) -> Tracked:
        regressors, targets = evidence.regressors, evidence.targets
        mean = jnp.zeros((len(regressors), len(targets)), targets.dtype)
        innovation = Innovation(jnp.zeros_like(targets), evidence.noise, jnp.zeros_like(regressors))
        return Tracked(Gaussian(mean, self.spread * _identity(regressors)), innovation)

    def system(self, evidence: Samples) -> System:
        """One step, as a linear Gaussian model."""
        one, white = jnp.ones((1, 1, 1), evidence.targets.dtype), jax.lax.rsqrt(evidence.noise)
        scale = jnp.log(white) - 0.5 * jnp.log(2 * jnp.pi)
        return System(
            self.start(evidence).coefficients,
            Transition(one, 0 * one[0], self.drift * _identity(evidence.regressors)),
            Observation(white * evidence.regressors[None, :, None], white * evidence.targets[None], scale),
        )

    def predict(self, state: Tracked, evidence: Samples) -> Tracked:
        return state._replace(coefficients=predict(state.coefficients, self.system(evidence).transition))

    def update(self, state: Tracked, evidence: Samples) -> tuple[Tracked, Array]:
        """The log normaliser is that of independent targets with unit noise."""
        white, (mean, covariance) = jax.lax.rsqrt(evidence.noise), state.coefficients
        observation = self.system(evidence).observation
        covariance, gain = update_covariance(covariance, observation.readout)
        updated, log_normaliser = update_mean(mean, gain, observation)
        variance = evidence.noise / gain.whitener[0, 0, 0] ** 2
        innovation = Innovation(evidence.targets - evidence.regressors @ mean, variance, white * gain.weights[:, 0, 0])
        return Tracked(Gaussian(updated, covariance), innovation), log_normaliser.sum()


class Evidence(NamedTuple):
    """What a trial's later samples say about a shift in the coefficients.

    These are the gradient of their log density given the earlier samples, and its negative Hessian (r and N in the
    disturbance smoother of Durbin and Koopman).
    """

    score: Float[Array, "regressor target"]
    information: Float[Array, "regressor regressor"]


class Sensitivity(NamedTuple):
    """For a variance v, the derivative of the log-likelihood is (squares - targets x trace) / 2."""

    squares: Array
    trace: Array


def track(belief: DriftBelief, samples: Samples, keep: Callable[[Tracked], PyTree]) -> PyTree:
    """Filter, and store what `keep` takes from each step."""

    def run(samples: Samples, state: Tracked | None = None) -> tuple[Tracked, PyTree]:
        return forward_filter(belief, samples, samples.first, state=state, keep=lambda step: keep(step.filtered))

    if (length := _chunk_length(samples)) is None:
        return run(samples)[1]
    opening = jax.tree.map(lambda leaf: leaf[0], samples)

    def extend(stretch: Stretch, samples: Samples) -> Stretch:
        summary = StretchBelief(belief.system)
        return forward_filter(summary, samples, samples.first, state=stretch, keep=lambda step: None)[0]

    def resume(before: Stretch, samples: Samples) -> tuple[Tracked, PyTree]:
        return run(samples, belief.start(opening)._replace(coefficients=Gaussian(before.drive, before.covariance)))

    return in_chunks(Stretch.empty(_identity(opening.regressors)), extend, join, resume, samples, length)[1]


def sensitivities(
    samples: Samples, innovations: Innovation, weights: Float[Array, " time"]
) -> tuple[Evidence, Sensitivity, Sensitivity]:
    """One backward pass, which stores no matrix for each step.

    Returns:
        The weighted sum over trials of the evidence about the starting coefficients; at each step, the sensitivity to
        the variance that is added to the coefficients there; and the same for the variance of its noise.
    """

    def read(later: Evidence, sample: Samples, innovation: Innovation, weight: Array) -> tuple:
        evidence, noise = _take_in(later, sample, innovation)
        step = Sensitivity((evidence.score**2).sum(), jnp.trace(evidence.information))
        return jax.tree.map(lambda leaf: weight * sample.first * leaf, evidence), (step, noise)

    total, (step, noise) = _backward(read, samples, innovations, weights)
    return total, step, noise


def marginals(belief: DriftBelief, samples: Samples, causal: bool) -> tuple[Array, Array]:
    """The coefficients' filtered or smoothed `(time, regressor, target)` means and `(time, regressor)` variances."""
    if causal:
        return track(
            belief, samples, lambda now: (now.coefficients.mean, now.coefficients.covariance[..., 0].diagonal())
        )

    def read(later: Evidence, sample: Samples, innovation: Innovation, filtered: Gaussian) -> tuple:
        covariance = filtered.covariance[..., 0]
        variance = covariance.diagonal() - (covariance @ later.information * covariance).sum(1)
        return None, (filtered.mean + covariance @ later.score, jnp.maximum(variance, 0))

    filtered = track(belief, samples, lambda now: now)
    return _backward(read, samples, filtered.innovation, filtered.coefficients)[1]


def _backward(read: Callable[..., tuple], samples: Samples, innovations: Innovation, others: PyTree) -> tuple:
    """`read(the later evidence, each step's arguments)` gives something to add up, and something to keep."""
    nothing, steps = _no_evidence(samples), (samples, innovations, others)
    term = jax.eval_shape(read, nothing, *jax.tree.map(lambda leaf: leaf[0], steps))[0]

    def run(later: Evidence, steps: tuple, reverse: bool = False) -> tuple[PyTree, PyTree]:
        def retreat(carry: tuple, now: tuple) -> tuple:
            (later, total), (sample, innovation, _) = carry, now
            term, kept = read(later, *now)
            return (
                _unless_first(_take_in(later, sample, innovation)[0], sample),
                jax.tree.map(jnp.add, total, term),
            ), kept

        kept: PyTree
        (_, total), kept = jax.lax.scan(retreat, (later, jax.tree.map(jnp.zeros_like, term)), steps, reverse=reverse)
        return total, kept

    if (length := _chunk_length(samples)) is None:
        return run(nothing, steps, reverse=True)

    # A stretch holds its own evidence, and the matrix by which it passes on that of later samples.
    def extend(stretch: tuple[Evidence, Array], steps: tuple) -> tuple[Evidence, Array]:
        def retreat(stretch: tuple[Evidence, Array], now: tuple[Samples, Innovation]) -> tuple:
            (later, passing), (sample, innovation) = stretch, now
            passing -= jnp.outer(sample.regressors, innovation.gain @ passing)
            return _unless_first((_take_in(later, sample, innovation)[0], passing), sample), None

        return jax.lax.scan(retreat, stretch, steps[:2])[0]

    def compose(later: tuple[Evidence, Array], earlier: tuple[Evidence, Array]) -> tuple[Evidence, Array]:
        own, passing = earlier
        passed = Evidence(passing @ later[0].score, passing @ later[0].information @ passing.T)
        return jax.tree.map(jnp.add, own, passed), passing @ later[1]

    # The chunks are filled with samples that start no trial, and so add nothing to the sums.
    spare = -len(samples.first) % length
    steps = jax.tree.map(lambda leaf: jnp.pad(leaf, [(spare, 0)] + [(0, 0)] * (leaf.ndim - 1), "edge"), steps)
    steps = steps[0]._replace(first=steps[0].first.at[:spare].set(False)), *steps[1:]
    empty = nothing, jnp.eye(len(nothing.score), dtype=nothing.score.dtype)
    totals, kept = in_chunks(
        empty, extend, compose, lambda later, steps: run(later[0], steps), steps, length, reverse=True
    )
    return jax.tree.map(lambda leaf: leaf.sum(0), totals), jax.tree.map(lambda leaf: leaf[spare:], kept)


def _chunk_length(samples: Samples) -> int | None:
    return chunk_length(len(samples.first), samples.regressors.shape[-1] ** 2)


def _take_in(later: Evidence, sample: Samples, innovation: Innovation) -> tuple[Evidence, Sensitivity]:
    regressors, (error, variance, gain) = sample.regressors, innovation
    pull = later.information @ gain
    residual, precision = error / variance - gain @ later.score, 1 / variance + gain @ pull
    half = jnp.outer(regressors, pull - precision * regressors / 2)
    evidence = Evidence(later.score + jnp.outer(regressors, residual), later.information - (half + half.T))
    return evidence, Sensitivity((residual**2).sum(), precision)


def _unless_first(evidence: PyTree, sample: Samples) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(sample.first, 0, leaf), evidence)


def _no_evidence(samples: Samples) -> Evidence:
    size, dtype = samples.regressors.shape[-1], samples.targets.dtype
    return Evidence(jnp.zeros((size, samples.targets.shape[-1]), dtype), jnp.zeros((size, size), dtype))


def _identity(regressors: Array) -> Array:
    return jnp.eye(len(regressors), dtype=regressors.dtype)[..., None]
