"""A GMM-HMM whose states are the stages: fitted from labels, and decoded by the shared filter."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...data.batch import Capacity, round_length
from ...data.trials import Trials
from ...inference.result import Fit
from ...models.base import Values
from ...models.hmm.gaussian import GMMHMM
from ...models.parameters import Prior
from .embedding import recorded
from .subjects import UNLABELLED, count_moves

_PRIOR = Prior()


@dataclass(frozen=True)
class StageModel:
    """A `GMMHMM` on standardised coordinates. Its methods take one subject's coordinates, NaN in gaps."""

    offset: np.ndarray
    scale: np.ndarray
    params: Values

    @property
    def n_mixtures(self) -> int:
        return self.params["means"].shape[1]

    @property
    def n_dimensions(self) -> int:
        return len(self.offset)

    def standardise(self, coordinates: np.ndarray) -> np.ndarray:
        return (coordinates[:, : self.n_dimensions] - self.offset) / self.scale

    @cached_property
    def fit(self) -> Fit:
        """The same model as any other fit, on standardised coordinates."""
        allowed = (self.params["transitions"] > 0).tolist()
        model = GMMHMM(len(allowed), self.n_mixtures, "full", stickiness=0.0, allowed=allowed)
        return Fit.from_params(model, self.params)

    def path(self, coordinates: np.ndarray) -> np.ndarray:
        return self._decode("states", coordinates)

    def probabilities(self, coordinates: np.ndarray, causal: bool) -> np.ndarray:
        return self._decode("state_probabilities", coordinates, causal)

    def _decode(self, method: str, coordinates: np.ndarray, *options: Any) -> np.ndarray:
        subject = Trials(self.standardise(coordinates))
        capacity = Capacity.of(subject)._replace(n_times=round_length(len(coordinates)))
        return self.fit._per_sample(method, subject, capacity=capacity, options=options)[0]


def fit_supervised(
    coordinates: list[np.ndarray], codes: list[np.ndarray], allowed: np.ndarray, n_mixtures: int, seed: int
) -> StageModel:
    """A mixture for each stage from its own recordings, and the chain from the order of the labels."""
    points, labels = np.concatenate(coordinates), np.concatenate(codes)
    points, labels = points[recorded(points)], labels[recorded(points)]
    offset, scale = points.mean(0), np.where(np.ptp(points, axis=0) > 0, points.std(0), 1.0)
    points, n_stages = (points - offset) / scale, len(allowed)
    firsts = np.array([own[own != UNLABELLED][0] for own in codes if (own != UNLABELLED).any()], int)
    # One pseudo-count for each stage lets a new subject's record open anywhere.
    initial = np.bincount(firsts, minlength=n_stages) + 1.0
    moves = allowed * (count_moves(codes, n_stages) + _PRIOR.concentration - 1)
    chain = {"initial": initial / initial.sum(), "transitions": moves / moves.sum(1, keepdims=True)}
    mixtures = fit_mixtures([points[labels == stage] for stage in range(n_stages)], n_mixtures, seed)
    return StageModel(offset, scale, chain | mixtures)


def fit_mixtures(points: list[np.ndarray], n_mixtures: int, seed: int) -> Values:
    """The emission's parameters, from each stage's standardised points."""
    parts = zip(*(_mixture(own, n_mixtures, seed) for own in points), strict=True)
    return dict(zip(("mixture_weights", "means", "covariances"), map(np.array, parts), strict=True))


def draw_from_stages(params: Values, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """`count` standardised points from each stage's mixture."""
    roots, draws = np.linalg.cholesky(params["covariances"]), []
    for weights, means, root in zip(params["mixture_weights"], params["means"], roots, strict=True):
        chosen = rng.choice(len(weights), count, p=weights)
        noise = rng.normal(size=(count, means.shape[1]))
        draws.append(np.choose(chosen[:, None], means[:, None] + noise @ root.mT))
    return draws


def _mixture(points: np.ndarray, n_mixtures: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    count, size = points.shape
    # A component needs more points than dimensions. A stage with too few repeats the components that it can afford.
    n_own = int(np.clip(count // (size + 1), 1, n_mixtures))
    if count < 2:
        weights, means, covariances = np.ones(1), points.sum(0)[None], np.eye(size)[None]
    elif n_own == 1:
        weights, means, covariances = np.ones(1), points.mean(0)[None], np.cov(points.T, ddof=0).reshape(1, size, size)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            found = GaussianMixture(n_own, reg_covar=1e-4, random_state=seed % 2**32).fit(points)
        weights, means, covariances = found.weights_, found.means_, found.covariances_
    counts, strength = np.maximum(count * weights, 1)[:, None, None], _PRIOR.variance_samples
    covariances = (counts * covariances + strength * _PRIOR.variance * np.eye(size)) / (counts + strength)
    copy, source = np.divmod(np.arange(n_mixtures), n_own)
    n_copies = np.bincount(source)[source]
    # EM could never part exact copies, so they start half a standard deviation apart along their longest axis.
    variances, axes = np.linalg.eigh(covariances[source])
    shifts = 0.5 * (copy - (n_copies - 1) / 2)[:, None] * np.sqrt(variances[:, -1:]) * axes[..., -1]
    return weights[source] / n_copies, means[source] + shifts, covariances[source]
