"""The one forward filter: predict, update and a log normaliser at each step, written once over any belief.

Time is the first axis of the evidence. Several trials run side by side in *lanes*, the last axis of every array in a
belief's state, and several short trials may follow one another in one lane: `first` marks where each begins.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree


class Belief(Protocol):
    """A family of distributions over the hidden state, with the model's dynamics. `evidence` is one step's slice."""

    def start(self, evidence: Any) -> Any:
        """p(z_1), before the first sample of a trial is seen."""

    def predict(self, state: Any, evidence: Any) -> Any:
        """p(z_t | x_<t) from p(z_t-1 | x_<t)."""

    def update(self, state: Any, evidence: Any) -> tuple[Any, Array]:
        """p(z_t | x_<=t) and log p(x_t | x_<t), from p(z_t | x_<t)."""


class Step(NamedTuple):
    """One step of the filter, or every step stacked along a leading time axis."""

    predicted: PyTree  # p(z_t | x_<t)
    filtered: PyTree  # p(z_t | x_<=t)
    log_normaliser: Float[Array, "..."]  # log p(x_t | x_<t); zero on padding


def filter_step(
    belief: Belief,
    state: PyTree,
    evidence: PyTree,
    first: Bool[Array, "*lanes"],
    valid: Bool[Array, "*lanes"] | None = None,
) -> Step:
    """Take in one sample. Online decoding calls this directly.

    Where `first` is set the belief starts afresh, and where `valid` is not the state passes through unchanged.
    """
    predicted = _select(first, belief.start(evidence), belief.predict(state, evidence))
    filtered, log_normaliser = belief.update(predicted, evidence)
    if valid is None:
        return Step(predicted, filtered, log_normaliser)
    return Step(predicted, _select(valid, filtered, state), jnp.where(valid, log_normaliser, 0))


def forward_filter(
    belief: Belief,
    evidence: PyTree,
    first: Bool[Array, "time *lanes"],
    valid: Bool[Array, "time *lanes"] | None = None,
    *,
    state: PyTree | None = None,
    reverse: bool = False,
    keep: Callable[[Step], PyTree] = lambda step: step,
    recompute: bool = False,
) -> tuple[PyTree, PyTree]:
    """Filter a whole batch.

    Args:
        state: The filtered state before the first step, to continue an earlier run.
        reverse: Run from the last step to the first, as the backward half of a two-filter smoother does.
        keep: What to store of each step, where the whole `Step` would be too large.
        recompute: Whether a gradient repeats each step, instead of storing all of its intermediate values.

    Returns:
        The last filtered state, and what was kept of each step.
    """
    opening = jax.tree.map(lambda leaf: leaf[0], (evidence, first, valid))
    state = belief.start(opening[0]) if state is None else state
    shapes = jax.eval_shape(lambda: filter_step(belief, state, *opening).filtered)
    state = jax.tree.map(lambda leaf, like: jnp.broadcast_to(leaf, like.shape).astype(like.dtype), state, shapes)

    def advance(state: PyTree, now: tuple) -> tuple[PyTree, PyTree]:
        step = filter_step(belief, state, *now)
        return step.filtered, keep(step)

    body = jax.checkpoint(advance, prevent_cse=False) if recompute else advance
    return jax.lax.scan(body, state, (evidence, first, valid), reverse=reverse)


def _select(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
