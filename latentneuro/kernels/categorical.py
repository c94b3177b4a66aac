"""Inference over a discrete hidden state: the categorical belief, its filter, smoother and likelihood.

`log_evidence[t, k, lane]` is log p(x_t | z_t = k). Everything here runs on `filter.forward_filter`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._support.device import chunk_length
from .chunks import in_chunks
from .filter import Step, filter_step, forward_filter

PerState = Float[Array, "time state lanes"]
Flags = Bool[Array, "time lanes"]
LOG_ZERO = -1e30  # stands for log 0, so that a state which cannot be reached still has finite weights


class ChainTables(eqx.Module):
    """A Markov chain, as log probabilities. Time-varying transitions are indexed by the step that they lead into.

    Scaled probabilities are several times faster than logs, and as exact while no state can become impossible.
    Set `sparse` if any probability may be zero: a state that has underflowed can then be the only explanation left.
    """

    log_initial: Float[Array, " state"]
    log_transitions: Float[Array, "state state"] | Float[Array, "time state state lanes"]
    sparse: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, initial: Array, transitions: Array, *, sparse: bool = False) -> "ChainTables":
        """From probabilities. A zero gets a zero gradient instead of NaN."""

        def log(p: Array) -> Array:
            return jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1)), -jnp.inf)

        return cls(log(initial), log(transitions), sparse)

    @property
    def varying(self) -> bool:
        return self.log_transitions.ndim == 4


class HMMPosterior(NamedTuple):
    """The posterior over states, each sample multiplied by its weight."""

    log_normaliser: Float[Array, "time lanes"]  # log p(x_t | x_<t), unweighted
    probabilities: PerState  # p(z_t | x)
    starts: Float[Array, " state"]  # expected first states
    transition_counts: Array  # expected, and shaped like the chain's own table


class Categorical(NamedTuple):
    """The belief as probabilities. A step's evidence is `(likelihoods, transitions if they vary)`."""

    initial: Array
    transitions: Array | None

    def start(self, evidence: tuple) -> Array:
        return self.initial[:, None]

    def predict(self, state: Array, evidence: tuple) -> Array:
        if self.transitions is None:
            return (evidence[1] * state[:, None]).sum(0)
        # A fused sum beats a matrix product until the product has enough work to pay for its call.
        if len(state) <= 4 or state.size <= 64:
            return (self.transitions[:, :, None] * state[:, None]).sum(0)
        return self.transitions.T @ state

    def update(self, state: Array, evidence: tuple) -> tuple[Array, Array]:
        joint = state * evidence[0]
        total = joint.sum(0)
        return joint / total, jnp.log(total)


class LogCategorical(NamedTuple):
    """The belief as log probabilities. With `best`, it follows the best path to each state, as Viterbi does."""

    initial: Array
    transitions: Array | None
    best: bool = False

    def start(self, evidence: tuple) -> Array:
        return self.initial[:, None]

    def predict(self, state: Array, evidence: tuple) -> Array:
        transitions = evidence[1] if self.transitions is None else self.transitions[:, :, None]
        return self._total(transitions + state[:, None])

    def update(self, state: Array, evidence: tuple) -> tuple[Array, Array]:
        joint = state + evidence[0]
        total = self._total(joint)
        return joint - total, total

    def _total(self, terms: Array) -> Array:
        return terms.max(0) if self.best else logsumexp(terms, axis=0)


def filter_states(dynamics: ChainTables, log_evidence: PerState, first: Flags, valid: Flags) -> tuple[PerState, Array]:
    """p(z_t | x_<=t) and log p(x_t | x_<t)."""
    filtered, log_normaliser = _forward(dynamics, log_evidence, first, valid)
    return jnp.exp(filtered) if dynamics.sparse else filtered, log_normaliser


def smooth_states(
    dynamics: ChainTables, log_evidence: PerState, first: Flags, valid: Flags, weights: Array | None = None
) -> HMMPosterior:
    """The two-filter smoother. `weights`, one for each sample, are constant within a trial."""
    filtered, log_normaliser = _forward(dynamics, log_evidence, first, valid)
    weights = jnp.ones_like(log_normaliser) if weights is None else weights
    return HMMPosterior(log_normaliser, *_backward(dynamics, log_evidence, first, valid, filtered, weights))


def step_states(dynamics: ChainTables, state: Array | None, log_evidence: Float[Array, "state lanes"]) -> Array:
    """One online step in log probabilities: log p(z_t | x_<=t). `state` is None at the start of a trial."""
    table = dynamics.log_transitions
    belief = LogCategorical(dynamics.log_initial, None if dynamics.varying else table)
    evidence = (log_evidence, table[-1] if dynamics.varying else None)
    previous = jnp.zeros_like(log_evidence) if state is None else state
    return filter_step(belief, previous, evidence, jnp.asarray(state is None)).filtered


def filter_logs(dynamics: ChainTables, log_evidence: PerState, first: Flags, valid: Flags, *, best: bool) -> PerState:
    """The filter in log space, for the algorithms that pick one path."""
    table = dynamics.log_transitions
    belief = LogCategorical(dynamics.log_initial, None if dynamics.varying else table, best)
    evidence = (jnp.where(valid[:, None], log_evidence, 0), table if dynamics.varying else None)
    return _run(belief, evidence, first | ~valid, lambda step: step.filtered)


def is_last(first: Flags, valid: Flags) -> Flags:
    """Where a trial ends. Each step of padding counts as a trial of its own."""
    return jnp.concatenate([(first | ~valid)[1:], jnp.ones_like(first[:1])])


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def trial_log_likelihood(
    n_trials: int, dynamics: ChainTables, log_evidence: PerState, first: Flags, valid: Flags, trial: Int[Array, "..."]
) -> Float[Array, " trials"]:
    """log p(x) of each trial. Its gradient is the posterior, so the smoother replaces autodiff through the scan."""
    return _likelihood_forward(n_trials, dynamics, log_evidence, first, valid, trial)[0]


def _likelihood_forward(
    n_trials: int, dynamics: ChainTables, log_evidence: Array, first: Array, valid: Array, trial: Array
) -> tuple[Array, tuple]:
    filtered, log_normaliser = _forward(dynamics, log_evidence, first, valid)
    totals = jnp.zeros(n_trials, log_normaliser.dtype).at[trial].add(log_normaliser)
    return totals, (dynamics, log_evidence, first, valid, trial, filtered)


def _likelihood_backward(n_trials: int, saved: tuple, cotangent: Array) -> tuple:
    dynamics, log_evidence, first, valid, trial, filtered = saved
    probabilities, starts, moves = _backward(dynamics, log_evidence, first, valid, filtered, cotangent[trial])
    return ChainTables(starts, moves, dynamics.sparse), probabilities, None, None, None


trial_log_likelihood.defvjp(_likelihood_forward, _likelihood_backward)


def _run(
    belief: Categorical | LogCategorical,
    evidence: tuple,
    first: Flags,
    keep: Callable[[Step], PyTree],
    reverse: bool = False,
) -> Any:
    """The filter, along time or in chunks. A stretch holds where each earlier state leads, and its log likelihood."""
    n_times, n_states, n_lanes = evidence[0].shape
    if (length := chunk_length(n_times, n_states**2 * n_lanes)) is None:
        return forward_filter(belief, evidence, first, reverse=reverse, keep=keep)[1]
    logs = isinstance(belief, LogCategorical)
    # Every state keeps a trace of weight, so that a start from one that leads nowhere stays finite.
    own, trace = jnp.eye(n_states, dtype=bool)[..., None], jnp.finfo(evidence[0].dtype).tiny ** 0.5
    certain = (jnp.where(own, 0, LOG_ZERO) if logs else jnp.where(own, 1, trace)).astype(evidence[0].dtype)

    def extend(stretch: tuple[Array, Array], steps: tuple) -> tuple[Array, Array]:
        def run(state: Array) -> tuple[Array, Array]:
            return forward_filter(belief, *steps, state=state, keep=lambda step: step.log_normaliser)

        ends, log_normaliser = jax.vmap(run)(stretch[0])
        return ends, stretch[1] + log_normaliser.sum(1)

    def join(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        """The later stretch acts as one step: its likelihoods are the evidence, and its ends the transitions."""
        scale = late[1] - late[1].max(0)
        step, moving = (scale if logs else jnp.exp(scale), late[0]), belief._replace(transitions=None)
        between, gain = jax.vmap(lambda state: moving.update(state, step))(early[0])
        return jax.vmap(lambda state: moving.predict(state, step))(between), early[1] - early[1].max(0) + gain

    def resume(before: tuple[Array, Array], steps: tuple) -> PyTree:
        return forward_filter(belief, *steps, state=before[0][0], keep=keep)

    return in_chunks((certain, 0 * certain[0]), extend, join, resume, (evidence, first), length, reverse=reverse)[1]


def _problem(
    log_initial: Array, table: Array, log_evidence: Array, valid: Array, sparse: bool
) -> tuple[Categorical | LogCategorical, tuple, Array]:
    """A belief, its evidence scaled to a peak of one at each step, and the log of that scale."""
    log_evidence = jnp.where(valid[:, None], log_evidence, 0)
    peak = log_evidence.max(1)
    parts = (log_initial, table, log_evidence - peak[:, None])
    initial, table, evidence = parts if sparse else map(jnp.exp, parts)
    constant, varying = (None, table) if table.ndim == 4 else (table, None)
    belief = LogCategorical(initial, constant) if sparse else Categorical(initial, constant)
    return belief, (evidence, varying), peak


def _forward(dynamics: ChainTables, log_evidence: Array, first: Array, valid: Array) -> tuple[Array, Array]:
    # Restarting on padding is cheaper than masking each step, and the filler never reaches a real sample.
    belief, evidence, peak = _problem(
        dynamics.log_initial, dynamics.log_transitions, log_evidence, valid, dynamics.sparse
    )
    filtered, log_normaliser = _run(belief, evidence, first | ~valid, lambda step: step[1:])
    return filtered, jnp.where(valid, log_normaliser + peak, 0)


def _backward(
    dynamics: ChainTables, log_evidence: Array, first: Array, valid: Array, filtered: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Run the same filter against time, and join it with the forward one."""
    table, last = dynamics.log_transitions, is_last(first, valid)
    reversed_table = jnp.roll(table, -1, 0).swapaxes(1, 2) if dynamics.varying else table.T
    flat = jnp.zeros_like(dynamics.log_initial)
    belief, evidence, _ = _problem(flat, reversed_table, log_evidence, valid, dynamics.sparse)
    # future is proportional to p(x_>t | z_t), and onward to p(x_>=t | z_t).
    future, onward = _run(belief, evidence, last, lambda step: step[:2], reverse=True)

    weights = jnp.where(valid, weights, 0)
    moving = jnp.where(last, 0, weights)[:-1]
    into_next = table[1:] if dynamics.varying else table[:, :, None]
    if dynamics.sparse:
        before = filtered - logsumexp(filtered + future, axis=1, keepdims=True)
        posterior = jnp.exp(before + future)
        log_pairs = before[:-1, :, None] + into_next + onward[1:, None]
        pairs = jnp.exp(jnp.where(last[:-1, None, None], -jnp.inf, log_pairs)) * moving[:, None, None]
        moves = pairs if dynamics.varying else pairs.sum((0, 3))
    else:
        before = filtered / (filtered * future).sum(1, keepdims=True)
        posterior = before * future
        leaving = before[:-1] * moving[:, None]
        if dynamics.varying:
            moves = leaving[:, :, None] * jnp.exp(into_next) * onward[1:, None]
        else:
            moves = jnp.exp(table) * jnp.einsum("til,tjl->ij", leaving, onward[1:])
    if dynamics.varying:
        moves = jnp.concatenate([jnp.zeros_like(table[:1]), moves])
    posterior = posterior * weights[:, None]
    return posterior, jnp.where(first[:, None], posterior, 0).sum((0, 2)), moves
