"""The autoregressions in a fit or a windowed MVAR, and tables with a credible interval where there are draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._support.memory import check_memory
from ...errors import InputError, check_number
from ...inference.result import Fit
from ..arrays import tidy
from .windowed import WindowedMVAR

if TYPE_CHECKING:
    import pandas as pd

_MOST_DRAWS = 1000


@dataclass(frozen=True)
class Source:
    """Arrays with a first axis of posterior draws. A point estimate is one draw."""

    axes: dict[str, Any]  # the name and values of the axis between the draws and the lags
    coefficients: np.ndarray
    biases: np.ndarray
    covariances: np.ndarray
    channels: list[str]
    sfreq: float  # 1 where unknown
    bayesian: bool

    @classmethod
    def of(cls, fit: Any, most_draws: int = _MOST_DRAWS) -> "Source":
        ranks = {"coefficients": 3, "biases": 1, "covariances": 2}
        if isinstance(fit, WindowedMVAR):
            axes, values, draws = {"time": fit.times}, vars(fit), None
        elif isinstance(fit, Fit) and set(ranks) <= set(values := fit.params):
            fit._setup.caution_about_links()
            # A mixture numbers its states through one cluster after another.
            axes, draws = {"state": np.arange(values["biases"][..., 0].size)}, getattr(fit, "draws", None)
        else:
            what = f"a fit of {fit.model!r}" if isinstance(fit, Fit) else type(fit).__name__
            raise InputError(
                f"Connectivity is read from a fit of ln.ARHMM or from windowed_mvar, not from {what}. For an array of "
                "coefficients, use pdc or dtf."
            )
        lengths = [len(axis) for axis in axes.values()]
        arrays = [(draws or values)[name].reshape(-1, *lengths, *values[name].shape[-n:]) for name, n in ranks.items()]
        coefficients, biases, covariances = (array[:: -(-len(array) // most_draws)] for array in arrays)
        return cls(axes, coefficients, biases, covariances, fit.channels, fit.sfreq or 1.0, draws is not None)

    def each_draw(self, measure: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """`measure(coefficients, covariances)` for one draw at a time, so that its intermediates stay small."""
        first = measure(self.coefficients[0], self.covariances[0])
        needed = 3 * first.nbytes * len(self.coefficients)
        check_memory(f"Connectivity for {len(self.coefficients)} draws", needed, "Ask for fewer frequencies")
        return np.array([first, *map(measure, self.coefficients[1:], self.covariances[1:])])


def summarised(axes: dict[str, Any], name: str, draws: np.ndarray, probability: float | None) -> "pd.DataFrame":
    """The median over draws as a tidy table and, with a `probability`, the central interval from `lower` to `upper`."""
    columns = {name: np.median(draws, axis=0)}
    if probability is not None:
        columns["lower"], columns["upper"] = np.quantile(draws, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
    return tidy(axes, columns)


def credible(probability: float, *sources: Source) -> float | None:
    """The probability, if all the sources have draws to give an interval from."""
    check_number("probability", probability, above=0, most=1)
    return probability if all(source.bayesian for source in sources) else None
