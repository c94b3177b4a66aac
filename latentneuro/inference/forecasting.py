"""Forecasts: continuations of each trial are simulated a few trials at a time, and summarised in the user's units."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support.machine import one_blas_thread
from .._support.memory import check_memory, memory_limit
from .._support.summary import Summarised, shown
from ..data.batch import Capacity
from ..data.dataset import Dataset
from ..data.trials import Trials, stretches
from ..errors import InputError, Notice, check_count, check_number, listed, warn
from ..models.base import Model, Unsupported, Values, compiled
from ..precision import computing_in
from .chunked import consecutive
from .newcomers import n_deviations, plausible
from .problem import bytes_needed
from .setup import Setup

_BYTES_AT_ONCE = 2**28
_SETS_FOR_A_NEW_GROUP = 100
_SHORTEST_PAST = 64  # samples that are kept of a trial past the memory limit
_DOMINANT = 0.9  # one draw's share of the squared deviations, above which their spread cannot be trusted
_OFTEN = 0.01  # of a step's values


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Summarised):
    """What `Fit.forecast` returns. Each array is `(trials, steps, channels)`, in the data's units.

    Attributes:
        mean: The mean of the simulated continuations.
        lower, upper: The ends of each value's central interval. For counts they are whole numbers, and the interval
            includes them, so it holds at least `level`.
        mean_error: The Monte Carlo standard error of `mean`, which more draws make smaller.
        warnings: What needs a look. Each is a string with a `kind`.
    """

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    mean_error: np.ndarray
    level: float
    channels: list[str]
    warnings: list[Notice]

    def _summary(self) -> tuple[str, dict[str, Any]]:
        headline = "Forecast: {} trials x {} steps x {} channels".format(*self.mean.shape)
        return f"{headline}, with {100 * self.level:g}% intervals", shown(self.warnings)


class _Part(NamedTuple):
    """Trials that are simulated together."""

    indices: np.ndarray
    capacity: Capacity
    new: bool  # whether their groups are new to a hierarchical fit


@computing_in()
@one_blas_thread()
def forecast(
    setup: Setup,
    centre: Values,
    sets: list[Values],
    trials: Trials,
    new: np.ndarray,
    n_steps: int,
    level: float,
    seed: int,
    inputs: Any,
    n_draws: int,
) -> Forecast:
    """See `Fit.forecast`. The draws are shared among `sets` of parameters. `new` groups begin from the `centre`."""
    _check_request(setup, n_steps, level, seed, n_draws)
    ahead = _checked_inputs(setup, inputs, len(trials), n_steps)
    trials, skipped, ahead = _without_blank_ends(setup.model, setup.modelled(trials), ahead)
    ahead = None if ahead is None else ahead.swapaxes(0, 1) / setup.scaling.input_scale
    length, n_channels = n_steps + int(skipped.max()), len(setup.given_channels)
    each = 8.0 * length * n_draws * (5 * n_channels + setup.model.values_per_sample(setup.size))
    each += 40 * n_deviations(setup, centre) ** 2 if new.any() else 0
    trials, notes = _within_memory(setup, trials, each, len(trials) * n_steps * n_channels, n_draws, length)
    notes += _about_gaps(setup, trials)

    found, dominated = np.empty((4, len(trials), n_steps, n_channels)), np.zeros(n_steps)
    rng = np.random.default_rng(seed)
    for part in _parts(setup, trials, new, each):
        own, chosen = trials[part.indices], part.indices
        params: Iterable[Any] = sets
        if part.new:
            model, batch, params = plausible(setup, centre, own, part.capacity, _SETS_FOR_A_NEW_GROUP, rng)
        else:
            model, batch = setup.standard_model, setup.batch(own, part.capacity)[0]
        count = -(-n_draws // (_SETS_FOR_A_NEW_GROUP if part.new else len(sets)))
        future = None if ahead is None else ahead[:, np.resize(chosen, len(batch.weights))]
        steps = skipped[chosen, None] + np.arange(n_steps)
        draws = []
        for each_set in params:
            key = jax.random.key(rng.integers(2**32))
            drawn = np.asarray(compiled(model, "simulate_ahead", each_set, batch, key, future, options=(length, count)))
            draws.append(drawn[steps, :, np.arange(len(chosen))[:, None]])
        with np.errstate(all="ignore"):
            found[:, chosen], rough = _summarised(model, setup.restore(np.concatenate(draws, 2)), len(draws), level)
        dominated += rough.sum((0, 2))
    if (rough := dominated > _OFTEN * len(trials) * n_channels).any() or np.isnan(found).any():
        first = 1 + int(np.argmax(rough | np.isnan(found).any((0, 1, 3))))
        text = (
            f"From step {first}, some means rest on one extreme draw or overflow, so they and their errors cannot be "
            "trusted: the model has very heavy tails or unstable dynamics. Use the intervals, or fewer steps."
        )
        notes.append(Notice(text, "rough_forecast"))
    for note in notes:
        warn(note)
    return Forecast(found[0], found[1], found[2], found[3], float(level), list(setup.given_channels), notes)


def _check_request(setup: Setup, n_steps: int, level: float, seed: int, n_draws: int) -> None:
    if setup.embedding is not None:
        raise Unsupported(f"{setup.model!r} describes overlapping windows, from which no signal can be forecast.")
    if not setup.model.has("simulate_ahead"):
        setup.model._lacks("way to forecast")
    check_count("n_steps", n_steps)
    check_count("seed", seed, 0)
    check_count("n_draws", n_draws, 2)
    check_number("level", level)
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.9, not {level!r}.")
    if n_draws < (least := round(2 / (1 - level))):
        raise InputError(f"{n_draws:,} draws cannot show an interval of level {level:g}. Give n_draws={10 * least:_}.")


def _checked_inputs(setup: Setup, inputs: Any, n_trials: int, n_steps: int) -> np.ndarray | None:
    shape = n_trials, n_steps, setup.size.n_inputs
    if not setup.model.uses_inputs(setup.size):
        if inputs is not None:
            raise InputError(f"This fit of {setup.model!r} is not driven by inputs. Leave inputs= out.")
        return None
    if inputs is None:
        raise InputError(f"This model is driven by inputs. Give those to come as inputs=, of shape {shape}.")
    try:
        inputs = np.asarray(inputs, float)
    except (TypeError, ValueError):
        raise InputError(f"inputs must be an array of numbers, of shape {shape}.") from None
    if inputs.shape != shape:
        raise InputError(f"inputs has shape {inputs.shape}, but (n_trials, n_steps, n_inputs) is {shape}.")
    if not np.isfinite(inputs).all():
        trial, step, _ = np.argwhere(~np.isfinite(inputs))[0]
        raise InputError(f"inputs is not finite in trial {trial}, at step {step}. Inputs cannot be missing.")
    return inputs


def _without_blank_ends(
    model: Model, trials: Trials, ahead: np.ndarray | None
) -> tuple[Trials, np.ndarray, np.ndarray | None]:
    """A model with lags sums gaps out only roughly, so last samples with no channel become steps of the forecast.

    Returns the trials without them, their number in each, and the inputs from there on.
    """
    skipped = np.zeros(len(trials), int)
    for index, x in enumerate(trials.arrays if model.context else ()):
        while skipped[index] < len(x) - 1 and np.isnan(x[-1 - skipped[index]]).all():
            skipped[index] += 1
    if not skipped.any():
        return trials, skipped, ahead
    kept = trials.lengths - skipped
    if ahead is not None and trials.inputs is not None:
        joined = [np.vstack([past[end:], own]) for past, end, own in zip(trials.inputs, kept, ahead, strict=True)]
        ahead = np.array([np.resize(own, (max(map(len, joined)), own.shape[1])) for own in joined])
    return stretches(trials, [(index, slice(end)) for index, end in enumerate(kept)]), skipped, ahead


def _within_memory(
    setup: Setup, trials: Trials, each: float, n_values: int, n_draws: int, n_steps: int
) -> tuple[Trials, list[Notice]]:
    """Of a trial that is too long, its end. `each` is the bytes of one trial's draws."""
    fixed = bytes_needed(setup.model, setup.size, 0)
    per_sample, held = bytes_needed(setup.model, setup.size, 1) - fixed, fixed + each + 32 * n_values
    least = held + per_sample * min(_SHORTEST_PAST + setup.model.context, int(trials.lengths.max()))
    work = f"Forecasting {n_steps:,} steps of {len(trials):,} trials by {n_draws:,} draws"
    check_memory(work, least, "Ask for fewer steps, draws or trials", on_device=True)
    most = int((memory_limit() - held) // per_sample)
    if not (long := trials.lengths > most).any():
        return trials, []
    text = (
        f"Trial {listed(np.flatnonzero(long))} is past the memory limit, so it is forecast from its last {most:,} "
        "samples. That matters if the model remembers longer. LATENTNEURO_MEMORY_GB raises the limit."
    )
    return _last(trials, most), [Notice(text, "rough_forecast")]


def _about_gaps(setup: Setup, trials: Trials) -> list[Notice]:
    """That the lags of a forecast have gaps, if the model cannot sum those out exactly."""
    if not (context := setup.model.context):
        return []
    ends = _last(trials, context)
    if not (gappy := np.flatnonzero([np.isnan(x).any() for x in ends.arrays])).size:
        return []
    # The model says whether gaps like these make it approximate.
    counts = (~np.isnan(np.concatenate(ends.arrays))).sum(0)
    if all(note.kind != "gaps" for note in setup.standard_model.cautions(Dataset(ends, setup.scaling, counts))):
        return []
    text = (
        f"Trial {listed(gappy)} lacks values among its last samples, which this model cannot sum out exactly, so the "
        "first steps of its forecast are approximate."
    )
    return [Notice(text, "gaps")]


def _last(trials: Trials, count: int) -> Trials:
    return stretches(trials, [(index, slice(-count, None)) for index in range(len(trials))])


def _parts(setup: Setup, trials: Trials, new: np.ndarray, each: float) -> Iterator[_Part]:
    """Parts of one kind share a capacity, and so a compiled program. A trial that fills a part stands alone."""
    fixed = bytes_needed(setup.model, setup.size, 0)
    costs = np.ceil(each + trials.lengths * (bytes_needed(setup.model, setup.size, 1) - fixed)).astype(int)
    most = int(min(_BYTES_AT_ONCE, (memory_limit() - fixed) / 2))
    kinds = 2 * new + (costs > most)
    for kind in np.unique(kinds):
        indices = np.flatnonzero(kinds == kind)
        runs = [indices[run] for run in consecutive(costs[indices], most)]
        capacity = Capacity.of(*(trials[run] for run in runs))
        yield from (_Part(run, capacity, bool(new[run[0]])) for run in runs)


def _summarised(model: Model, draws: np.ndarray, n_sets: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The four arrays of a `Forecast` from `(trials, steps, draws, channels)`, and where one draw dominates."""
    draws = np.ascontiguousarray(draws.swapaxes(2, 3))
    n_draws, ends = draws.shape[-1], [(1 - level) / 2, (1 + level) / 2]
    # Angles have a mean and differences of their own.
    average = getattr(getattr(model, "member", model), "average", None)
    mean = draws.mean(-1) if average is None else np.asarray(average(draws, np.array(1 / n_draws), -1))
    deviations = model.residuals(draws, mean[..., None])
    # Draws that share their parameters are alike, so each set counts once.
    pieces = deviations if n_sets == 1 else deviations.reshape(*mean.shape, n_sets, -1).mean(-1)
    error = pieces.std(-1, ddof=1) / np.sqrt(pieces.shape[-1])
    if model.counts:
        # A unit that fired in no draw has no spread, though its mean is not known to be zero.
        error, rough = np.maximum(error, 1 / n_draws), np.zeros(mean.shape, bool)
        lower, upper = np.quantile(draws, ends, axis=-1, method="inverted_cdf")
    else:
        # Only angles are moved, since a mean that has run away would swallow the other values.
        moved = np.abs(deviations) < np.abs(draws - mean[..., None])
        unwrapped = np.where(moved, mean[..., None] + deviations, draws)
        # These plotting positions give the stated coverage on average, however few the draws are.
        lower, upper = np.quantile(unwrapped, ends, axis=-1, method="weibull")
        squares = np.square(deviations)
        rough = (squares.max(-1) > _DOMINANT * squares.sum(-1)) & (n_draws >= 20)
    found = np.stack([mean, lower, upper, error])
    return np.where(np.isfinite(found), found, np.nan), rough
