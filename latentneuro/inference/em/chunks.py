"""Advancing EM runs on data that exceed the memory limit: the E-step adds up statistics over parts."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...data.batch import Size
from ...models.base import Expectation, Model, Values, compiled
from ..chunked import ChunkedTrial, Chunks, add
from .batches import Restart
from .loop import EMState, Status, check_step

_check_step = jax.jit(check_step)


def begin_in_parts(start: Values, parts: Chunks) -> EMState:
    params: Any = {name: np.asarray(value, jnp.result_type(float)) for name, value in start.items()}
    last = Expectation(jnp.array(-np.inf, float), None, [None] * len(parts))
    return EMState(params, params, params, last, jnp.int32(Status.RUNNING))


def advance_in_parts(
    restarts: Sequence[Restart], model: Model, parts: Chunks, size: Size, n_values: float, n_steps: int, tol: float
) -> None:
    """`Model.em_step` up to `n_steps` times for each restart, all of which share each pass over the data."""
    for _ in range(n_steps):
        restarts = [restart for restart in restarts if restart.running]
        params = [restart.run.params for restart in restarts]
        first = latest = _expect(model, parts, params, [restart.run.last.memory for restart in restarts])
        for cycle in range(model.n_cycles):
            if cycle:
                latest = _expect(model, parts, params, [each.memory for each in latest])
            params = [
                compiled(model, "maximise", own, each.statistics, options=(size, cycle))
                for own, each in zip(params, latest, strict=True)
            ]
        for restart, updated, scored, last in zip(restarts, params, first, latest, strict=True):
            objective = scored.objective + compiled(model, "log_prior", restart.run.params, options=(size,))
            now = Expectation(objective, scored.statistics, last.memory)
            run, accepted = _check_step(restart.run, updated, now, n_values, tol)
            restart.record(run, [accepted])


def _expect(model: Model, parts: Chunks, params: list, memories: list[list]) -> list[Expectation]:
    sums: list[Any] = [None] * len(params)
    memories = [list(memory) for memory in memories]
    for place, (batch, _) in enumerate(parts if params else ()):
        for index, (own, memory) in enumerate(zip(params, memories, strict=True)):
            if isinstance(batch, ChunkedTrial):
                expectation = batch.expect(model, own)
            else:
                if memory[place] is None and model.has("fresh_memory"):
                    memory[place] = compiled(model, "fresh_memory", own, batch)
                expectation = compiled(model, "expect", own, batch, memory[place])
            sums[index], memory[place] = add(sums[index], expectation[:2]), expectation.memory
    return [
        Expectation(objective, statistics, memory)
        for (objective, statistics), memory in zip(sums, memories, strict=True)
    ]
