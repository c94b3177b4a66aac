"""The warning of a model that regresses on its past, and whose likelihood missing values make approximate."""

from ..data.dataset import Dataset
from ..errors import Notice


def about_gaps(data: Dataset, reason: str) -> list[Notice]:
    """Empty if no value is missing. A table labels the likelihood of a model with this warning as approximate."""
    if data.counts.sum() == data.trials.lengths.sum() * data.size.n_channels:
        return []
    return [Notice(f"Values are missing, so the likelihood is approximate: {reason}.", "gaps")]
