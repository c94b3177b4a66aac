"""Advancing EM runs on data that exceed the memory limit, by the model's own iteration.

An iteration asks for passes over the data as it goes. Each restart therefore waits in a thread of its own, and the
caller's thread answers all of their requests with one reading of the data.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._support.device import carried
from ...data.batch import Batch, Size
from ...models.base import Model, Values, compiled
from ...models.iteration import Expectation
from ...models.parameters import Params
from ...precision import computing_in
from ..chunked import ChunkedTrial, Chunks, add, with_gradient
from .batches import Restart
from .loop import Best, EMState, Status, check_step

_check_step = jax.jit(check_step)


class _Request(NamedTuple):
    """Work on every chunk. It gives something to add up and something to keep, from the chunk and what was kept."""

    work: Callable[[Batch | ChunkedTrial, PyTree], tuple[PyTree, PyTree]]
    memory: list[PyTree] | None
    answer: Future


@dataclass(frozen=True)
class _Waiting:
    """`Passes` that are made by another thread. Their `memory` is a list, with an entry for each chunk."""

    size: Size
    gaps: bool
    requests: SimpleQueue
    stopped: Future  # done once no more requests will be answered

    def expect(self, model: Model, params: Params, memory: PyTree) -> Expectation:
        (objective, statistics), kept = self._ask(partial(_expect, model, params), memory)
        return Expectation(objective, statistics, kept)

    def expected_log_density(self, model: Model, params: Params, memory: PyTree) -> Array:
        @jax.custom_vjp
        def total(params: Params) -> Array:
            return self._ask(partial(_value, model, params), memory)[0]

        total.defvjp(
            lambda params: self._ask(partial(_value_and_gradient, model, params), memory)[0],
            lambda gradient, weight: (jax.tree.map(lambda leaf: weight * leaf, gradient),),
        )
        return total(params)

    def _ask(self, work: Callable, memory: PyTree) -> tuple[PyTree, list[PyTree]]:
        self.requests.put(request := _Request(work, memory, Future()))
        wait([request.answer, self.stopped], return_when=FIRST_COMPLETED)
        if not request.answer.done():
            raise CancelledError
        sums, kept = request.answer.result()
        return jax.tree.map(jnp.asarray, sums), kept


def begin_in_chunks(model: Model, start: Values) -> EMState:
    params: Any = {name: jnp.asarray(value, jnp.result_type(float)) for name, value in start.items()}
    lowest = jnp.array(-np.inf, float)
    best = None if model.monotone else Best(lowest, params, None)
    return EMState(params, params, params, Expectation(lowest, None), jnp.int32(Status.RUNNING), best)


def advance_in_chunks(
    restarts: Sequence[Restart], model: Model, chunks: Chunks, n_values: float, n_steps: int, tol: float
) -> None:
    """Give each restart up to `n_steps` iterations."""
    for _ in range(n_steps):
        if not (restarts := [restart for restart in restarts if restart.running]):
            return
        for restart, (updated, now) in zip(restarts, iterate_all(restarts, model, chunks), strict=True):
            run = restart.run
            if run.best is not None and run.best.statistics is None:
                run = run._replace(best=run.best._replace(statistics=now.statistics))
            updated = {name: value.astype(run.params[name].dtype) for name, value in updated.items()}
            run, accepted = _check_step(run, updated, now, n_values, tol)
            restart.record(run, [accepted])


def objective_of(model: Model, candidates: Sequence[Params], chunks: Any) -> list[float]:
    """EM's objective at each set of parameters, from one pass."""
    requests = [_Request(partial(_expect, model, params), None, Future()) for params in candidates]
    _answer(requests, chunks)
    priors = (compiled(model, "log_prior", params, options=(chunks.size,)) for params in candidates)
    return [float(request.answer.result()[0][0] + prior) for request, prior in zip(requests, priors, strict=True)]


def iterate_all(restarts: Sequence[Restart], model: Model, chunks: Any) -> list[tuple[Params, Expectation]]:
    """One iteration of each restart. `chunks` is `Chunks`, or anything with its `size`, `gaps` and batches."""
    requests: SimpleQueue[_Request | None] = SimpleQueue()
    stopped: Future = Future()
    precision = jnp.result_type(float).name

    def iterate(run: EMState) -> tuple[Params, Expectation]:
        try:
            # Without jit, JAX's loops are Python's, and can wait for a pass.
            with computing_in(precision), jax.disable_jit():
                return model.iterate(run.params, _Waiting(chunks.size, chunks.gaps, requests, stopped), run.last.memory)
        finally:
            requests.put(None)

    with ThreadPoolExecutor(len(restarts)) as pool:
        try:
            results = [pool.submit(carried(iterate), restart.run) for restart in restarts]
            waiting: Sequence[Any] = restarts
            while waiting := [request for _ in waiting if (request := requests.get()) is not None]:
                _answer(waiting, chunks)
        finally:
            stopped.set_result(None)
    return [result.result() for result in results]


def _answer(requests: Sequence[_Request], chunks: Chunks) -> None:
    """One pass over the data."""
    sums: list[PyTree] = [None] * len(requests)
    kept: list[list[PyTree]] = [[] for _ in requests]
    for place, (chunk, _) in enumerate(chunks):
        for index, (work, memory, _) in enumerate(requests):
            terms, own = work(chunk, memory and memory[place])
            sums[index] = add(sums[index], terms)
            kept[index].append(own)
    for request, *answer in zip(requests, sums, kept, strict=True):
        request.answer.set_result(answer)


def _expect(model: Model, params: Params, chunk: Batch | ChunkedTrial, memory: PyTree) -> tuple[PyTree, PyTree]:
    if isinstance(chunk, ChunkedTrial):
        expectation = chunk.expect(model, params)
    else:
        if memory is None and model.has("fresh_memory"):
            memory = compiled(model, "fresh_memory", params, chunk)
        expectation = compiled(model, "expect", params, chunk, memory if model.has("fresh_memory") else None)
    return expectation[:2], expectation.memory


def _value(model: Model, params: Params, chunk: Batch | ChunkedTrial, memory: PyTree) -> tuple[Array, None]:
    if isinstance(chunk, ChunkedTrial):
        return chunk.with_gradient(model, params, memory)[0], None
    return compiled(model, "expected_log_density", params, chunk, memory), None


def _value_and_gradient(model: Model, params: Params, chunk: Batch | ChunkedTrial, memory: PyTree) -> tuple[Any, None]:
    if isinstance(chunk, ChunkedTrial):
        return chunk.with_gradient(model, params, memory), None
    return with_gradient(model, params, chunk, memory), None
