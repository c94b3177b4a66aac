"""Data that exceed the memory limit, taken a part at a time with the same result.

Whole trials are independent, so their statistics add. One trial that is too long by itself is read twice, in pieces:
first for each sample's evidence, which is small enough to smooth in one go, and then for the emission's statistics.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._support.compiling import outermost_jit
from ..data.batch import Batch, Capacity, Layout
from ..data.trials import Trials
from ..errors import InputError
from ..models.base import Model, compiled
from ..models.chains import Chain
from ..models.discrete import DiscreteStateModel, Responsibilities
from ..models.emissions.base import Emission
from ..models.iteration import Expectation, Largest
from ..models.parameters import Params
from .problem import check_size, samples_that_fit
from .setup import Setup

_FROM_EVIDENCE = ("log_likelihood", "states", "state_probabilities", "sample_states")


class _GivenEvidence(DiscreteStateModel):
    """A switching model on a batch that holds each sample's evidence in place of its values."""

    source: DiscreteStateModel

    @property
    def chain(self) -> Chain:
        return self.source.chain

    @property
    def emission(self) -> Emission:
        return self.source.emission

    def log_evidence(self, params: Params, batch: Batch) -> Array:
        return batch.derived

    def emission_statistics(self, params: Params, batch: Batch, shares: Array) -> Array:
        return shares


@dataclass(frozen=True)
class ChunkedTrial:
    """One trial that is read in pieces of up to `length` samples."""

    setup: Setup
    trial: Trials
    length: int
    capacity: Capacity

    def evaluate(self, model: Model, method: str, params: Any, *arguments: Any, options: tuple = ()) -> Any:
        if method not in _FROM_EVIDENCE:
            raise InputError(
                f"A trial of {self.trial.lengths[0]:,} samples is too long for {method} within the memory limit. Cut "
                "it into shorter trials, or raise the limit with LATENTNEURO_MEMORY_GB."
            )
        return self._from_evidence(model, method, params, *arguments, options=options)

    def expect(self, model: Model, params: Params) -> Expectation:
        expectation = jax.device_get(self._from_evidence(model, "expect", params))
        if (responsibilities := expectation.statistics.emission) is None:
            return expectation
        sums = None
        for batch, own in self._with_responsibilities(responsibilities):
            sums = add(sums, compiled(model, "emission_statistics", params, batch, own))
        return expectation._replace(statistics=expectation.statistics._replace(emission=sums))

    def with_gradient(self, model: Model, params: Params, memory: Responsibilities) -> tuple[Array, Params]:
        """The model's `expected_log_density`, and its gradient."""
        sums: Any = None
        if memory.chain is not None:
            sums = add(sums, with_gradient(model, params, self._skeleton(None), memory._replace(states=None)))
        for batch, own in () if memory.states is None else self._with_responsibilities(memory.states):
            sums = add(sums, with_gradient(model, params, batch, Responsibilities(own, None)))
        return sums

    def _with_responsibilities(self, whole: Any) -> Iterator[tuple[Batch, Any]]:
        for batch, own, place in self._pieces():
            part = np.zeros((len(batch.x), *whole.shape[1:]), batch.x.dtype)
            part[own] = whole[place] * np.asarray(batch.observed)[own, None]
            yield batch, part

    def _from_evidence(self, model: Model, method: str, params: Any, *arguments: Any, options: tuple = ()) -> Any:
        assert isinstance(model, DiscreteStateModel)
        parts = [np.asarray(compiled(model, "log_evidence", params, batch))[own] for batch, own, _ in self._pieces()]
        batch = self._skeleton(np.concatenate(parts))
        return compiled(_GivenEvidence(model.n_states, model), method, params, batch, *arguments, options=options)

    def _skeleton(self, evidence: np.ndarray | None) -> Batch:
        """The whole trial as the chain sees it: without its values."""
        position = np.arange(self.trial.lengths[0], dtype=np.int32)[:, None]
        inputs = None if self.trial.inputs is None else self.trial.inputs[0][:, None] / self.setup.scaling.input_scale
        fields: Any = np.zeros((len(position), 1, 0)), None, inputs, position, 0 * position, np.ones(1), evidence
        return Batch(*fields)

    def _pieces(self) -> Iterator[tuple[Batch, slice, slice]]:
        """Each piece with the samples before it that it depends on, and where its own lie in it and in the trial."""
        array = self.trial.arrays[0]
        for start, stop in pairwise(self._cuts):
            early = max(0, start - self.setup.model.context)
            inputs = None if self.trial.inputs is None else self.trial.inputs[0][early:stop]
            batch = self.setup.batch(Trials(array[early:stop], inputs=inputs), self.capacity)[0]
            yield batch, slice(start - early, stop - early), slice(start, stop)

    @cached_property
    def _cuts(self) -> list[int]:
        """A piece ends after complete samples where it can: what is known of a gap does not pass to the next piece."""
        array, context, cuts = self.trial.arrays[0], self.setup.model.context, [0]
        while (stop := cuts[-1] + self.length) < len(array):
            if context and self.capacity.gaps and (reach := self.length // 2) >= context:
                gaps = np.isnan(array[stop - reach : stop]).any(1)
                stop -= int(np.argmin(np.convolve(gaps, np.ones(context), "valid")[::-1] > 0))
            cuts.append(stop)
        return [*cuts, len(array)]


class Chunks:
    """Trials, in order, as batches that each fit in memory. They are packed anew on every pass."""

    def __init__(self, setup: Setup, trials: Trials, *, cut_trials: bool = True) -> None:
        model, size = setup.model, setup.size
        self.size, self.gaps = size, Capacity.of(trials).gaps
        lengths = trials.lengths if cut_trials else trials.lengths.max(keepdims=True)
        check_size(model, size, lengths, self.gaps, in_parts=cut_trials)
        most = samples_that_fit(model, size, self.gaps)
        self._setup, self._groups = setup, [trials[indices] for indices in consecutive(trials.lengths, most)]
        short = [group for group in self._groups if group.lengths.sum() <= most]
        self._capacity = Capacity.of(*short) if short else None
        self._long = {
            index: self._in_pieces(group) for index, group in enumerate(self._groups) if group.lengths.sum() > most
        }

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[tuple[Batch | ChunkedTrial, Layout]]:
        for index, group in enumerate(self._groups):
            if index in self._long:
                yield self._long[index], Layout(np.zeros(1, int), np.zeros(1, int), group.lengths)
            else:
                yield self._setup.batch(group, self._capacity)

    def _in_pieces(self, trial: Trials) -> ChunkedTrial:
        model = self._setup.model
        length = max(1, samples_that_fit(model, self.size, self.gaps, int(trial.lengths[0])) - model.context)
        capacity = Capacity.of(trial)._replace(n_times=length + model.context)
        return ChunkedTrial(self._setup, trial, length, capacity)


@outermost_jit
def with_gradient(model: Model, params: Params, batch: Batch, memory: PyTree) -> tuple[Array, Params]:
    return jax.value_and_grad(model.expected_log_density)(params, batch, memory)


def add(sums: PyTree, terms: PyTree) -> PyTree:
    """Add on the host, starting from None."""

    def joined(old: Any, new: Any) -> Any:
        return Largest(np.maximum(old.value, new.value)) if isinstance(old, Largest) else np.add(old, new)

    terms = jax.device_get(terms)
    return terms if sums is None else jax.tree.map(joined, sums, terms, is_leaf=lambda part: isinstance(part, Largest))


def consecutive(lengths: np.ndarray, most: int) -> list[list[int]]:
    """Runs of trials with at most `most` samples in all. A longer trial stands alone."""
    groups: list[list[int]] = []
    held = most
    for index, length in enumerate(lengths):
        if held + length > most:
            groups.append([])
            held = 0
        groups[-1].append(index)
        held += length
    return groups
