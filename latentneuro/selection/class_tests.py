"""Does one class of models do better than another? The protocol of Omigbodun (2017), section 3.2.5."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .._support.config import near_match
from .._support.summary import Summarised, shown
from ..errors import InputError, Notice, check_choice, check_number, listed
from .dependence import few_groups, issued, serial_inflation
from .ranking import Row

DIRECTIONS = {"elpd": 1, "left_out_error": -1, "nmi": 1, "accuracy": 1}  # 1 where more is better
_RESULTS = ["n", "median_gain", "p", "q", "better"]
_MARGIN = 5  # percentage points


@dataclass(frozen=True, repr=False, eq=False)
class ClassTests(Summarised):
    """What `Sweep.compare_classes` returns.

    Attributes:
        tests: Each comparison of two corresponding models: its `p`, its `q` after control of the false discovery
            rate, and which class is significantly `better`.
    """

    tests: pd.DataFrame
    metric: str
    fdr: float
    _splits: dict[tuple[str, str], list[str]]  # for each pair, the columns for whose values the table has a row
    warnings: list[Notice] = field(default_factory=list)

    @cached_property
    def table(self) -> pd.DataFrame:
        """For classes `a` and `b`: the `comparisons`, how many each wins, the `subjects` that favour each, a `winner`.

        A pair has a row for each value of any size that only one of them varies, such as the number of factors.
        """
        rows = []
        for (a, b), tests in self.tests.groupby(["a", "b"], sort=False):
            keys = self._splits[a, b]
            for values, chosen in tests.groupby(keys, dropna=False) if keys else [((), tests)]:
                rows.append({"a": a, "b": b, **dict(zip(keys, values, strict=True)), **_judge(chosen, a, b)})
        return _ordered(pd.DataFrame(rows), list(rows[0])[list(rows[0]).index("comparisons") :])

    def by(self, *names: str) -> "ClassTests":
        """The same tests, counted apart for each value of these settings or axes, such as "train_fraction"."""
        for name in names:
            check_choice("by", name, self.tests.columns.drop(["a", "b", *_RESULTS]))
        return replace(self, _splits={pair: list(dict.fromkeys([*own, *names])) for pair, own in self._splits.items()})

    @property
    def appendix(self) -> pd.DataFrame:
        """`table` as the thesis prints it in appendix A, with cells such as "47 (87.04%)"."""
        cells = self.table.drop(columns=["subjects", "a_subjects", "b_subjects"])
        for side in ("a_better", "b_better"):
            cells[side] = [f"{won} ({won / of:.2%})" for won, of in zip(cells[side], cells.comparisons, strict=True)]
        word = "greater" if DIRECTIONS[self.metric] > 0 else "smaller"
        names = {"a": "A", "b": "B", "a_better": f"A significantly {word}", "b_better": f"B significantly {word}"}
        return cells.astype(object).where(cells.notna(), "-").rename(columns=names)

    def _summary(self) -> tuple[str, dict[str, Any]]:
        headline = f"Model classes by {self.metric}: paired Wilcoxon tests at a false discovery rate of {self.fdr:g}"
        return headline, {"table": self.appendix} | shown(self.warnings)


def classes_of(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """Rows by class. Models of one name that differ in a setting that is not a number are of different classes."""
    values: dict[tuple[str, str], set[Any]] = {}
    for row in rows:
        for key, value in row.settings.items():
            values.setdefault((row.point.name, key), set()).add(value)
    kinds = {place for place, seen in values.items() if len(seen) > 1 and not all(map(_is_number, seen))}
    classes: dict[str, list[Row]] = {}
    for row in rows:
        name = row.point.name
        words = [f"{key}={value}" for key, value in row.settings.items() if (name, key) in kinds]
        classes.setdefault(" ".join([name, *words]), []).append(row)
    return classes


def compare_classes(rows: Sequence[Row], metric: str, pairs: Sequence[Sequence[str]] | None, fdr: float) -> ClassTests:
    """See `Sweep.compare_classes`."""
    check_choice("metric", metric, DIRECTIONS)
    check_number("fdr", fdr, above=0, most=0.5)
    if not any(measured(row, metric) for row in rows):
        asked = "nmi" if metric == "accuracy" else metric
        raise InputError(
            f"No model of this sweep has a value for {metric}. Sweep with metrics=[{asked!r}]. NMI needs labels, and "
            "accuracy a mixture over trials as well."
        )
    classes, frames, splits = classes_of(rows), [], {}
    for a, b in _checked_pairs(pairs, list(classes)):
        first, second = ([row for row in classes[name] if measured(row, metric)] for name in (a, b))
        tests, own = _test_pair(first, second, metric)
        if not tests.empty and (a, b) not in splits:
            frames.append(_decide(tests, a, b, fdr))
            splits[a, b] = own
    if not frames:
        raise InputError(f"No two classes have corresponding models to compare. The classes are {listed(classes)}.")
    tests = _ordered(pd.concat(frames, ignore_index=True), _RESULTS)
    counts = [len(row.paired[metric]) for row in rows if measured(row, metric) and row.grouped]
    notes = few_groups(min(counts), "no signed-rank test can reach p = 0.05, so a tie says nothing") if counts else []
    return ClassTests(tests, metric, fdr, splits, issued(notes))


def measured(row: Row, metric: str) -> bool:
    return metric in row.paired and bool(np.isfinite(row.paired[metric]).all())


class _Result(NamedTuple):
    n: int
    p: float
    sign: float


def signed_rank_test(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """Wilcoxon's two-sided p for paired values, and the sign of the shift from `b` to `a`."""
    # Round-off must neither make a difference out of a tie nor break a tie between two differences.
    unit = 1e-9 * max(np.abs(a).max(), np.abs(b).max())
    gains = np.round((a - b) / (unit or 1))
    gains = gains[gains != 0]
    if not gains.size:
        return 1.0, 0.0
    return float(stats.wilcoxon(gains).pvalue), float(np.sign(stats.rankdata(np.abs(gains)) @ np.sign(gains)))


def paired_test(a: np.ndarray, b: np.ndarray, *, in_order: bool) -> _Result:
    """`signed_rank_test`, on the means of runs of neighbours if the values are `in_order` and neighbours are alike."""
    inflation = serial_inflation(stats.rankdata(a - b)) if in_order else 1
    if inflation > 1:
        # Runs must be longer than the likeness lasts, or they are alike themselves.
        runs = max(1, int(len(a) / (2 * inflation - 1)))
        a, b = (np.array([part.mean() for part in np.array_split(values, runs)]) for values in (a, b))
    return _Result(len(a), *signed_rank_test(a, b))


def _test_pair(first: list[Row], second: list[Row], metric: str) -> tuple[pd.DataFrame, list[str]]:
    """A test for each two models with the same data and common sizes; and the sizes that only one class varies."""
    sizes = [_sizes(rows) for rows in (first, second)]
    common = [key for key in sizes[0] if sizes[0][key] & sizes[1].get(key, set())]
    own = [[key for key, values in size.items() if len(values) > 1 and key not in common] for size in sizes]
    names = [{key: f"{side}_{key}" if key in own[1 - i] else key for key in own[i]} for i, side in enumerate("ab")]

    def place(row: Row) -> tuple:
        return (row.contest if metric == "elpd" else row.view), *(row.settings.get(key) for key in common)

    partners: dict[tuple, list[Row]] = {}
    for row in second:
        partners.setdefault(place(row), []).append(row)
    tests = []
    for a in first:
        for b in partners.get(place(a), []):
            values = [DIRECTIONS[metric] * row.paired[metric] for row in (a, b)]
            n, p, sign = paired_test(*values, in_order=a.evidence.in_order and metric in ("elpd", "left_out_error"))
            settings = {key: a.settings.get(key) for key in common}
            for row, columns in zip((a, b), names, strict=True):
                settings |= {column: row.settings.get(key) for key, column in columns.items()}
            result = {"n": n, "median_gain": np.median(values[0] - values[1]), "p": p, "sign": sign}
            tests.append(a.view._asdict() | settings | result)
    return pd.DataFrame(tests), [column for columns in names for column in columns.values()]


def _decide(tests: pd.DataFrame, a: str, b: str, fdr: float) -> pd.DataFrame:
    """A model is better where the two-sided test and its one-sided test both survive Benjamini and Hochberg's rule."""
    q, better = stats.false_discovery_control(tests.p), np.full(len(tests), None, object)
    for name, sign in ((a, 1), (b, -1)):
        one_sided = np.where(tests.sign == sign, tests.p / 2, 1 - tests.p / 2)
        better[(q <= fdr) & (stats.false_discovery_control(one_sided) <= fdr)] = name
    return tests.drop(columns="sign").assign(a=a, b=b, q=q, better=better)


def _judge(tests: pd.DataFrame, a: str, b: str) -> dict[str, Any]:
    """A class wins if it leads by the margin overall, and also within most subjects."""

    def leader(better: pd.Series) -> str | None:
        lead = (better == a).sum() - (better == b).sum()
        return None if 100 * abs(lead) < _MARGIN * len(better) else a if lead > 0 else b

    subjects = [leader(better) for _, better in tests.groupby("subject", dropna=False, sort=False).better]
    overall = leader(tests.better)
    return {
        "comparisons": len(tests),
        "a_better": int((tests.better == a).sum()),
        "b_better": int((tests.better == b).sum()),
        "subjects": len(subjects),
        "a_subjects": subjects.count(a),
        "b_subjects": subjects.count(b),
        "winner": overall if 2 * subjects.count(overall) > len(subjects) else None,
    }


def _checked_pairs(pairs: Sequence[Sequence[str]] | None, names: list[str]) -> list[Sequence[str]]:
    if pairs is None:
        return list(itertools.combinations(names, 2))
    for pair in pairs:
        if not isinstance(pair, list | tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"pairs is a list of two different classes each, such as [{tuple(names[:2])}].")
        for name in (name for name in pair if name not in names):
            raise InputError(f"There is no class {name!r}.{near_match(name, names)} They are {listed(names, 30)}.")
    return list(pairs)


def _sizes(rows: list[Row]) -> dict[str, set[Any]]:
    sizes: dict[str, set[Any]] = {}
    for row in rows:
        for key, value in row.settings.items():
            if _is_number(value):
                sizes.setdefault(key, set()).add(value)
    return sizes


def _ordered(frame: pd.DataFrame, last: list[str]) -> pd.DataFrame:
    middle = [name for name in frame if name not in ("a", "b", *last)]
    whole = {name: "Int64" for name in middle if name.startswith(("n_", "a_n_", "b_n_")) and frame[name].isna().any()}
    return frame[["a", "b", *middle, *last]].astype(whole)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
