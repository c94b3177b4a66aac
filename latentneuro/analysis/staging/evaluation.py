"""Staging of subjects that the pipeline has never seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._support.config import check_settings
from ..._support.progress import progress_bar
from ..._support.summary import Summarised
from ...errors import InputError, check_count, warn
from . import agreement
from .alarms import EarlyWarning, early_warning
from .fitting import fit_pipeline, fit_stages
from .settings import Settings
from .subjects import Labelled, check_allowed, decode, stage_index

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class StageEvaluation(Summarised):
    """Held-out results. Lists have an entry for each sequence, and probabilities a column for each of `stages`.

    Attributes:
        table: A row for each subject: the Viterbi path's accuracy, balanced_accuracy and kappa, the causal_kappa, and
            the settings that its training subjects chose.
        confusion: Counts of true (row) against predicted (column) stages.
    """

    stages: np.ndarray
    subjects: np.ndarray
    labels: list[np.ndarray]
    predictions: list[np.ndarray]
    probabilities: list[np.ndarray]
    causal_probabilities: list[np.ndarray]
    table: "pd.DataFrame"
    confusion: "pd.DataFrame"

    @property
    def accuracy(self) -> float:
        """The share of all labelled recordings that are staged right."""
        return agreement.accuracy(self.confusion.to_numpy())

    @property
    def balanced_accuracy(self) -> float:
        """The mean over stages of that share. Chance is one over the number of stages."""
        return agreement.balanced_accuracy(self.confusion.to_numpy())

    @property
    def kappa(self) -> float:
        """The mean of Cohen's kappa over the subjects with several stages or, if there is none, the pooled kappa."""
        own = self.table["kappa"].dropna()
        return float(own.mean()) if len(own) else agreement.kappa(self.confusion.to_numpy())

    def early_warning(
        self, stage: Any, *, threshold: float = 0.5, sustain: int = 3, horizon: int = 0, interval: float = 1.0
    ) -> EarlyWarning:
        """Lead times and false alarms from the causal probabilities. See `staging.early_warning`."""
        column = stage_index(stage, self.stages, "stage")
        courses = [own[:, column] for own in self.causal_probabilities]
        rule: dict[str, Any] = {"threshold": threshold, "sustain": sustain, "horizon": horizon, "interval": interval}
        return early_warning(courses, self.labels, stage, subjects=self.subjects, **rule)

    def _summary(self) -> tuple[str, dict[str, Any]]:
        scores = f"kappa {self.kappa:.3f}, accuracy {self.accuracy:.3f}, balanced accuracy {self.balanced_accuracy:.3f}"
        return f"Staging of {len(self.table)} held-out subjects: {scores}", {"table": self.table.set_index("subject")}


def evaluate_stages(
    sequences: Any,
    stage_labels: Any,
    *,
    folds: int | None = None,
    subjects: Sequence[Any] | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> StageEvaluation:
    """Stage each subject with a pipeline fitted to the others: windows, scaling, embedding, settings and all.

    Args:
        folds: Deal the subjects into this many folds. By default one subject is left out at a time.
        options: Those of `fit_stages`.
    """
    check_settings(partial(fit_stages, None, None), options, "evaluate_stages")
    defaults = fit_stages.__kwdefaults__ or {}
    shared = {name: value for name, value in defaults.items() if name not in ("subjects", "progress")}
    settings = Settings(**shared | options, seed=seed)
    if folds is not None:
        check_count("folds", folds, least=2)
    data = Labelled.of(sequences, stage_labels, subjects, waveforms=settings.evoked is not None)
    check_allowed(settings.allowed, data)
    if len(splits := data.folds(folds)) < 2:
        raise InputError("Leaving a subject out needs at least two subjects, but there is one.")
    results: list[Any] = [None] * len(data.sequences)
    notes: list[str] = []
    with progress_bar("Staging held-out subjects", len(splits), progress) as advance:
        for train, test in splits:
            stager, more = fit_pipeline(data.only(train).recoded(), settings, advance)
            notes += more
            columns = np.array([stage_index(stage, data.stages, "stage") for stage in stager.stages.tolist()])
            spread, model = np.eye(len(data.stages))[columns], stager._model
            for index, own in zip(test, stager.embed(data.only(test).sequences), strict=True):
                smoothed, causal = (model.probabilities(own, causal) @ spread for causal in (False, True))
                results[index] = columns[model.path(own)], smoothed, causal, stager.settings
    for note in dict.fromkeys(notes):
        warn(note)
    return _evaluation(data, *map(list, zip(*results, strict=True)))


def _evaluation(
    data: Labelled, paths: list[Any], smoothed: list[Any], causal: list[Any], settings: list[Any]
) -> StageEvaluation:
    import pandas as pd

    def counts(found: list[np.ndarray]) -> np.ndarray:
        return np.array([agreement.confusion(*pair, len(data.stages)) for pair in zip(data.codes, found, strict=True)])

    tables, causal_tables, rows = counts(paths), counts([own.argmax(1) for own in causal]), []
    for _, own in data.folds(None):
        table = tables[own].sum(0)
        row = {
            "subject": data.subjects[own[0]],
            "recordings": int(table.sum()),
            "accuracy": agreement.accuracy(table),
            "balanced_accuracy": agreement.balanced_accuracy(table),
            "kappa": agreement.kappa(table),
            "causal_kappa": agreement.kappa(causal_tables[own].sum(0)),
        }
        rows.append(row | settings[own[0]])
    labels, predictions = ([decode(own, data.stages) for own in codes] for codes in (data.codes, paths))
    confusion = pd.DataFrame(tables.sum(0), pd.Index(data.stages, name="true"), pd.Index(data.stages, name="predicted"))
    return StageEvaluation(
        data.stages, data.subjects, labels, predictions, smoothed, causal, pd.DataFrame(rows), confusion
    )
