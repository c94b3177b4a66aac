"""The rival autoregression on data with gaps, which it sums out as an ARHMM does, so that neither has an edge."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..data.batch import missing_bound
from ..data.dataset import Excerpt
from ..models.base import compiled
from ..models.emissions.bridged import WIDEST_BRIDGE, bridges_blanks
from ..models.hmm.arhmm import ARHMM
from ..models.parameters import Prior
from ..precision import computing_in
from .tails import Distances

_MOST_ITERATIONS = 30
_SETTLED = 1e-4  # nats for each value

Scorer = Callable[[np.ndarray, np.ndarray], Distances]  # of each row, from rows with NaN and their positions


def summing_gaps(
    plain: Scorer, x: np.ndarray, position: np.ndarray, weights: np.ndarray, covariance: np.ndarray, ridge: float
) -> Scorer:
    """`plain`, but with gaps summed out of the rows that have a full past.

    Args:
        x, position: The training rows. If they have gaps, EM improves the regression.
        weights, covariance: That regression, on (past, 1).
    """
    n_channels = len(covariance)
    coefficients = weights[:, :-1].reshape(n_channels, -1, n_channels).swapaxes(0, 1)
    scale = float(np.sqrt(covariance.diagonal().mean() / ridge))
    model = ARHMM(1, len(coefficients), prior=Prior(weight_scale=scale))
    params: Any = {
        "initial": np.ones(1),
        "transitions": np.ones((1, 1)),
        "coefficients": coefficients[None],
        "biases": weights[None, :, -1],
        "covariances": covariance[None],
        "presample_mean": np.zeros(n_channels),
        "presample_covariance": np.eye(n_channels),
    }

    def prepared(x: np.ndarray, position: np.ndarray) -> Any:
        excerpt = Excerpt(np.nan_to_num(x), ~np.isnan(x), position == 0, 0 * position, 0.0 * position)
        batch = excerpt.as_batch()
        seen: Any = np.broadcast_to(batch.valid[..., None], batch.x.shape) if batch.seen is None else batch.seen
        return compiled(
            model, "prepare", replace(batch, seen=seen, scattered=True, blanks=bool(np.isnan(x).all(1).any()))
        )

    def affordable(x: np.ndarray) -> bool:
        return missing_bound(set(np.isnan(x).sum(1).tolist()), n_channels) * (model.n_lags + 1) <= 2 * WIDEST_BRIDGE

    if improved := np.isnan(x).any() and affordable(x):
        with computing_in():
            batch, reached = prepared(x, position), -np.inf
            for _ in range(_MOST_ITERATIONS):
                params, expectation = jax.device_get(compiled(model, "em_step", params, batch))
                earlier, reached = reached, expectation.objective
                if reached - earlier < _SETTLED * x.size:
                    break

    def distances(x: np.ndarray, position: np.ndarray) -> Distances:
        found = plain(x, position)
        if not (improved or np.isnan(x).any()) or not affordable(x):
            return found
        with computing_in():
            summed = np.hstack(compiled(model, "summed_distances", params, prepared(x, position)))[: len(x)].T
        regressed = position >= model.n_lags
        if not bridges_blanks(n_channels, model.n_lags):
            regressed &= np.convolve(np.isnan(x).all(1), np.ones(model.n_lags + 1))[: len(x)] == 0
        return Distances(*np.where(regressed, summed, found))

    return distances
