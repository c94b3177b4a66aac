"""Delay embedding, followed by a spectral or a linear map to a few coordinates.

A recording's delay vector is its frame and those of the recordings before it. Gaps are skipped, and the first frame
stands in for those before the start. The vectors are not stored: distances and projections are sums over delays.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..._support.memory import check_memory
from ...errors import InputError
from .subjects import UNLABELLED

_ROWS_AT_ONCE = 1024


class Sizes(NamedTuple):
    n_delays: int
    n_dimensions: int


class Embedding(ABC):
    """A map, learned from the training subjects, that any subject's frames can go through."""

    @property
    @abstractmethod
    def sizes(self) -> Sizes: ...

    @abstractmethod
    def _coordinates(self, delayed: Iterator[np.ndarray]) -> np.ndarray:
        """From the frames of some recordings at each delay in turn."""

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        """One subject's coordinates, `(time, dimension)`, NaN in gaps. A row depends on no later frame."""
        seen = np.flatnonzero(recorded(frames))
        coordinates = np.full((len(frames), self.sizes.n_dimensions), np.nan)
        for start in range(0, len(seen), _ROWS_AT_ONCE):
            ranks = np.arange(start, min(start + _ROWS_AT_ONCE, len(seen)))
            coordinates[seen[ranks]] = self._coordinates(_delayed(frames, ranks, self.sizes.n_delays))
        return coordinates

    def to_content(self) -> dict[str, Any]:
        return dict(vars(self))

    @staticmethod
    def from_content(content: dict[str, Any]) -> "Embedding":
        return Spectral(**content) if "landmarks" in content else Linear(**content)


@dataclass(frozen=True)
class Linear(Embedding):
    weights: np.ndarray  # (delay, axis, dimension)

    @property
    def sizes(self) -> Sizes:
        return Sizes(len(self.weights), self.weights.shape[2])

    def _coordinates(self, delayed: Iterator[np.ndarray]) -> np.ndarray:
        return np.sum([frames @ weights for frames, weights in zip(delayed, self.weights, strict=True)], axis=0)


@dataclass(frozen=True)
class Spectral(Embedding):
    """Nystrom's extension: the landmarks' coordinates, averaged under the kernel and divided by the eigenvalues."""

    landmarks: np.ndarray  # (delay, landmark, axis)
    width: float  # sigma in exp(-distance^2 / sigma^2)
    extension: np.ndarray  # (landmark, dimension): eigenvectors over their eigenvalues

    @property
    def sizes(self) -> Sizes:
        return Sizes(len(self.landmarks), self.extension.shape[1])

    def _coordinates(self, delayed: Iterator[np.ndarray]) -> np.ndarray:
        squares = _squared_distances(delayed, self.landmarks)
        # Measured from the nearest landmark, the kernel of a far outlier cannot underflow to 0 / 0.
        kernel = np.exp((squares.min(1, keepdims=True) - squares) / self.width**2)
        return kernel @ self.extension / kernel.sum(1, keepdims=True)


def recorded(values: np.ndarray) -> np.ndarray:
    """Which rows of frames or coordinates are not gaps."""
    return ~np.isnan(values[:, 0])


def fit_spectral(
    frames: list[np.ndarray],
    weights: list[np.ndarray],
    n_delays: int,
    n_dimensions: int,
    *,
    n_landmarks: int,
    kernel_width: float,
    rng: np.random.Generator,
) -> Spectral:
    """The leading eigenvectors of the random walk on the kernel, after the constant one.

    Every training point is a landmark if there are few enough. Otherwise they are drawn in proportion to `weights`.
    """
    chances = [weight[recorded(own)] for own, weight in zip(frames, weights, strict=True)]
    chance = np.concatenate(chances)
    count = min(n_landmarks, len(chance))
    needed = 8 * count * (5 * count + n_delays * frames[0].shape[1])
    check_memory(f"A kernel on {count:,} landmarks", needed, "Lower n_landmarks")
    chosen = np.zeros(len(chance), bool)
    chosen[rng.choice(len(chance), count, replace=False, p=chance / chance.sum())] = True
    picks = np.split(chosen, np.cumsum([len(own) for own in chances])[:-1])
    landmarks = np.concatenate(
        [list(_delayed(own, np.flatnonzero(pick), n_delays)) for own, pick in zip(frames, picks, strict=True)], axis=1
    )
    squares = _squared_distances(iter(landmarks), landmarks)
    apart = squares[squares > 1e-12 * np.square(landmarks).sum((0, 2)).max()]
    if not apart.size:
        raise InputError("The landmarks are all the same point, so they have no embedding. Raise n_landmarks.")
    width = kernel_width * float(np.sqrt(np.median(apart)))
    kernel = np.exp(-squares / width**2)
    root = np.sqrt(kernel.sum(1))
    # Taking the constant eigenvector out by name holds even if the graph falls apart and its eigenvalue repeats.
    symmetric = kernel / np.outer(root, root) - np.outer(root, root) / (root @ root)
    values, vectors = _leading(symmetric, None, n_dimensions)
    return Spectral(landmarks, width, vectors / root[:, None] / values)


def fit_linear(
    frames: list[np.ndarray], weights: list[np.ndarray], n_delays: int, codes: list[np.ndarray] | None = None
) -> Linear:
    """The principal axes of the delay vectors or, given `codes`, Fisher's discriminant axes."""
    size = n_delays * frames[0].shape[1]
    check_memory(f"A linear embedding of {n_delays} delays", 40 * size**2, "Use fewer delays")
    groups = [np.zeros(len(own), int) for own in frames] if codes is None else codes
    n_groups = max(own.max() for own in groups) + 1
    totals, sums, products, n_rows = np.zeros(n_groups), np.zeros((n_groups, size)), np.zeros((size, size)), 0
    for own, weight, code in zip(frames, weights, groups, strict=True):
        weight, code = weight[recorded(own)], code[recorded(own)]
        labelled = np.flatnonzero(code != UNLABELLED)
        n_rows += len(labelled)
        for ranks in np.split(labelled, range(_ROWS_AT_ONCE, len(labelled), _ROWS_AT_ONCE)):
            vectors = np.hstack(list(_delayed(own, ranks, n_delays)))
            shares = np.eye(n_groups)[code[ranks]] * weight[ranks, None]
            totals += shares.sum(0)
            sums += shares.T @ vectors
            products += (vectors.T * weight[ranks]) @ vectors
    mean, means = sums.sum(0) / totals.sum(), sums / np.maximum(totals, 1e-300)[:, None]
    covariance = products / totals.sum() - np.outer(mean, mean)
    if codes is None:
        axes = _leading(covariance, None, size)[1]
    else:
        between = ((means - mean).T * totals) @ (means - mean) / totals.sum()
        # The ridge fades as recordings come to outnumber features.
        ridge = np.trace(covariance) / n_rows + 1e-12
        axes = _leading(between, covariance - between + ridge * np.eye(size), max(n_groups - 1, 1))[1]
    return Linear(axes.reshape(n_delays, -1, axes.shape[1]))


def _leading(matrix: np.ndarray, metric: np.ndarray | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` eigenpairs from the largest down, without those that are round-off."""
    values, vectors = eigh(matrix, metric, subset_by_index=(max(len(matrix) - count, 0), len(matrix) - 1))
    kept = max(int((values > 1e-10 * values[-1]).sum()), 1)
    return values[::-1][:kept], vectors[:, ::-1][:, :kept]


def _delayed(frames: np.ndarray, ranks: np.ndarray, n_delays: int) -> Iterator[np.ndarray]:
    """For the recordings at `ranks` among those that are not gaps, the frames at each delay."""
    seen = np.flatnonzero(recorded(frames))
    return (frames[seen[np.maximum(ranks - delay, 0)]] for delay in range(n_delays))


def _squared_distances(delayed: Iterator[np.ndarray], landmarks: np.ndarray) -> np.ndarray:
    products: Any = 0.0
    norms: Any = 0.0
    for frames, marks in zip(delayed, landmarks, strict=True):
        products += frames @ marks.T
        norms += np.square(frames).sum(1, keepdims=True)
    return np.maximum(norms - 2 * products + np.square(landmarks).sum((0, 2)), 0)
