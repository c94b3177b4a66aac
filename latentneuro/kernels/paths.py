"""Whole paths of a discrete state: the most likely one, draws from the posterior, and draws from the chain."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from .._support.device import chunk_length
from .categorical import ChainTables, Flags, PerState, filter_logs, is_last
from .chunks import in_chunks

Path = Int[Array, "time lanes"]


def most_likely_path(dynamics: ChainTables, log_evidence: PerState, first: Flags, valid: Flags) -> Path:
    """The Viterbi path."""
    return _trace_back(dynamics, filter_logs(dynamics, log_evidence, first, valid, best=True), is_last(first, valid))


def posterior_path(
    key: PRNGKeyArray, dynamics: ChainTables, log_evidence: PerState, first: Flags, valid: Flags
) -> Path:
    """A draw from p(z | x), by forward filtering and backward sampling."""
    filtered = filter_logs(dynamics, log_evidence, first, valid, best=False)
    # The largest of log probabilities plus Gumbel noise is a draw, so sampling shares Viterbi's backward pass.
    noise = jax.random.gumbel(key, filtered.shape, filtered.dtype)
    return _trace_back(dynamics, filtered + noise, is_last(first, valid))


def prior_path(key: PRNGKeyArray, dynamics: ChainTables, n_times: int, n_lanes: int) -> Path:
    """A draw from the chain itself, one trial in each lane."""
    noise = jax.random.gumbel(key, (n_times, len(dynamics.log_initial), n_lanes), dynamics.log_initial.dtype)

    def move(state: Array, now: tuple) -> tuple[Array, Array]:
        time, noise, table = now
        row = dynamics.log_transitions[state].T if table is None else table[state, :, jnp.arange(n_lanes)].T
        state = (jnp.where(time == 0, dynamics.log_initial[:, None], row) + noise).argmax(0)
        return state, state

    tables = dynamics.log_transitions if dynamics.varying else None
    return jax.lax.scan(move, jnp.zeros(n_lanes, int), (jnp.arange(n_times), noise, tables))[1]


def _trace_back(dynamics: ChainTables, scores: PerState, last: Flags) -> Path:
    lanes = jnp.arange(scores.shape[-1])

    def choose(following: Array, now: tuple) -> tuple[Array, Array]:
        score, last, table = now
        column = dynamics.log_transitions[:, following] if table is None else table[:, following, lanes]
        state = (score + jnp.where(last, 0, column)).argmax(0)
        return state, state

    def trace(following: Array, steps: tuple, reverse: bool = False) -> tuple[Array, Path]:
        return jax.lax.scan(choose, following, steps, reverse=reverse)

    steps = scores, last, jnp.roll(dynamics.log_transitions, -1, 0) if dynamics.varying else None
    if (length := chunk_length(len(scores), scores[0].size * scores.shape[1])) is None:
        return trace(jnp.zeros_like(lanes), steps, reverse=True)[1]
    # A stretch holds the state in which it begins, for each state that may follow it.
    each = jnp.broadcast_to(jnp.arange(scores.shape[1])[:, None], scores.shape[1:])

    def extend(stretch: Array, steps: tuple) -> Array:
        return jax.vmap(lambda following: trace(following, steps)[0])(stretch)

    def join(later: Array, earlier: Array) -> Array:
        return jnp.take_along_axis(earlier, later, 0)

    return in_chunks(each, extend, join, lambda later, steps: trace(later[0], steps), steps, length, reverse=True)[1]
