"""What SVI and NUTS share: the start from EM, and the way from positions to a `Posterior`."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support.machine import check_memory, one_blas_thread
from ..._support.progress import Advance
from ...data.batch import Batch
from ...errors import ABOUT_EM, InputError, Notice, check_count
from ...models.base import Model
from ...models.basis import Pivots
from ...models.coordinates import Position
from ...models.parameters import Params
from ...models.symmetry import align
from ...precision import computing_in
from ..em.engine import EM
from ..fitting import Engine
from ..problem import Problem
from ..result import Fit
from .diagnostics import sampling_warnings
from .draws import in_blocks, joined, log_likelihood
from .laplace import approximate
from .posterior import Posterior
from .target import Preconditioner, Target, constrain

_START_SHARE, _END_SHARE = 0.1, 0.05  # of the progress bar


class Samples(NamedTuple):
    """What an engine found."""

    white: np.ndarray  # (chain, draw, coordinate), in the preconditioner that it was given
    history: np.ndarray  # in standardised units
    sampler: dict[str, np.ndarray]  # a Markov chain's statistics, each (chain, draw), under ArviZ's names
    warnings: list[Notice]


@dataclass(frozen=True, kw_only=True)
class BayesianEngine(Engine):
    """An engine that gives draws from the posterior around the best of `restarts` EM solutions."""

    restarts: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("restarts", self.restarts)

    @property
    @abstractmethod
    def _n_draws(self) -> int: ...

    @property
    @abstractmethod
    def _most_dense(self) -> int:
        """The most coordinates for which a dense preconditioner is worth its cost."""

    @abstractmethod
    def _explore(
        self,
        problem: Problem,
        target: Target,
        preconditioner: Preconditioner,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Samples: ...

    def check(self, model: Model, n_values: int) -> None:
        """Refuse a model without a likelihood, or draws of `n_values` numbers that would not fit in memory."""
        if model.likelihood == "none":
            raise InputError(f'{model!r} has no likelihood, and so no posterior. Fit it with method="em".')
        needed = 8 * 8 * self._n_draws * n_values
        check_memory(f"Keeping {self._n_draws:,} draws of {model!r}", needed, "Ask for fewer draws or a smaller model")

    @one_blas_thread()
    def run(self, problem: Problem, seed: int, advance: Advance) -> Posterior:
        model, rng = problem.model, np.random.default_rng(seed)
        self.check(problem.setup.model, model.n_values(problem.setup.size) + len(problem.trials))
        problem.check_held_whole()
        em = EM(restarts=self.restarts, precision=self.precision)
        start = em.run(problem, seed, lambda share: advance(_START_SHARE * share))
        # Finite differences need double precision.
        with computing_in():
            preconditioner, target = approximate(
                model, start._float64(), problem.batch(), rng, self._most_dense, lambda: advance(0)
            )
        with computing_in(self.precision):
            batch = target.batch if self.precision == "float64" else problem.batch()
            explored = Target(model, batch, *_on_device((target.anchors, target.pivots)))
            share = 1 - _START_SHARE - _END_SHARE
            found = self._explore(
                problem, explored, _on_device(preconditioner), rng, lambda done: advance(share * done)
            )
        with computing_in():
            posterior = self._gather(problem, target, start, preconditioner, found, advance)
        notes = found.warnings + (sampling_warnings(posterior.diagnostics(), found.sampler) if found.sampler else [])
        # How EM stopped no longer matters, but what it saw of the data and the states does.
        kept = [note for note in start.warnings if note.kind not in ABOUT_EM]
        if any(note.kind == "outliers" for note in kept):
            first = " Deal with the outliers first: more draws will not mend what they cause."
            notes = [Notice(note + first, note.kind) for note in notes]
        return replace(posterior, method=self.describe() | {"seed": seed}, converged=not notes, warnings=kept + notes)

    def _gather(
        self,
        problem: Problem,
        target: Target,
        start: Fit,
        preconditioner: Preconditioner,
        found: Samples,
        advance: Advance,
    ) -> Posterior:
        setup, model, lead, mode = problem.setup, target.model, found.white.shape[:2], start._float64()
        count, n_trials = lead[0] * lead[1], len(problem.trials)
        positions = np.array([preconditioner.place(white) for white in found.white.reshape(count, -1)])
        draws = joined(list(in_blocks(_constrained, model, positions, target.batch, target.pivots)))
        scores = []
        for block in in_blocks(log_likelihood, model, draws, target.batch):
            scores.append(block[:, :n_trials])
            advance(_END_SHARE * len(block) / count)
        pointwise = np.concatenate(scores)
        draws = align(model, {name: draws[name] for name in mode}, mode, setup.size)
        return Posterior(
            setup,
            {name: np.asarray(value.mean(0)) for name, value in draws.items()},
            history=found.history + problem.log_jacobian(),
            converged=False,
            method={},
            warnings=[],
            agreement=start.agreement,
            _draws={name: value.reshape(lead + value.shape[1:]) for name, value in draws.items()},
            _mode=mode,
            _pointwise=pointwise.reshape(*lead, n_trials) + setup.scaling.log_jacobian(problem.trials),
            _sampler=found.sampler,
        )


def _constrained(model: Model, position: Position, batch: Batch, pivots: Pivots | None) -> Params:
    return constrain(model, position, batch.size, pivots)


def _on_device(tree: Any) -> Any:
    """Arrays in the precision that JAX is set to."""
    return jax.device_put(jax.device_get(tree))
