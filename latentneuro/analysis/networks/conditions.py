"""Do two conditions use the same network? Permutation tests on overlap and correlation (Newman 2016, 5.3.6)."""

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._support.progress import progress_bar
from ..._support.summary import Summarised
from ...data.convert import as_trials
from ...data.trials import stacked
from ...errors import InputError, check_count
from ..arrays import reciprocal
from ..classifying import conditions_of
from . import significance as stats
from .intervals import Interval, split_at

if TYPE_CHECKING:
    import pandas as pd

_VALUES_IN_A_BATCH = 2**20


@dataclass(frozen=True, repr=False)
class ConditionComparison(Summarised):
    """Each pair of conditions compared. A small p-value says that they differ more than shuffled labels do.

    Attributes:
        table: For each pair, the `jaccard` distance between the sets of channels that rise from baseline, and the
            `correlation` between the mean changes from baseline over all times and channels, with their p-values.
        over_time: For each pair and time, that correlation over channels, its `p`, and `q` adjusted over time.
        channels: For each condition, the channels that rise significantly from baseline at some time.
    """

    table: "pd.DataFrame"
    over_time: "pd.DataFrame"
    channels: dict[Any, list[str]]

    def _summary(self) -> tuple[str, dict[str, Any]]:
        return "Centrality compared between conditions", {"pairs": self.table}


class _Likeness(NamedTuple):
    """How alike two groups of trials are, for each of a batch of assignments."""

    overlap: np.ndarray
    correlation: np.ndarray
    over_time: np.ndarray


def jaccard_distance(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """1 - |intersection| / |union| of sets given as boolean `(..., nodes)`. Two empty sets are at distance 0."""
    return np.logical_xor(first, second).sum(axis=-1) * reciprocal(np.logical_or(first, second).sum(axis=-1))


def compare_conditions(
    data: Any,
    baseline: Interval,
    *,
    n_permutations: int = 1000,
    fdr: float = 0.05,
    seed: int = 0,
    progress: bool = True,
) -> ConditionComparison:
    """Compare the centrality of every pair of labels. Labels are shuffled within groups, if the trials have groups."""
    import pandas as pd

    trials = as_trials(data)
    check_count("seed", seed, 0)
    check_count("n_permutations", n_permutations)
    stats.check_fdr(fdr)
    names = conditions_of(trials, stats.FEWEST_TRIALS)
    labels, groups = np.asarray(trials.labels), np.zeros(len(trials)) if trials.groups is None else trials.groups
    values, (inside, after) = stacked(trials.arrays), split_at(trials.times(), baseline)
    change, scores = stats.changes(values, inside, after), stats.changes(stats.normal_scores(values), inside, after)
    generator, pairs = np.random.default_rng(seed), list(combinations(names, 2))
    batch = max(1, _VALUES_IN_A_BATCH // change[0].size)
    rows, courses = [], []
    with progress_bar("Permuting labels", len(pairs) * (n_permutations + 1), progress) as advance:
        for first, second in pairs:
            chosen = np.isin(labels, [first, second])
            members = _shuffles(labels[chosen] == first, groups[chosen], n_permutations, generator)
            parts, pair = [], (change[chosen], scores[chosen])
            for start in range(0, len(members), batch):
                parts.append(_likeness(members[start : start + batch], *pair, fdr))
                advance(len(parts[-1].overlap))
            likeness = _Likeness(*map(np.concatenate, zip(*parts, strict=True)))
            p = _Likeness(*map(_as_low_by_chance, likeness))
            overall = 1 - likeness.overlap[0], float(p.overlap), likeness.correlation[0], float(p.correlation)
            rows.append((first, second, *overall))
            course = {"correlation": likeness.over_time[0], "p": p.over_time, "q": stats.adjusted(p.over_time)}
            courses.append(pd.DataFrame({"first": first, "second": second, "time": trials.times()[after], **course}))
    central = _central(1.0 * (labels == np.array(names)[:, None]), scores, fdr)
    return ConditionComparison(
        pd.DataFrame(rows, columns=["first", "second", "jaccard", "jaccard_p", "correlation", "correlation_p"]),
        pd.concat(courses, ignore_index=True),
        {name: np.array(trials.channels)[found].tolist() for name, found in zip(names, central, strict=True)},
    )


def _shuffles(first: np.ndarray, groups: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """`(1 + count, trials)`: the true membership of the first condition, then shuffles of it."""
    blocks = [groups == group for group in np.unique(groups)]
    if not any(0 < first[block].mean() < 1 for block in blocks):
        raise InputError(
            "No group holds both conditions, so labels cannot be shuffled within groups. Average each group's trials "
            "first, or drop the groups with trials.replace(groups=None) if the trials are independent."
        )
    members = np.tile(1.0 * first, (1 + count, 1))
    for block in blocks:
        members[1:, block] = generator.permuted(members[1:, block], axis=1)
    return members


def _likeness(members: np.ndarray, change: np.ndarray, scores: np.ndarray, fdr: float) -> _Likeness:
    both = np.concatenate([members, 1 - members])
    total, count = stats.group_sums(both, change)
    means = (total * reciprocal(count)).reshape(2, len(members), *change.shape[1:])
    seen = count.reshape(means.shape).min(axis=0) > 0
    return _Likeness(
        1 - jaccard_distance(*np.split(_central(both, scores, fdr), 2)),
        _correlation(means, seen, (-2, -1)),
        _correlation(means, seen, (-1,)),
    )


def _central(members: np.ndarray, scores: np.ndarray, fdr: float) -> np.ndarray:
    """`(groups, channels)`: which channels rise from baseline at some time. Where one share rises, others must fall."""
    from scipy.special import ndtri

    t, freedom = stats.t_statistics(members, scores)
    # A statistic short of the normal quantile cannot be significant, and its p-value is the costly step.
    p, candidates = np.ones(t.shape), np.abs(t) > -ndtri(fdr / 2)
    p[candidates] = stats.two_sided(t[candidates], freedom[candidates])
    q = stats.adjusted(p.reshape(len(p), -1)).reshape(p.shape)
    return q.min(axis=1, where=t > 0, initial=1) <= fdr


def _correlation(pair: np.ndarray, seen: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    centre = (pair * seen).sum(axes, keepdims=True) * reciprocal(seen.sum(axes, keepdims=True))
    first, second = (pair - centre) * seen
    spread = np.sqrt((first**2).sum(axes) * (second**2).sum(axes))
    return (first * second).sum(axes) / np.where(spread > 0, spread, np.nan)


def _as_low_by_chance(likeness: np.ndarray) -> np.ndarray:
    """The share of assignments, the true first one included, that are no more alike than it."""
    return np.where(np.isnan(likeness[0]), np.nan, 1 - (likeness > likeness[0] + 1e-12).mean(axis=0))
