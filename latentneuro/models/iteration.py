"""One iteration of EM, written over the passes that it makes through the data."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..data.batch import Batch, Size
from .gradient import ascend
from .parameters import Params

_MOST_HALVINGS = 6


class Expectation(NamedTuple):
    """The result of an E-step. The first two fields are sums over trials, so parts of a data set add up."""

    objective: Float[Array, ""]  # the log-likelihood, or a lower bound on it, weighted by `batch.weights`
    statistics: PyTree
    memory: PyTree = None  # what is kept for this batch: a variational posterior to start from, or responsibilities


class Largest(NamedTuple):
    """Marks a statistic that is a maximum over the data. All others are sums."""

    value: Array


class Passes(Protocol):
    """The passes over the data that an EM iteration may make."""

    @property
    def size(self) -> Size: ...

    @property
    def gaps(self) -> bool:
        """Whether any value may be missing."""

    def expect(self, model: Any, params: Params, memory: PyTree) -> Expectation:
        """The model's E-step."""

    def expected_log_density(self, model: Any, params: Params, memory: PyTree) -> Array:
        """The model's method of that name. It can be differentiated by `params`."""


class Whole(NamedTuple):
    """`Passes` over one batch."""

    batch: Batch

    @property
    def size(self) -> Size:
        return self.batch.size

    @property
    def gaps(self) -> bool:
        return self.batch.seen is not None

    def expect(self, model: Any, params: Params, memory: PyTree) -> Expectation:
        return model.expect(params, self.batch, memory)

    def expected_log_density(self, model: Any, params: Params, memory: PyTree) -> Array:
        return model.expected_log_density(params, self.batch, memory)


def em_iteration(model: Any, params: Params, data: Passes, memory: PyTree) -> tuple[Params, Expectation]:
    """For each cycle an E-step and the closed-form M-step, and then a climb for the parameters that have none."""
    before = params
    first = latest = data.expect(model, params, memory)
    objective = first.objective + model.log_prior(params, data.size)
    for cycle in range(model.n_cycles):
        if cycle:
            latest = data.expect(model, params, latest.memory)
        params = model.maximise(params, latest.statistics, data.size, cycle)
    if names := model.gradient_parameters(data.size):
        params = ascend(model, params, names, data.size, lambda at: data.expected_log_density(model, at, latest.memory))
    if model.overshoots_in_gaps and data.gaps:
        params = _shortened(model, before, params, data, objective)
    return params, Expectation(objective, first.statistics, latest.memory if model.has("fresh_memory") else None)


def _shortened(model: Any, before: Params, after: Params, data: Passes, objective: Array) -> Params:
    """The step, halved until it does not lower the objective, or else no step."""
    after = {name: jnp.where(jnp.isfinite(after[name]), after[name], old) for name, old in before.items()}

    def part_way(halvings: Array) -> Params:
        share = jnp.where(halvings > _MOST_HALVINGS, 0, 0.5**halvings).astype(objective.dtype)
        return {name: (old + share * (after[name] - old)).astype(old.dtype) for name, old in before.items()}

    def attempt(carry: tuple) -> tuple:
        params = part_way(carry[0])
        lower = ~(data.expect(model, params, None).objective + model.log_prior(params, data.size) >= objective)
        return carry[0] + lower, lower & (carry[0] < _MOST_HALVINGS)

    return part_way(jax.lax.while_loop(lambda carry: carry[1], attempt, (jnp.array(0), jnp.array(True)))[0])
