"""One large fit on several devices. Each holds some of the trials, and only their statistics pass between them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..._support.device import local_devices, on_a_cpu
from ..._support.memory import memory_limit
from ...data.batch import Batch, Capacity
from ...models.base import Model
from ...models.iteration import Expectation, Largest, Whole
from ...models.parameters import Params
from ..problem import Problem

_AXIS = "parts"
_LARGE = 2**27  # bytes of work; on less, the devices would spend their time waiting for each other


def shares_of(problem: Problem) -> list[np.ndarray] | None:
    """Each device's trials, or None if the problem should not be spread."""
    lengths, count = problem.trials.lengths, len(local_devices())
    plain = problem.padded_to is None and problem.model.first_stage() is problem.model
    if not plain or not 1 < count <= len(lengths) or problem.n_bytes < min(_LARGE, memory_limit()):
        return None
    longest_first = np.argsort(-lengths, kind="stable")
    shares = [longest_first[start::count] for start in range(count)]
    # Accelerators have a memory each, while the devices of a host share one.
    share = 1 if on_a_cpu() else lengths[shares[0]].sum() / lengths.sum()
    return shares if share * problem.n_bytes <= memory_limit() else None


class Spread(eqx.Module):
    """What the EM loop needs of a model, for a batch and a memory that have a leading axis of devices."""

    model: Model
    mesh: Mesh = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, shares: list[np.ndarray]) -> tuple["Spread", Batch]:
        devices, parts = local_devices(), [problem.trials[share] for share in shares]
        mesh, capacity = Mesh(np.array(devices), (_AXIS,)), Capacity.of(*parts)

        def packed(part: Any, device: Any) -> Batch:
            with jax.default_device(device):
                batch = problem.setup.batch(part, capacity)[0]
                return jax.device_put(jax.tree.map(lambda leaf: leaf[None], batch), device)

        def joined(*leaves: Array) -> Array:
            shape, sharding = (len(leaves), *leaves[0].shape[1:]), NamedSharding(mesh, PartitionSpec(_AXIS))
            return jax.make_array_from_single_device_arrays(shape, sharding, list(leaves))

        return cls(problem.model, mesh), jax.tree.map(joined, *map(packed, parts, devices))

    def has(self, method: str) -> bool:
        return self.model.has(method)

    @property
    def monotone(self) -> bool:
        return self.model.monotone

    def fresh_memory(self, params: Params, batch: Batch) -> PyTree:
        return self._on_each(lambda model, params, own: (None, model.fresh_memory(params, own)), params, batch)[1]

    def em_step(self, params: Params, batch: Batch, memory: PyTree = None) -> tuple[Params, Expectation]:
        def step(model: Model, params: Params, batch: Batch, memory: PyTree) -> tuple:
            updated, found = model.iterate(params, _Summed(batch), memory)
            return (updated, found[:2]), found.memory

        (updated, (objective, statistics)), memory = self._on_each(step, params, batch, memory)
        return updated, Expectation(objective, statistics, memory)

    def _on_each(self, function: Callable[..., tuple], params: Params, *parts: PyTree) -> tuple:
        """`function` returns what is the same on all devices, and what is each one's own."""

        def local(model: Model, params: Params, parts: PyTree) -> tuple:
            shared, own = function(model, params, *jax.tree.map(lambda leaf: leaf[0], parts))
            return shared, jax.tree.map(lambda leaf: leaf[None], own)

        whole, each = PartitionSpec(), PartitionSpec(_AXIS)
        specs: dict[str, Any] = {"in_specs": (whole, whole, each), "out_specs": (whole, each)}
        return jax.shard_map(local, mesh=self.mesh, check_vma=False, **specs)(self.model, params, parts)


class _Summed(Whole):
    """`Passes` over this device's batch, whose results are added to those of the others."""

    def expect(self, model: Any, params: Params, memory: PyTree) -> Expectation:
        def joined(part: Any) -> Any:
            return jax.lax.pmax(part, _AXIS) if isinstance(part, Largest) else jax.lax.psum(part, _AXIS)

        found = model.expect(params, self.batch, memory)
        objective, statistics = jax.tree.map(joined, found[:2], is_leaf=lambda part: isinstance(part, Largest))
        return Expectation(objective, statistics, found.memory)

    def expected_log_density(self, model: Any, params: Params, memory: PyTree) -> Array:
        return _total(model.expected_log_density(_shared(params), self.batch, memory))


# Every device climbs the same total, so each needs the sum of all their gradients, and each term counted once.
_sum = partial(jax.lax.psum, axis_name=_AXIS)
_total: Any = jax.custom_vjp(lambda value: _sum(value))
_total.defvjp(lambda value: (_sum(value), None), lambda _, weight: (weight,))
_shared: Any = jax.custom_vjp(lambda params: params)
_shared.defvjp(lambda params: (params, None), lambda _, gradient: (_sum(gradient),))
