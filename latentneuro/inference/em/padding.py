"""A small switching model inside a larger one, so that a whole grid of sizes shares one compiled program.

A spare state is a copy of state 0 that no move leads to, and a spare factor has loadings of zero. Neither changes the
density or any step of EM. That needs "state" as the first axis of every parameter that has it, and the same prior for
each state, so a class must ask for it in `paddable`.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ...data.batch import Batch, Size
from ...models.base import Model, Values
from ...models.chains import Independent, Markov
from ...models.discrete import DiscreteStateModel, Statistics
from ...models.iteration import Expectation, Whole, em_iteration
from ...models.parameters import Parameter, Params, Simplex
from ..result import Fit


def family(model: Model) -> Hashable | None:
    """What models that can be padded to one size have in common, or None if this one cannot be padded."""
    if not isinstance(model, DiscreteStateModel) or not _sizes(model):
        return None
    plain = type(model.chain) in (Markov, Independent) and not model.chain.ordered and model.emission.closed_form
    if not plain or model.start or model.first_stage() is not model:
        return None
    return jax.tree.structure(resized(model, dict.fromkeys(_sizes(model), 1)))


def largest_sizes(models: Sequence[Model]) -> dict[str, int]:
    return {name: max(_sizes(model)[name] for model in models) for name in _sizes(models[0])}


def resized(model: Model, sizes: dict[str, int]) -> Any:
    return dataclasses.replace(model, **sizes)  # type: ignore[arg-type]


class Padded(eqx.Module):
    """What the EM loop needs of a model, for one that runs inside `large`."""

    large: DiscreteStateModel
    active: Bool[Array, " state"]

    @classmethod
    def of(cls, model: Any, large: Any) -> "Padded":
        return cls(large, np.arange(large.n_states) < model.n_states)  # type: ignore[arg-type]

    def has(self, method: str) -> bool:
        return self.large.has(method)

    @property
    def monotone(self) -> bool:
        return self.large.monotone

    @property
    def overshoots_in_gaps(self) -> bool:
        return self.large.overshoots_in_gaps

    @property
    def n_cycles(self) -> int:
        return self.large.n_cycles

    def em_step(self, params: Params, batch: Batch, memory: PyTree = None) -> tuple[Params, Expectation]:
        return em_iteration(self, params, Whole(batch), memory)

    def gradient_parameters(self, size: Size) -> tuple[str, ...]:
        return ()

    def expect(self, params: Params, batch: Batch, memory: PyTree = None) -> Expectation:
        return self.large.expect(params, batch, memory)

    def maximise(self, params: Params, statistics: Statistics, size: Size, cycle: int) -> Params:
        updated = self.large.maximise(params, statistics, size, cycle)
        return {name: self._with_spares(kind, updated[name]) for name, kind in self.large.parameters(size).items()}

    def log_prior(self, params: Params, size: Size) -> Array:
        total = jnp.zeros(())
        for name, kind in self.large.parameters(size).items():
            if _chooses_state(kind):
                spare = ~self.active if len(kind.axes) == 1 else ~(self.active & self.active[:, None])
                total += kind.log_prior(jnp.where(spare, 1, params[name]))
            elif "state" in kind.axes:
                one = dataclasses.replace(kind, axes=dict(list(kind.axes.items())[1:]))
                total += jnp.where(self.active, jax.vmap(one.log_prior)(params[name]), 0).sum()
            else:
                total += kind.log_prior(params[name])
        return total

    def padding(self, size: Size) -> Callable[[Values], Values]:
        """What gives the small model's parameters as the large one's."""
        declared, with_spares = self.large.parameters(size), self._with_spares

        def pad(value: np.ndarray, kind: Parameter) -> np.ndarray:
            padded = np.zeros(kind.shape, value.dtype)
            padded[tuple(map(slice, value.shape))] = value
            return with_spares(kind, padded)

        return lambda params: {name: pad(params[name], kind) for name, kind in declared.items()}

    def _with_spares(self, kind: Parameter, value: Any) -> Any:
        """Works on NumPy and JAX arrays alike. Spare factors need no upkeep: zero loadings are a fixed point."""
        if "state" in kind.axes and (value.ndim > 1 or not _chooses_state(kind)):
            value = value[np.arange(len(self.active)) * self.active]
        if _chooses_state(kind):
            value = value * self.active
            value = value / value.sum(-1, keepdims=True)
        return value


def padded_fit(fit: Fit, large: Model) -> Fit:
    """The same density as a fit of the large model, so that scoring shares its compiled programs too."""
    params = Padded.of(fit.model, large).padding(fit._setup.size)(fit._standard)
    return dataclasses.replace(fit, _setup=dataclasses.replace(fit._setup, model=large), _standard=params)


def crop(declared: Mapping[str, Parameter], params: Mapping[str, Any]) -> Values:
    """The small model's parameters, out of the large one's."""
    return {name: np.asarray(params[name])[tuple(map(slice, kind.shape))] for name, kind in declared.items()}


def crop_usage(model: Any, statistics: Statistics) -> Statistics:
    """The statistics as far as `tidy` reads them."""
    return statistics._replace(usage=jax.tree.map(lambda sums: sums[: model.n_states], statistics.usage))


def _sizes(model: Model) -> dict[str, int]:
    return {name: getattr(model, name) for name in vars(type(model)).get("paddable", ())}


def _chooses_state(kind: Parameter) -> bool:
    return isinstance(kind, Simplex) and tuple(kind.axes)[-1] in ("state", "next_state")
