"""The Kalman smoother of a time-invariant model, with covariances computed once for all trials that share them.

Covariances depend on which values are seen, not on the values. They are run along *tracks*, and each sample looks its
own up. With nothing missing there is one track, indexed by the position in the trial. Otherwise there is one for each
distinct lane of the mask. What is left for each trial is a recursion on means.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .filter import Step, forward_filter
from .gaussian import Gain, KnownGainBelief, System, update_covariance
from .gaussian_algebra import Matrix, apply, cholesky_and_inverse, product, sandwich, symmetrised, transpose
from .gaussian_evidence import channel_precision
from .kalman import backward_gain, following, over_time, run_backward, split_fixed

_FEW_TRACKS = 12
_STRETCH = 128  # steps

Table = Float[Array, "time latents latents tracks"]


class Tracks(NamedTuple):
    first: Bool[Array, "time tracks"]  # where a trial starts, and on padding
    seen: Bool[Array, "time tracks channels"] | None
    place: tuple[Array, Array] | None  # each sample's step and track; None if they are its own step and track 0
    n_used: Int[Array, ""] | int  # the tracks in use, which come first

    def look_up(self, table: PyTree) -> PyTree:
        """From `(time, ..., tracks)` to `(time, ..., lanes)`."""
        if self.place is None:
            return table
        step, track = self.place
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[step, ..., track], 1, -1), table)

    def add_up(self, values: Float[Array, "time lanes"]) -> Float[Array, "time tracks"]:
        if self.place is None:
            return values.sum(1, keepdims=True)
        return jnp.zeros(self.first.shape, values.dtype).at[self.place].add(values)


class Covariances(NamedTuple):
    factors: tuple[Table, Table]  # the `cholesky_and_inverse` of the channels' precision, for `project`
    gain: Gain
    filtered: Table
    backward_gain: Table
    backward: Table  # of z_t given z_t+1


class Spread(NamedTuple):
    """Weighted sums of the smoothed covariances of the samples that share a step of a track."""

    total: Table
    continued: Table  # of the samples that are not the last of their trial
    lagged: Table  # Cov(z_t+1, z_t)


def find_tracks(position: Int[Array, "time lanes"], seen: Array | None, aligned: bool = False) -> Tracks:
    """Tracks for a batch. `position` is each sample's index in its trial, and -1 on padding.

    Args:
        aligned: Every trial starts at step 0, so that complete data need no look-up.
    """
    steps = jnp.arange(len(position))[:, None]
    if seen is None:
        return Tracks(steps == 0, None, None if aligned else (jnp.maximum(position, 0), jnp.zeros_like(position)), 1)
    examples, track = _distinct_lanes(position, seen)
    return Tracks(position[:, examples] <= 0, seen[:, examples], (steps, track[None]), track.max() + 1)


def shared_covariances(system: System, loadings: Array, noise: Array, tracks: Tracks) -> Covariances:
    """Everything that does not depend on the data's values. Only the covariances and dynamics of `system` are read."""
    transition = system.transition
    belief = _CovarianceBelief(system.initial.covariance[0], transition.dynamics[0], transition.noise[0])

    @jax.jit
    def run(first: Array, seen: Array | None, state: tuple[Matrix, Gain] | None = None) -> Covariances:
        factors = jax.vmap(cholesky_and_inverse)(channel_precision(loadings, noise, seen))
        factors = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(first), *leaf.shape[1:])), factors)
        filtered, gain = forward_filter(belief, factors[0], first, state=state, keep=lambda step: step.filtered)[1]
        predicted, linked = jax.vmap(belief.carry)(filtered), following(~first).at[-1].set(True)
        return Covariances(factors, gain, filtered, *over_time(backward_gain, transition, filtered, predicted, linked))

    if tracks.seen is None and len(tracks.first) > 4 * _STRETCH:
        return _until_steady(run, len(tracks.first))
    n_tracks = tracks.first.shape[1]
    if n_tracks < 2 * _FEW_TRACKS:
        return run(tracks.first, tracks.seen)

    # The number of distinct masks is not known when this is compiled. If they are few, the other tracks are skipped.
    def few() -> Covariances:
        found = run(*jax.tree.map(lambda leaf: leaf[:, :_FEW_TRACKS], tracks[:2]))
        return jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, 0)] * 3 + [(0, n_tracks - _FEW_TRACKS)]), found)

    return jax.lax.cond(tracks.n_used <= _FEW_TRACKS, few, lambda: run(tracks.first, tracks.seen))


def filter_means(system: System, gain: Gain, first: Array, valid: Array) -> Step:
    """The predicted and filtered means and the log normaliser of every step, given each sample's gain."""
    fixed, evidence = split_fixed((system, gain))
    return forward_filter(KnownGainBelief(fixed), evidence, first, valid)[1]


def smooth_means(steps: Step, gain: Array, position: Array) -> Float[Array, "time latents lanes"]:
    """Smooth the `steps` of `filter_means`, given each sample's backward gain."""
    gain = jnp.where(following(position > 0)[:, None, None], gain, 0)
    return run_backward(gain, steps.filtered - jax.vmap(apply)(gain, following(steps.predicted)))


def summed_spread(covariances: Covariances, tracks: Tracks, position: Array, weights: Array) -> Spread:
    """Smoothed covariances differ with a trial's length, but their recursion is linear, so one pass gives their sum."""
    continues = following(position > 0)
    continuing, ending = (tracks.add_up(weights * mask)[:, None, None] for mask in (continues, ~continues))

    def retreat(later: Matrix, now: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, Spread]:
        gain, own, last = now
        lagged = product(later, transpose(gain))
        continued = symmetrised(own + product(gain, lagged))
        return continued + last, Spread(continued + last, continued, lagged)

    steps = covariances.backward_gain, continuing * covariances.backward, ending * covariances.filtered
    return jax.lax.scan(retreat, jnp.zeros_like(covariances.filtered[0]), steps, reverse=True)[1]


class _CovarianceBelief(NamedTuple):
    """The state is a covariance and the latest gain, and the evidence is the transposed readout."""

    initial: Matrix
    dynamics: Matrix
    noise: Matrix

    def start(self, evidence: Matrix) -> tuple[Matrix, Gain]:
        return self.initial, Gain(jnp.zeros_like(evidence), jnp.zeros_like(evidence))

    def predict(self, state: tuple[Matrix, Gain], evidence: Matrix) -> tuple[Matrix, Gain]:
        return self.carry(state[0]), state[1]

    def carry(self, covariance: Matrix) -> Matrix:
        return sandwich(self.dynamics, covariance) + self.noise

    def update(self, state: tuple[Matrix, Gain], evidence: Matrix) -> tuple[tuple[Matrix, Gain], Array]:
        return update_covariance(state[0], transpose(evidence)), jnp.zeros(())


def _until_steady(run: Callable[..., Covariances], n_times: int) -> Covariances:
    """One complete track, in stretches. Once a stretch changes nothing beyond round-off, it is repeated."""

    def extend(latest: Covariances, start: Array) -> tuple[Covariances, Covariances]:
        before, after = latest.filtered[0, ..., 0], latest.filtered[-1, ..., 0]
        spread = jnp.sqrt(jnp.diagonal(after))
        steady = (jnp.abs(after - before) < 64 * jnp.finfo(after.dtype).eps * jnp.outer(spread, spread)).all()
        state = jax.tree.map(lambda leaf: leaf[-1], (latest.filtered, latest.gain))
        latest = jax.lax.cond(steady, lambda: latest, lambda: run(start + steps == 0, None, state))
        return latest, latest

    steps = jnp.arange(_STRETCH)[:, None]
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, steps == 0, None))
    stretches = jax.lax.scan(extend, nothing, jnp.arange(0, n_times, _STRETCH))[1]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n_times], stretches)


def _distinct_lanes(position: Array, seen: Array) -> tuple[Array, Array]:
    """An example of each distinct lane, and which of them each lane equals."""
    n_times, n_lanes, n_channels = seen.shape
    salts = np.random.default_rng(0).integers(2**32, size=n_times + n_channels, dtype=np.uint32) | 1
    rows = (seen * salts[n_times:]).sum(-1, dtype=np.uint32) + position.astype(np.uint32)
    checksums = ((rows ^ (rows >> 15)) * salts[:n_times, None]).sum(0, dtype=np.uint32)
    _, examples, track = jnp.unique(checksums, return_index=True, return_inverse=True, size=n_lanes)
    # Two different lanes with one checksum only cost the sharing.
    equal = (seen == seen[:, examples[track]]).all() & (position == position[:, examples[track]]).all()
    return jnp.where(equal, examples, jnp.arange(n_lanes)), jnp.where(equal, track, jnp.arange(n_lanes))
