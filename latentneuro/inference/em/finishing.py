"""The end of EM for a model whose iterations climb a stand-in for its likelihood: L-BFGS on the likelihood itself.

The optimiser runs on the host, so that the filter's gradient is compiled once, and data in parts need no other code.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from ..._support.compiling import outermost_jit
from ..._support.device import carried
from ..._support.machine import usable_cores
from ..._support.memory import memory_limit
from ...data.batch import Batch, Size
from ...models.base import Model, Values, compiled
from ...models.coordinates import at_position, position_of
from ...precision import computing_in
from ..chunked import Chunks, add
from ..problem import Problem
from .batches import Restart
from .loop import Status, begin, run_em

_MEMORY = 30  # steps from which L-BFGS estimates the curvature
_PATIENCE = 3  # its gains are uneven, so this many in a row must be small
_N_PROBES = 4
_NUDGE = 1e-3
_SMALL = 2**28  # bytes of work, up to which one more gradient costs less than its compilation

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_position_of = outermost_jit(position_of, static_argnames="size")
_at_position = outermost_jit(at_position, static_argnames="size")


@contextmanager
def compiling_ahead(problem: Problem) -> Iterator[None]:
    """Compile what `finished` needs in another thread, while this one compiles and runs EM."""
    model, size, precision = problem.model, problem.setup.size, jnp.result_type(float).name
    small = 2 * problem.n_bytes < min(_SMALL, memory_limit())
    if not (model.needs_finishing and model.free_parameters(size) and small and usable_cores() > 1):
        yield
        return

    @carried
    def run_once() -> None:
        with computing_in(precision):
            params = jax.device_put(
                {name: np.ones(kind.shape, precision) for name, kind in model.parameters(size).items()}
            )
            position = np.zeros_like(_position_of(model, params, size))
            _with_gradient(model, position, problem.batch(), 1.0)
            _at_position(model, position, size)

    with ThreadPoolExecutor(1) as pool:
        # Any error comes up again where the work is done in earnest.
        pool.submit(run_once)
        yield


def finished(restart: Restart, problem: Problem, max_iter: int, tol: float) -> Restart:
    """The run after up to `max_iter` more steps, none of which lowers the log-likelihood plus the log prior."""
    model, size, run = problem.model, problem.setup.size, restart.run
    if not model.needs_finishing or int(run.status) == Status.NOT_FINITE or not model.free_parameters(size):
        return restart
    whole = problem.batch() if problem.n_bytes <= memory_limit() else None
    parts: Any = Chunks(problem.setup, problem.trials) if whole is None else [(whole, None)]
    start = np.asarray(_position_of(model, run.params, size))

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        sums = None
        for index, (batch, _) in enumerate(parts):
            sums = add(sums, _with_gradient(model, position.astype(start.dtype), batch, float(index == 0)))
        return float(sums[0]), np.asarray(sums[1], float)  # type: ignore[index]

    position, history, settled = _climb(objective, start.astype(float), max_iter, tol * problem.n_values)
    if not history:
        return restart
    params = jax.device_get(_at_position(model, position.astype(start.dtype), size))
    params = {name: np.asarray(params[name], start.dtype) for name in run.params}
    if whole is None:
        statistics = _statistics(model, params, parts)
    else:
        # One step of the loop that is already compiled.
        statistics = run_em(model, begin(model, params, whole), whole, 1.0, 1, 0.0)[0].last.statistics
    status = np.int32(Status.CONVERGED if settled else Status.RUNNING)
    run = run._replace(params=params, last=run.last._replace(statistics=statistics), status=status, best=None)  # type: ignore[arg-type]
    # The earlier values are of another objective. They are shown where they are a lower bound, as they mostly are.
    earlier = restart.history if restart.history[-1] <= history[0] else []
    return Restart(restart.problem, run, earlier + history)


def _statistics(model: Model, params: Values, parts: Iterable[tuple[Batch, Any]]) -> Any:
    sums = None
    for batch, _ in parts:
        sums = add(sums, compiled(model, "expect", params, batch).statistics)
    return sums


@outermost_jit
def _with_gradient(model: Model, position: Array, batch: Batch, prior_weight: Array) -> tuple[Array, Array]:
    def objective(position: Array, size: Size) -> Array:
        params = at_position(model, position, size)
        return batch.weights @ model.log_likelihood(params, batch) + prior_weight * model.log_prior(params, size)

    return jax.value_and_grad(partial(objective, size=batch.size))(position)


def _climb(
    objective: Objective, start: np.ndarray, max_iter: int, enough: float
) -> tuple[np.ndarray, list[float], bool]:
    """The best position, the objective after each step, and whether it stopped gaining `enough` in a step."""
    opening, slope = objective(start)
    if not np.isfinite([opening, *slope]).all():
        return start, [], False
    # Scales at which each row of the Hessian has length about one, from its products with random signs.
    probes = np.random.default_rng(0).choice([-_NUDGE, _NUDGE], (_N_PROBES, len(start)))
    lengths = np.sqrt(np.mean([(objective(start + probe)[1] - slope) ** 2 for probe in probes], axis=0)) / _NUDGE
    scale = np.fmax(lengths, 1) ** -0.5
    best, history = start, [opening]

    def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = objective(start + scale * white)
        # A finite penalty makes the line search back off, where NaN would end it.
        return (opening - value, -scale * slope) if np.isfinite([value, *slope]).all() else (abs(opening), 0 * white)

    def record(intermediate_result: Any) -> None:
        nonlocal best
        if (reached := opening - intermediate_result.fun) > history[-1]:
            best = start + scale * intermediate_result.x
            history.append(reached)
        if len(history) > _PATIENCE and history[-1] - history[-1 - _PATIENCE] < _PATIENCE * enough:
            raise StopIteration

    options = {"maxiter": max_iter, "maxcor": _MEMORY, "ftol": 0, "gtol": 0}
    found = scipy.optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", callback=record, options=options)
    return best, history[1:], found.nit < max_iter
