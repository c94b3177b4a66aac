"""The rows of a sweep's table: one model on one view of the data, with its folds put together and ranked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy

from .folds import Folds, balanced_sets
from .grids import Point, View
from .metrics import standard_error_of_sum
from .running.jobs import Record


@dataclass(eq=False)
class Row:
    """One model's results on one view.

    Attributes:
        totals: The table's measures.
        paired: For each metric, the values that a paired test takes: one for each independent unit, or set of trials.
    """

    point: Point
    view: View
    settings: dict[str, Any]
    error: str | None = None
    pointwise: np.ndarray = field(default_factory=lambda: np.empty(0))
    independent: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    totals: dict[str, Any] = field(default_factory=dict)
    paired: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def contest(self) -> tuple[View, bool]:
        """Likelihoods compare only on the same data, and a density never with a probability mass."""
        return self.view, self.point.model.counts

    @property
    def label(self) -> str:
        return " ".join([self.point.label, *self.view.words])

    @property
    def elpd(self) -> float:
        return float(self.totals.get("elpd", np.nan))

    def fill(self, plan: Folds, outcomes: Sequence[Record | str], whole: Record | str | None) -> None:
        """Put together the records of the folds, and that of the fit to all the data if there is one."""
        failed = {number: outcome for number, outcome in enumerate(outcomes) if isinstance(outcome, str)}
        if failed:
            number, reason = next(iter(failed.items()))
            self.error = reason if len(failed) == len(outcomes) else f"Fold {number}: {reason}"
            return
        records = [outcome for outcome in outcomes if isinstance(outcome, Record)]
        order = np.argsort(np.concatenate([fold.test for fold in plan.folds]))
        self.pointwise, errors, n_values = (
            np.concatenate([getattr(record, name) for record in records])[order]
            for name in ("log_likelihood", "squared_error", "n_values")
        )
        self.independent = plan.independent
        per_unit = {"elpd": self.pointwise, "left_out_error": errors}
        self.paired = {name: np.bincount(plan.independent, values) for name, values in per_unit.items()}
        self.totals = {
            "elpd": self.pointwise.sum(),
            "se": standard_error_of_sum(self.pointwise, plan.independent),
            "left_out_error": errors.sum() / n_values.sum(),
            "bic": whole.bic if isinstance(whole, Record) else np.nan,
            "n_parameters": records[0].n_parameters,
            "converged": all(record.converged for record in records),
        }
        self._add_agreement(plan, records)
        # The numbers of states differ from fold to fold, so warnings that name them would only confuse.
        self.warnings = [note for record in records for note in record.warnings if not note.startswith("State ")]
        if isinstance(whole, str):
            self.warnings.append(f"The fit to all the data failed, so there is no BIC. {whole}")

    def _add_agreement(self, plan: Folds, records: Sequence[Record]) -> None:
        """NMI and accuracy within each fold, because the states of different folds do not correspond."""
        by_fold: dict[str, list[np.ndarray]] = {}
        for fold, record in zip(plan.folds, records, strict=True):
            if record.visits is None or plan.units.labels is None:
                continue
            labels = np.unique(plan.units.labels[fold.test], return_inverse=True)[1]
            sets = balanced_sets(labels)
            counts = np.zeros((sets.max() + 1, labels.max() + 1, record.visits.shape[1]))
            np.add.at(counts, (sets, labels), record.visits)
            counts = np.concatenate([counts.sum(0, keepdims=True), counts])  # the whole fold, then its sets
            by_fold.setdefault("nmi", []).append(_nmi(counts))
            if self.point.model.has("cluster_probabilities"):
                label, cluster = scipy.optimize.linear_sum_assignment(counts[0], maximize=True)
                by_fold.setdefault("accuracy", []).append(counts[:, label, cluster].sum(1) / counts.sum((1, 2)))
        for name, folds in by_fold.items():
            self.totals[name] = np.mean([values[0] for values in folds])
            self.paired[name] = np.concatenate([values[1:] for values in folds])


def ranked(rows: Sequence[Row]) -> list[list[Row]]:
    """The rows of each contest, best first, with their distance from the best and the one-standard-error choice."""
    contests: dict[tuple[View, bool], list[Row]] = {}
    for row in rows:
        contests.setdefault(row.contest, []).append(row)
    subjects = list(dict.fromkeys(row.view.subject for row in rows))

    def place(contest: list[Row]) -> tuple:
        view, counts = contest[0].contest
        lost = all(row.error for row in contest)
        return lost, subjects.index(view.subject), view.bin_width or 0, counts, -view.train_fraction

    def merit(row: Row) -> tuple:
        error = np.nan_to_num(row.totals.get("left_out_error", np.nan), nan=np.inf)
        return bool(row.error), -np.nan_to_num(row.elpd, nan=-np.inf), error, row.label

    result = [sorted(contest, key=merit) for contest in sorted(contests.values(), key=place)]
    for contest in result:
        scored = [row for row in contest if np.isfinite(row.elpd)]
        for row in scored:
            behind = scored[0].pointwise - row.pointwise
            row.totals |= {"elpd_diff": behind.sum(), "diff_se": standard_error_of_sum(behind, row.independent)}
        if scored:
            adequate = [row for row in scored if not row.totals["elpd_diff"] > row.totals["diff_se"]]
            min(adequate, key=lambda row: row.totals["n_parameters"]).totals["simplest"] = True
    return result


def tabulate(rows: Sequence[Row]) -> pd.DataFrame:
    """Columns: the class, its settings, the axes of the data that are in use, and the measures."""
    axes = [name for name, usual in View._field_defaults.items() if any(getattr(r.view, name) != usual for r in rows)]
    # Whole numbers stay whole in a column that some classes lack.
    settings = pd.DataFrame([row.settings for row in rows], dtype=object)
    settings = settings[sorted(settings, key=lambda name: (name != "n_states", not name.startswith("n_"), name))]
    settings = pd.DataFrame({name: _typed(values) for name, values in settings.items()}, index=settings.index)
    views = pd.DataFrame([row.view for row in rows])[axes]
    if len({row.point.model.counts for row in rows}) > 1:
        views["measure"] = ["mass" if row.point.model.counts else "density" for row in rows]
    optional = ["bic", "left_out_error", "nmi", "accuracy"]
    totals = pd.DataFrame([row.totals for row in rows], columns=["elpd", "se", "elpd_diff", "diff_se", *optional])
    totals = totals.astype(float).drop(columns=[name for name in optional if totals[name].isna().all()])
    table = pd.concat([pd.Series([row.point.name for row in rows], name="model"), settings, views, totals], axis=1)
    return table.assign(
        n_parameters=_typed(pd.Series([row.totals.get("n_parameters") for row in rows], dtype=object)),
        simplest=[row.totals.get("simplest", False) for row in rows],
        likelihood=[row.point.model.likelihood for row in rows],
        converged=[row.totals.get("converged", False) for row in rows],
        error=pd.Series([row.error for row in rows], dtype=object),
    )


def _typed(values: pd.Series) -> pd.Series:
    whole = pd.api.types.infer_dtype(values) == "integer"
    return values.astype("Int64") if whole and values.isna().any() else values.infer_objects()


def _nmi(counts: np.ndarray) -> np.ndarray:
    """I / H(labels) for each table of `(..., label, state)` counts."""
    joint = counts / counts.sum((-2, -1), keepdims=True)
    labels, states = (scipy.special.entr(joint.sum(axis)).sum(-1) for axis in (-1, -2))
    return (labels + states - scipy.special.entr(joint).sum((-2, -1))) / labels
