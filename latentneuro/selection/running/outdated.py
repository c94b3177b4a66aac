"""Which scores in a sweep folder of release 0.1.0 would be different today. They are kept, with a warning."""

from collections.abc import Sequence

import numpy as np

from ...data.trials import Trials
from ...errors import Notice
from ...models.base import Model
from ...models.discrete import DiscreteStateModel
from ...models.mixtures.base import TrialMixture
from ...models.tvdbn.model import TVDBN


def outdated(model: Model, squared_error: np.ndarray | None, datasets: Sequence[Trials]) -> list[Notice]:
    """One warning for each change that concerns this model on the sweep's data."""
    component = model.template if isinstance(model, TrialMixture) else model
    changes = []
    if squared_error is not None and np.isfinite(squared_error).any():
        if isinstance(model, TVDBN):
            changes.append(("left_out_error", "let a channel's own past predict it, so it is too low"))
        if isinstance(component, DiscreteStateModel) and component.n_states > 1:
            changes.append(("left_out_error", "predicted from the Viterbi path alone, so it is too high"))
    if model.context and any(np.isnan(x).any() for trials in datasets for x in trials.arrays):
        changes.append(("likelihood", "did not sum missing values out, so it is too low"))
    if model.needs_finishing:
        changes.append(("likelihood", "ended EM on a lower bound, so it may be too low"))
    if isinstance(model, TrialMixture) and any(map(model.guards, datasets)):
        changes.append(("likelihood", "guarded silent channels only where there are several clusters, so it is unfit"))
    advice = "to compare with other models'. Delete this model's files in the folder's scores/ to measure it again."
    return [
        Notice(f"This {score} was saved by a release that {how} {advice}", "outdated_score") for score, how in changes
    ]
