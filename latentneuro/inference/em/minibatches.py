"""Stochastic EM: each iteration takes fresh random minibatches, and more of them than the last.

Growing the sample removes the noise that a falling step size would, and needs no average of
statistics over iterations. Some statistics hold only at the parameters that gave them, so this serves every model.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, islice, pairwise

import numpy as np

from ..._support.progress import Advance
from ...data.batch import Batch, Capacity, Size
from ...data.trials import Trials, stretches
from ...models.base import Values
from ...models.discrete import DiscreteStateModel
from ...models.parameters import Params
from ..chunked import Chunks, consecutive
from ..problem import Problem, check_size, samples_that_fit
from .batches import Restart
from .chunks import begin_in_chunks, iterate_all, objective_of
from .loop import EMState, Status

_GROWTH = 1.25
_FEWEST_STRETCHES = 8  # in a minibatch, where trials may be cut
_SHORTEST_STRETCH = 256  # samples
_PILOT = 50_000  # samples, on which the restarts and the search run
_OPENING_STEPS = 3
_N_PROBES = 4  # minibatches, on which a step's gain is measured
_LOOSER = 100  # times `tol`, the change that one minibatch may show


class Minibatches:
    """A problem's trials in random order. They are read and packed only when they are used."""

    def __init__(self, problem: Problem, n_samples: int, seed: int) -> None:
        model, size, trials = problem.model, problem.setup.size, problem.trials
        self.problem, self._rng = problem, np.random.default_rng([seed, 4])
        n_samples = min(n_samples, samples_that_fit(problem.setup.model, size, problem.capacity.gaps))
        # A stretch starts as a trial would, which matters little unless the states have an order.
        if isinstance(model, DiscreteStateModel) and not model.chain.ordered:
            trials = _cut(trials, max(n_samples // _FEWEST_STRETCHES, _SHORTEST_STRETCH))
        check_size(problem.setup.model, size, trials.lengths.max(keepdims=True), problem.capacity.gaps, in_parts=False)
        self._shuffled = trials[self._rng.permutation(len(trials))]
        self.parts = [self._shuffled[indices] for indices in consecutive(self._shuffled.lengths, n_samples)]
        self._capacity = Capacity.of(*self.parts, within=problem.capacity)

    def pilot(self) -> Problem:
        """The problem on a first few."""
        few = self._shuffled[: np.searchsorted(np.cumsum(self._shuffled.lengths), _PILOT) + 1]
        counts = np.sum([(~np.isnan(array)).sum(0) for array in few.arrays], axis=0)
        data = dataclasses.replace(self.problem.data, trials=few, counts=counts, warnings=[], reducible=False)
        setup = dataclasses.replace(self.problem.setup, n_samples=int(few.lengths.sum()))
        return Problem(setup, data, Capacity.of(few), data, refit=self.problem.refit)

    def climb(self, start: Values, max_iter: int, tol: float, advance: Advance) -> Restart:
        """Iterate until a step changes little on minibatches that it did not use, or else whole passes converge."""
        model, total = self.problem.model, len(self.parts)
        order, enough = cycle(range(total)), tol * self.problem.n_values
        restart, used, exact = Restart(0, begin_in_chunks(model, start)._replace(best=None)), 0, -np.inf
        for step in range(max_iter):
            taken = list(islice(order, min(math.ceil(_GROWTH ** min(step, 100)), total)))
            used, run = used + len(taken), restart.run
            ((updated, now),) = iterate_all([restart], model, self._sample(taken))
            updated = {name: value.astype(run.params[name].dtype) for name, value in updated.items()}
            if len(taken) == total:
                settled, exact = abs(float(now.objective) - exact) < enough, float(now.objective)
            else:
                settled = used >= total and self._settled((run.params, updated), taken, enough)
            status = Status.CONVERGED if settled else Status.RUNNING
            status = status if np.isfinite(now.objective) else Status.NOT_FINITE
            state = EMState(updated, run.params, run.scored, now._replace(memory=None), np.int32(status))  # type: ignore[arg-type]
            restart.record(state, [now.objective])
            advance(len(taken) / total / 1.5)
            if not restart.running:
                break
        if len(self._shuffled) > len(self.problem.trials) and restart.sound:
            restart.run = restart.run._replace(params=self._with_true_openings(restart.run.params))
        return restart

    def _settled(self, step: tuple[Params, Params], taken: list[int], enough: float) -> bool:
        """Real minibatches differ far more than independent samples would, so each of a few must show little change."""
        model, total = self.problem.model, len(self.parts)
        # Each parameter loses about half a nat on as many samples as it was fitted to.
        noise = model.n_free(self.problem.setup.size) / 2 * (total / len(taken) - 1)
        # A group's own parameters would be forgotten in a step that lacks its trials.
        if noise > _LOOSER * enough or model.deviations or total - len(taken) < _N_PROBES:
            return False
        probes = (self._sample([(taken[-1] + 1 + index) % total]) for index in range(_N_PROBES))
        gains = np.diff([objective_of(model, step, probe) for probe in probes])
        return bool(np.abs(gains).max() < _LOOSER * enough and gains.mean() < _LOOSER * enough / 10)

    def _with_true_openings(self, params: Params) -> Params:
        """What describes a trial's first samples has been fitted to those of every stretch."""
        model, trials = self.problem.model, self.problem.trials
        openings = stretches(trials, [(index, slice(_SHORTEST_STRETCH)) for index in range(len(trials))])
        chunks, names = Chunks(self.problem.setup, openings), model._opening_parameters(self.problem.setup.size)
        for _ in range(_OPENING_STEPS):
            ((updated, _),) = iterate_all([Restart(0, begin_in_chunks(model, params))], model, chunks)  # type: ignore[arg-type]
            params = params | {name: updated[name].astype(params[name].dtype) for name in names}
        return params

    def _sample(self, indices: list[int]) -> "_Sample":
        return _Sample(self.problem, [self.parts[index] for index in indices], self._capacity)


@dataclass(frozen=True)
class _Sample:
    """Some minibatches as `Chunks` gives its own, weighted to stand for all the data."""

    problem: Problem
    parts: list[Trials]
    capacity: Capacity

    @property
    def size(self) -> Size:
        return self.problem.setup.size

    @property
    def gaps(self) -> bool:
        return self.capacity.gaps

    def __iter__(self) -> Iterator[tuple[Batch, None]]:
        weight = float(self.problem.setup.n_samples / sum(part.lengths.sum() for part in self.parts))
        for part in self.parts:
            batch = self.problem.setup.batch(part, self.capacity)[0]
            yield dataclasses.replace(batch, weights=batch.weights * weight), None


def _cut(trials: Trials, most: int) -> Trials:
    """Each trial in nearly equal stretches of at most this length."""
    edges = [np.linspace(0, length, -(-length // most) + 1).astype(int) for length in trials.lengths]
    places = [(index, slice(*ends)) for index, own in enumerate(edges) for ends in pairwise(own)]
    return trials if len(places) == len(trials) else stretches(trials, places)
