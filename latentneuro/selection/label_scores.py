"""How well held-out states or clusters follow the labels: in all, and in pieces that a paired test can take."""

from collections.abc import Sequence

import numpy as np
import scipy

from .dependence import means_by
from .folds import Folds, balanced_sets
from .metrics import nmi_of_counts
from .scoring import Record


def label_scores(plan: Folds, records: Sequence[Record], *, clustered: bool) -> dict[str, tuple[float, np.ndarray]]:
    """NMI and, for clusters, accuracy. Each fold is scored apart, because their states do not correspond.

    The pieces are the groups, or without them, sets of trials that each hold every label.
    """
    by_fold: dict[str, list[np.ndarray]] = {}
    grouped, owners = plan.n_groups > 1, []
    for fold, record in zip(plan.folds, records, strict=True):
        if record.visits is None or plan.units.labels is None:
            continue
        labels = np.unique(plan.units.labels[fold.test], return_inverse=True)[1]
        names, sets = np.unique(plan.independent[fold.test] if grouped else balanced_sets(labels), return_inverse=True)
        owners.append(names)
        counts = np.zeros((len(names), labels.max() + 1, record.visits.shape[1]))
        np.add.at(counts, (sets, labels), record.visits)
        counts = np.concatenate([counts.sum(0, keepdims=True), counts])  # the whole fold, then its sets
        by_fold.setdefault("nmi", []).append(nmi_of_counts(counts))
        if clustered:
            label, cluster = scipy.optimize.linear_sum_assignment(counts[0], maximize=True)
            by_fold.setdefault("accuracy", []).append(counts[:, label, cluster].sum(1) / counts.sum((1, 2)))
    found = {}
    for name, folds in by_fold.items():
        wholes, paired = np.array([values[0] for values in folds]), np.concatenate([values[1:] for values in folds])
        if grouped:
            paired = means_by(np.concatenate(owners), paired)
            if np.isnan(paired).any():
                # A group with one label has no NMI. Folds stand in, but are never more evidence than the groups.
                paired = means_by(np.arange(len(wholes)) % plan.n_groups, wholes)
        found[name] = wholes.mean(), paired
    return found
