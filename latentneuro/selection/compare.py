"""`compare`: which model class do the data support, and how sure is that?"""

from collections.abc import Iterable, Mapping
from typing import Any

from .._support.machine import in_threads, memory_limit
from .._support.progress import Advance, progress_bar
from ..data.convert import as_trials
from ..data.trials import Trials
from ..errors import InputError, check_count, listed, warn
from ..inference.bayes.engine import BayesianEngine
from ..inference.fitting import Engine, as_engine
from ..inference.problem import Problem, check_request
from ..models.base import Model
from .bayesian import compare_posteriors
from .folds import make_folds
from .grids import Grid
from .ranking import Comparison, Entry, Protocol, rank
from .scoring import make_splits
from .validation import cross_validated, whole_capacity


def compare(
    models: Mapping[str, Model] | Iterable[Model],
    trials: Any,
    method: str | Engine = "em",
    folds: int = 4,
    seed: int = 0,
    *,
    split: str = "auto",
    progress: bool = True,
) -> Comparison:
    """Rank models by how well they predict data that they were not fitted to.

    EM is cross-validated. SVI and NUTS are scored by PSIS-LOO over trials, or by refits if a Pareto k is above 0.7 or
    whole groups are held out. With blocks, they predict the second half of the recording from its past.

    Args:
        models: Models by name, or a list of models.
        trials: Whatever `ln.fit` takes.
        method: The engine, as in `ln.fit`.
        folds: The number of folds.
        seed: Decides the folds and every fit.
        split: What a fold holds out: "stratified" (trials, balanced by label), "grouped" (whole groups) or "blocks"
            (contiguous stretches). "auto" takes blocks if there are fewer trials than folds, and groups if there are
            at least as many groups as folds.
        progress: Show progress on standard error.
    """
    named, trials, engine = named_models(models), as_trials(trials), as_engine(method)
    check_count("seed", seed, 0)
    needed = check_comparable(named, trials)
    plan = make_folds(trials, folds, split, seed)
    if isinstance(engine, BayesianEngine):
        entries, protocol = compare_posteriors(named, trials, plan, engine, seed, progress)
    else:
        splits = make_splits(plan.units, plan.folds, trials)

        def evaluate(model: Model, advance: Advance) -> Entry:
            fit = engine.run(Problem.of(model, trials, whole_capacity(trials, splits)), seed, advance)
            return cross_validated(fit, trials, plan, splits, engine, seed, advance)

        with progress_bar(f"Comparing {len(named)} models", len(named) * (folds + 1), progress) as advance:
            most = int(memory_limit() // needed) if engine.thread_safe else 1
            entries = dict(zip(named, in_threads(evaluate, list(named.values()), advance, most), strict=True))
        protocol = Protocol(plan.description, plan.independent)
    result = rank(entries, protocol, engine.describe() | {"folds": folds, "split": plan.split, "seed": seed})
    for note in result.warnings:
        warn(note)
    return result


def named_models(models: Mapping[str, Model] | Iterable[Model]) -> dict[str, Model]:
    if isinstance(models, Grid):
        models = models.only_models()
    if isinstance(models, Model | str) or not isinstance(models, Iterable):
        raise InputError('Give the models as a dictionary, such as {"hmfa": ln.HMFA(3, 2), "hmm": ln.GaussianHMM(3)}.')
    pairs = list(models.items()) if isinstance(models, Mapping) else [(repr(model), model) for model in models]
    named = {str(name): model for name, model in pairs}
    if not named:
        raise InputError("There are no models to compare.")
    if len(named) < len(pairs):
        raise InputError("Two of the models would have the same name. Give a dictionary with a name for each.")
    return named


def check_comparable(models: Mapping[str, Model], trials: Trials) -> float:
    """Refuse, before any fit, models that cannot be fitted or ranked together. Returns the most bytes one needs."""
    counting = [name for name, model in models.items() if isinstance(model, Model) and model.counts]
    if counting and len(counting) < len(models):
        raise InputError(
            f"{listed(counting)} gives a probability mass and {listed([n for n in models if n not in counting])} a "
            "density, so their likelihoods cannot be compared. Compare each kind on its own."
        )
    needed = []
    for name, model in models.items():
        try:
            needed.append(check_request(model, trials))
        except InputError as error:
            raise InputError(f"Model {name!r}: {error}") from None
    return max(needed)
