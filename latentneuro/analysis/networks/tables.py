"""Centrality over time as tidy tables."""

from typing import TYPE_CHECKING

import numpy as np

from ...data.trials import Trials, stacked
from ..arrays import mean_of_seen, tidy
from .baseline import zscores
from .intervals import Interval, within

if TYPE_CHECKING:
    import pandas as pd


def centrality_table(central: Trials, *, baseline: Interval | None = None) -> "pd.DataFrame":
    """The mean `centrality` over trials at each `time` and `channel`, for each `label` if there are labels.

    With a baseline, `z` is the mean z-score against it.
    """
    versions = {"centrality": central, **({} if baseline is None else {"z": zscores(central, baseline)})}
    labels = np.zeros(len(central)) if central.labels is None else central.labels
    names = np.unique(labels)
    courses = {column: stacked(own.arrays) for column, own in versions.items()}
    columns = {
        column: np.array([mean_of_seen(values[labels == name], 0) for name in names])
        for column, values in courses.items()
    }
    table = tidy({"label": names, "time": central.times(), "channel": central.channels}, columns)
    return table.drop(columns="label") if central.labels is None else table


def rank_channels(central: Trials, *, during: Interval = (None, None)) -> "pd.DataFrame":
    """Each `channel` with its `rank` from 1 and its mean `centrality` over trials and an interval, highest first."""
    import pandas as pd

    values = stacked(central.arrays)[:, within(central.times(), during, "during")]
    mean = mean_of_seen(values.reshape(-1, central.n_channels), 0)
    table = pd.DataFrame({"channel": central.channels, "centrality": mean})
    table = table.sort_values("centrality", ascending=False, kind="stable", ignore_index=True)
    table.insert(0, "rank", table.index + 1)
    return table
