"""Fits grouped into jobs that share a compiled program, and how one job runs."""

import logging
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, replace

import jax
import numpy as np

from ..._support.device import device, local_devices
from ..._support.machine import in_threads
from ..._support.memory import memory_limit
from ..._support.progress import Advance, part_of
from ...data.batch import Capacity, Size
from ...errors import InputError, Notice
from ...inference.em.engine import EM
from ...inference.em.padding import padded_fit, resized
from ...inference.fitting import Engine
from ...inference.outliers import with_misspent_states
from ...inference.problem import Problem, Refit, check_request
from ...inference.result import Fit
from ...models.base import Model
from ..folds import Folds
from ..grids import View
from ..scoring import Record, with_scores
from .sharing import padded_sizes

_log = logging.getLogger("latentneuro")
_FITS_FOR_A_DEVICE = 16  # in one job: enough to refill a batch as its runs converge, and little to lose in a kill
_PROGRAMS_KEPT = 32
_USUAL_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class Task:
    """One fit."""

    key: str  # names its files
    model: Model
    view: View
    fold: int | None  # None for all of the data
    sizes: dict[str, int] | None = None  # to pad the model to
    refit: Refit | None = None

    @property
    def compiled_model(self) -> Model:
        return self.model if self.sizes is None else resized(self.model, self.sizes)


Outcome = tuple[Fit, Record] | str  # or the reason for a failure
Finish = Callable[[Task, Outcome], None]


@dataclass(frozen=True, eq=False)
class Job:
    """Fits to one view of the data that differ in their fold and continuous settings alone."""

    tasks: list[Task]
    engine: Engine
    seed: int
    metrics: tuple[str, ...]
    sweeping: bool  # one of many: a failure is only a row of the table, and old compiled programs may be dropped


def fits_at_once(engine: Engine) -> int:
    """How many fits to give the engine in one call on this machine. One, where it would run them in turn."""
    if type(engine).run_many is Engine.run_many:
        return 1
    size = getattr(engine, "batch_size", None)
    if size == 1 or (size is None and not _in_batches()):
        return 1
    return max(_FITS_FOR_A_DEVICE * len(local_devices()), size or 0)


def padded(tasks: Sequence[Task], plans: Mapping[View, Folds], engine: Engine) -> list[Task]:
    """The tasks, with those of the folds padded to common sizes where that is faster."""
    if not isinstance(engine, EM):
        return list(tasks)
    alike: dict[tuple[Size, Capacity], list[Task]] = {}
    for task in tasks:
        if task.fold is not None:
            plan = plans[task.view]
            alike.setdefault((Size.of(plan.whole), plan.splits[task.fold].train_capacity), []).append(task)
    sizes: dict[str, dict[str, int] | None] = {}
    for (size, capacity), same in alike.items():
        n_samples = capacity.n_times * capacity.n_lanes
        # One model that cannot be fitted must not pull the others down with it.
        sound = [task for task in same if _fits_whole(task, plans[task.view])]
        passes = engine.restarts * min(engine.max_iter, _USUAL_ITERATIONS)
        chosen = padded_sizes([task.model for task in sound], size, n_samples * passes)
        sizes |= {task.key: each for task, each in zip(sound, chosen, strict=True)}
    return [replace(task, sizes=sizes.get(task.key)) for task in tasks]


def _fits_whole(task: Task, plan: Folds) -> bool:
    """Whether the model suits the data, with memory to spare for padding."""
    try:
        return 10 * check_request(task.model, plan.whole) < memory_limit()
    except Exception:
        return False


def group(tasks: Iterable[Task], plans: Mapping[View, Folds], length: int) -> list[list[list[Task]]]:
    """For each compiled program, its tasks in lists of at most `length` that share a view."""
    programs: dict[Hashable, dict[View, list[Task]]] = {}
    for task in tasks:
        programs.setdefault(_program(task, plans[task.view]), {}).setdefault(task.view, []).append(task)
    return [
        [same[start : start + length] for same in views.values() for start in range(0, len(same), length)]
        for views in programs.values()
    ]


def run_here(programs: list[list[Job]], plans: Mapping[View, Folds], finish: Finish, advance: Advance) -> None:
    """Run the jobs in this process. Each thread takes a program, so that one compiles while another computes."""
    queues = programs if len(programs) > 1 else [[job] for job in programs[0]]
    jobs = [job for queue in queues for job in queue]

    def work(queue: list[Job], advance: Advance) -> None:
        for job in queue:
            for task, outcome in zip(job.tasks, run_job(job, plans[job.tasks[0].view], advance), strict=True):
                finish(task, outcome)

    # An accelerator's memory and a batch over all devices are each planned for one job at a time.
    in_threads(work, queues, advance, 1 if _in_batches() or not jobs[0].engine.thread_safe else len(queues))


def run_job(job: Job, plan: Folds, advance: Advance = lambda share: None) -> list[Outcome]:
    """An outcome for each task. If a batch fails, its fits run one by one, so that only the faulty ones fail."""
    gate = _gate.passing(_program(job.tasks[0], plan), job.engine.thread_safe, job.sweeping)
    with gate, part_of(advance, len(job.tasks)) as own:
        return _attempt(job, job.tasks, plan, lambda done: own(done / len(job.tasks)))


def reason(error: BaseException) -> str:
    text = " ".join(str(error).split())[:500]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"


def _attempt(job: Job, tasks: Sequence[Task], plan: Folds, advance: Advance) -> list[Outcome]:
    try:
        problems = [_problem(task, plan) for task in tasks]
        fits = [
            with_misspent_states(fit, problem) if task.fold is None else fit
            for task, problem, fit in zip(
                tasks, problems, job.engine.run_many(problems, job.seed, advance), strict=True
            )
        ]
        return [(fit, _record(fit, task, plan, job)) for task, fit in zip(tasks, fits, strict=True)]
    except CancelledError:
        raise
    except Exception as error:
        if not job.sweeping:
            raise
        _log.debug("A fit failed.", exc_info=True)
        failure = reason(error)
    if len(tasks) == 1:
        return [failure]
    return [outcome for task in tasks for outcome in _attempt(job, [task], plan, advance)]


def _problem(task: Task, plan: Folds) -> Problem:
    if task.fold is None:
        return replace(Problem.of(task.model, plan.measured, plan.whole_capacity), refit=task.refit)
    split = plan.splits[task.fold]
    problem = replace(Problem.of(task.model, split.train, split.train_capacity), refit=task.refit)
    return problem if task.sizes is None else replace(problem, padded_to=task.compiled_model)


def _record(fit: Fit, task: Task, plan: Folds, job: Job) -> Record:
    record = Record(int(fit.n_parameters), bool(fit.converged), fit.warnings, agreement=fit.agreement)
    scored = fit.model.likelihood != "none"
    if task.fold is None:
        # A density over channels that follow from each other compares with no other model's.
        reduced = fit._setup.subspace or fit._setup.embedding
        alike = plan.measured.subspace is None or reduced is not None or fit._setup.standard_model.counts
        return record._replace(bic=fit.bic(plan.whole)) if scored and alike and "bic" in job.metrics else record
    if task.sizes is not None:
        fit = padded_fit(fit, task.compiled_model)
    record = with_scores(record, fit, plan.splits[task.fold], job.metrics)
    if not scored or np.isfinite(np.asarray(record.log_likelihood)).all():
        return record
    text = "The held-out likelihood is not finite. Look for extreme values, or use a stronger prior."
    if job.sweeping:
        raise InputError(text)
    return record._replace(warnings=[*record.warnings, Notice(text, "failed")])


def _program(task: Task, plan: Folds) -> Hashable:
    leaves, structure = jax.tree.flatten(task.compiled_model)
    capacity = plan.whole_capacity if task.fold is None else plan.splits[task.fold].train_capacity
    return structure, tuple(map(np.shape, leaves)), Size.of(plan.whole), task.sizes is None, capacity


def _in_batches() -> bool:
    return device().runs_in_a_batch * len(local_devices()) > 1


class _Gate:
    """Lets jobs into this process. It holds one back until it is alone if it must be, or if programs must be dropped.

    JAX keeps every program that it compiles, so a sweep over thousands of shapes would otherwise run out of memory.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._programs: set[Hashable] = set()
        self._running = 0

    @contextmanager
    def passing(self, program: Hashable, thread_safe: bool, may_drop: bool = True) -> Iterator[None]:
        def full() -> bool:
            return may_drop and program not in self._programs and len(self._programs) >= _PROGRAMS_KEPT

        with self._changed:
            self._changed.wait_for(lambda: not self._running or (thread_safe and not full()))
            if full():
                jax.clear_caches()
                self._programs.clear()
            self._programs.add(program)
            self._running += 1
        try:
            yield
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()


_gate = _Gate()
