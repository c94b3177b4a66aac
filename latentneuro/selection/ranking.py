"""The result of a comparison: a ranked table and a verdict."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.summary import Summarised
from ..inference.result import Fit
from .metrics import stacking_weights, standard_error_of_sum


class Entry(NamedTuple):
    """One model's results."""

    fit: Fit  # on all the data
    pointwise: np.ndarray  # the predictive log density of each held-out unit
    estimate: str  # how it was obtained
    bic: float
    left_out_error: float
    nmi: float
    converged: bool
    warnings: list[str]
    pareto_k: float = np.nan  # the highest over trials, if PSIS-LOO was tried


class Protocol(NamedTuple):
    """How all the entries were scored."""

    description: str
    independent: np.ndarray  # for each unit, which independent piece of evidence it belongs to


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summarised):
    """What `ln.compare` returns.

    Attributes:
        table: One row for each model, best first. docs/comparing.md explains the columns.
        fits: Each model fitted to all the data, best first.
        pointwise: The held-out log density of each unit (rows) under each model (columns).
        protocol: How the models were scored, in words.
        settings: The engine's settings, the folds and the seed.
        warnings: What needs a look.
    """

    table: pd.DataFrame
    fits: dict[str, Fit]
    pointwise: pd.DataFrame
    protocol: str
    settings: dict[str, Any]
    warnings: list[str]

    @property
    def best(self) -> Fit:
        """The first model of the table, fitted to all the data."""
        return self.fits[self.table.index[0]]

    @property
    def verdict(self) -> str:
        """The result in a sentence."""
        scored, first = self.table.dropna(subset="elpd"), self.table.index[0]
        if scored.empty:
            return f"{first} has the lowest left-out-channel error; none of the models has a likelihood."
        if len(scored) == 1:
            return f"{first} is the only model with a held-out likelihood, so there is nothing to rank it against."
        rivals = scored.iloc[1:]
        close = rivals[~(rivals.elpd_diff > 2 * rivals.diff_se)]
        rival = (rivals if close.empty else close).iloc[0]
        lead = f"{rival.elpd_diff:,.1f} \N{PLUS-MINUS SIGN} {rival.diff_se:,.1f} nats"
        rough = " An approximate likelihood is involved." if (scored.likelihood == "approximate").any() else ""
        if close.empty:
            return f"The data support {first}: it predicts held-out data better than {rival.name} by {lead}.{rough}"
        return f"{first} predicts held-out data best, but its lead of {lead} over {rival.name} could be chance.{rough}"

    def _summary(self) -> tuple[str, dict[str, Any]]:
        """The table without the columns that say nothing here."""
        table = self.table.drop(columns="se").dropna(axis="columns", how="all")
        usual = {"likelihood": "exact", "converged": True, "estimate": f"{self.settings.get('folds')}-fold"}
        if self.settings.get("method") != "em":
            del usual["estimate"]
        dull = [name for name, value in usual.items() if (table[name] == value).all()]
        return self.verdict, {"scored by": self.protocol, "table": table.drop(columns=dull).rename_axis(None)}


def rank(entries: Mapping[str, Entry], protocol: Protocol, settings: dict[str, Any]) -> Comparison:
    """Sort by predictive density. Models without one come last, by left-out error."""
    totals = {name: entry.pointwise.sum() for name, entry in entries.items()}
    names = sorted(entries, key=lambda name: (-np.nan_to_num(totals[name], nan=-np.inf), entries[name].left_out_error))
    pointwise = pd.DataFrame({name: entries[name].pointwise for name in names})
    scored = [name for name in names if np.isfinite(totals[name])]
    weights = dict(zip(scored, stacking_weights(pointwise[scored].to_numpy()), strict=True)) if scored else {}

    def row(name: str, entry: Entry) -> dict[str, Any]:
        behind = entries[names[0]].pointwise - entry.pointwise
        return {
            "elpd": totals[name],
            "se": standard_error_of_sum(entry.pointwise, protocol.independent),
            "elpd_diff": behind.sum(),
            "diff_se": standard_error_of_sum(behind, protocol.independent),
            "weight": weights.get(name, np.nan),
            "bic": entry.bic,
            "left_out_error": entry.left_out_error,
            "nmi": entry.nmi,
            "n_parameters": entry.fit.n_parameters,
            "estimate": entry.estimate,
            "pareto_k": entry.pareto_k,
            "likelihood": entry.fit.model.likelihood,
            "converged": entry.converged,
        }

    table = pd.DataFrame([row(name, entries[name]) for name in names], index=pd.Index(names, name="model"))
    fits = {name: entries[name].fit for name in names}
    return Comparison(table, fits, pointwise, protocol.description, settings, _merged_warnings(entries))


def _merged_warnings(entries: Mapping[str, Entry]) -> list[str]:
    """Each warning once, with the models that it concerns unless it concerns them all."""
    sources: dict[str, list[str]] = {}
    for name, entry in entries.items():
        for note in dict.fromkeys(entry.warnings):
            sources.setdefault(note, []).append(name)
    return [note if len(names) == len(entries) else f"{', '.join(names)}: {note}" for note, names in sources.items()]
