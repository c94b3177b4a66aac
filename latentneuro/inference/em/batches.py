"""Advancing many EM runs: one at a time, or restarts, folds and settings as one batch spread over all devices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._support.device import device, local_devices
from ..._support.lapack import without_batched_lapack
from ...data.batch import Batch
from ...models.base import Model
from .loop import EMState, Status, run_em


class EMInputs(NamedTuple):
    """What the restarts of one problem share."""

    model: Model
    batch: Batch
    n_values: float


@dataclass(eq=False)
class Restart:
    """One restart of one problem."""

    problem: int
    run: EMState
    history: list[float] = field(default_factory=list)

    @property
    def running(self) -> bool:
        return int(self.run.status) == Status.RUNNING

    @property
    def sound(self) -> bool:
        """Whether it has a finite objective, and neither fell nor overflowed."""
        return bool(self.history) and int(self.run.status) < Status.FELL

    @property
    def objective(self) -> float:
        """That of the parameters which the run would keep."""
        return max(self.history[-1:] if self.run.best is None else self.history, default=-np.inf)

    def record(self, run: EMState, objectives: Any) -> None:
        self.run = run
        self.history += [value for value in np.asarray(objectives).tolist() if np.isfinite(value)]


def batch_shape(n_problems: int, restarts: int, batch_size: int | None, most: int) -> tuple[int, int]:
    """A batch of runs: rows of problems, spread over the devices, times columns of restarts that share their data.

    `most` is how many runs the memory holds.
    """
    n_devices = len(local_devices())
    total = max(1, min(batch_size or device().runs_in_a_batch * n_devices, most, n_problems * restarts))
    if total == 1:
        return 1, 1
    columns = min(restarts, max(1, total // n_devices))
    return n_devices * max(1, total // (columns * n_devices)), columns


def advance_all(
    restarts: Sequence[Restart], inputs: Sequence[EMInputs], shape: tuple[int, int], n_steps: int, tol: float
) -> None:
    """Give each restart up to `n_steps` iterations."""
    if shape == (1, 1):
        for restart in restarts:
            model, batch, n_values = inputs[restart.problem]
            restart.record(*run_em(model, restart.run, batch, n_values, n_steps, tol))
        return
    for batch_rows in _batches(restarts, shape):
        sharding, program = _program(tuple(local_devices()))
        runs = _stack_on_host([_stack_on_host([restart.run for restart in row]) for row in batch_rows])
        arguments = jax.device_put((_stack([inputs[row[0].problem] for row in batch_rows]), runs), sharding)
        results = jax.device_get(program(*arguments, n_steps, tol))
        places = {id(restart): (restart, (i, j)) for i, row in enumerate(batch_rows) for j, restart in enumerate(row)}
        for restart, place in places.values():
            restart.record(*jax.tree.map(lambda leaf, place=place: leaf[place], results))


def n_calls(restarts: Sequence[Restart], shape: tuple[int, int]) -> int:
    """How many compiled calls `advance_all` makes."""
    return len(_batches(restarts, shape))


def _batches(restarts: Sequence[Restart], shape: tuple[int, int]) -> list[list[list[Restart]]]:
    n_rows, n_columns = shape
    by_problem = groupby(restarts, lambda restart: restart.problem)
    return _cut([row for _, own in by_problem for row in _cut(list(own), n_columns)], n_rows)


def run_batch(inputs: EMInputs, runs: EMState, n_steps: Any, tol: Any) -> tuple[EMState, Any]:
    """`run_em` over a leading axis of problems and, for the runs, a second of restarts."""

    def restarts(own: EMInputs, runs: EMState) -> tuple[EMState, Any]:
        return jax.vmap(lambda run: run_em(own.model, run, own.batch, own.n_values, n_steps, tol))(runs)

    return jax.vmap(restarts)(inputs, runs)


@cache
def _program(devices: tuple) -> tuple[NamedSharding, Callable[..., Any]]:
    """Each device runs its own loop over its own rows; nothing passes between them."""
    mesh, rows, whole = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows"), PartitionSpec()
    sharded = jax.shard_map(run_batch, mesh=mesh, in_specs=(rows, rows, whole, whole), out_specs=rows, check_vma=False)
    return NamedSharding(mesh, rows), jax.jit(without_batched_lapack(sharded))


def _cut(items: list, size: int) -> list[list]:
    """Lists of exactly `size`, the last filled with repeats, so that one compiled program serves all."""
    parts = [items[start : start + size] for start in range(0, len(items), size)]
    return [part + part[-1:] * (size - len(part)) for part in parts]


@jax.jit
def _stack(trees: list) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _stack_on_host(trees: list) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
