"""A state's number is arbitrary. These find which state of one fit is which of another."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError, check_choice
from ...inference.result import Fit
from ..connectivity.sources import Source
from ..connectivity.tables import check_same_channels, pdc_distances
from .paths import Paths

if TYPE_CHECKING:
    import pandas as pd


def match_paths(states: Any, reference: Any) -> "pd.DataFrame":
    """Pair the states of two labellings of the same samples, one to one, so that most samples agree.

    Returns:
        A row for each pair: `state`, `reference`, the `samples` that they share, and `overlap`, which is those over
        the samples that are in either. The side with more states has some left out.
    """
    from scipy.optimize import linear_sum_assignment

    own, other = Paths.of(states), Paths.of(reference)
    if list(map(len, own.arrays)) != list(map(len, other.arrays)):
        raise InputError("The two lists of states must label the same samples. For different data, use match_fits.")
    shared = np.zeros((own.n_states, other.n_states), int)
    np.add.at(shared, (np.concatenate(own.arrays), np.concatenate(other.arrays)), 1)
    either = shared.sum(1, keepdims=True) + shared.sum(0) - shared
    return _pairs(linear_sum_assignment(shared, maximize=True), samples=shared, overlap=shared / np.maximum(either, 1))


def accuracy(states: Any, truth: Any) -> float:
    """The share of samples in the right state, after `match_paths`."""
    return float(match_paths(states, truth)["samples"].sum() / sum(map(len, Paths.of(truth).arrays)))


def match_fits(fit: Fit, reference: Fit, *, by: str | None = None) -> "pd.DataFrame":
    """Pair the states of two fits with corresponding channels, such as two subjects', one to one.

    Args:
        by: "pdc" for Saravani's eq. 7 on integrated generalised PDC, or the name of a parameter that each state has,
            for the root mean square difference in standardised units. By default "pdc" for an ARHMM, or else "means".

    Returns:
        A row for each pair: `state`, `reference` and their `distance`.
    """
    from scipy.optimize import linear_sum_assignment

    if not isinstance(fit, Fit) or not isinstance(reference, Fit):
        raise InputError("match_fits takes two fits. For two lists of states, use match_paths.")
    check_same_channels(fit.channels, reference.channels)
    own, other = _descriptions(fit), _descriptions(reference)
    shared = [name for name in own if name in other and own[name].shape[1:] == other[name].shape[1:]]
    if not shared:
        raise InputError(f"{fit.model!r} and {reference.model!r} have no parameter of a state in common.")
    choices = ["pdc"] * ("coefficients" in own and "coefficients" in other)
    choices += sorted(shared, key=lambda name: name != "means")
    by = choices[0] if by is None else by
    check_choice("by", by, choices)
    if by == "pdc":
        distances = pdc_distances(Source.of(fit), Source.of(reference))
    else:
        squares = (own[by][:, None] - other[by]) ** 2
        distances = np.sqrt(squares.reshape(*squares.shape[:2], -1).mean(-1))
    return _pairs(linear_sum_assignment(distances), distance=distances)


def relabel(states: Any, matching: "pd.DataFrame") -> list[np.ndarray]:
    """Paths with the reference's numbers, from `match_paths` or `match_fits`. Unpaired states get the next numbers."""
    paths = Paths.of(states)
    if not {"state", "reference"} <= set(getattr(matching, "columns", ())):
        raise InputError("matching must be the table that match_paths or match_fits returns.")
    numbers = np.full(max(paths.n_states, matching["state"].max() + 1), -1)
    numbers[matching["state"]] = matching["reference"]
    numbers[numbers < 0] = numbers.max() + 1 + np.arange((numbers < 0).sum())
    return [numbers[path] for path in paths.arrays]


def _descriptions(fit: Fit) -> dict[str, np.ndarray]:
    """What describes each state apart from the chain, in units that do not depend on the recording's gain."""
    found, values = {}, fit._setup.for_all_channels(fit._float64())
    for name, kind in fit.model.parameters(fit._setup.whole.size).items():
        lead = 1 + ("cluster" in kind.axes)
        if "state" in list(kind.axes)[:lead] and {"channel", "target"} & set(kind.axes):
            found[name] = values[name].reshape(-1, *kind.shape[lead:])
    return found


def _pairs(pairs: tuple[np.ndarray, np.ndarray], **columns: np.ndarray) -> "pd.DataFrame":
    import pandas as pd

    values = {name: table[pairs] for name, table in columns.items()}
    return pd.DataFrame({"state": pairs[0], "reference": pairs[1], **values})
