"""Student t noise whose scale may follow the recent past: heavy tails and drifting amplitude, without states."""

from typing import NamedTuple

import numpy as np
import scipy

from ..models.emissions.residuals import LOG_TWO_PI

DEGREES = 0.5, 1e4
_MEMORIES = 0, 30, 300  # samples; 0 keeps the scale fixed
_FIRST_GUESS = 20.0  # values' worth of weight on the overall scale
_LOUDEST = 9.0  # times the overall variance; an artefact must not set the scale for long


class Distances(NamedTuple):
    """All that an elliptical density needs of each row."""

    squared: np.ndarray  # Mahalanobis
    log_determinant: np.ndarray
    n_seen: np.ndarray

    def log_density(self, degrees: float | None = None) -> np.ndarray:
        if degrees is None:
            return -(self.squared + self.log_determinant + self.n_seen * LOG_TWO_PI) / 2
        counts = np.arange(int(self.n_seen.max(initial=0)) + 1)
        constants = scipy.special.gammaln((degrees + counts) / 2) - scipy.special.gammaln(degrees / 2)
        constants -= counts * np.log(degrees * np.pi) / 2
        spread = (degrees + self.n_seen) * np.log1p(self.squared / degrees)
        return constants[self.n_seen.astype(int)] - (self.log_determinant + spread) / 2

    def scaled(self, variance: np.ndarray | float) -> "Distances":
        return Distances(self.squared / variance, self.log_determinant + self.n_seen * np.log(variance), self.n_seen)

    def following(self, position: np.ndarray, memory: int) -> "Distances":
        """Under a variance that is the decaying mean of the earlier rows' in the same trial."""
        if not memory:
            return self
        decay, terms = 1 - 1 / memory, np.array([np.minimum(self.squared, _LOUDEST * self.n_seen), self.n_seen])
        sums = scipy.signal.lfilter([0, 1], [1, -decay], terms)
        sums = np.maximum(sums - sums[:, np.arange(len(position)) - position] * decay**position, 0) + _FIRST_GUESS
        return self.scaled(sums[0] / sums[1])


class Tails(NamedTuple):
    degrees: float
    variance: float
    memory: int

    def log_density(self, distances: Distances, position: np.ndarray) -> np.ndarray:
        return distances.following(position, self.memory).scaled(self.variance).log_density(self.degrees)


def fit_tails(distances: Distances, position: np.ndarray) -> Tails:
    """By maximum likelihood."""

    def best(memory: int) -> tuple[float, Tails]:
        own = distances.following(position, memory)

        def loss(logs: np.ndarray) -> float:
            return -own.scaled(np.exp(logs[1])).log_density(np.exp(logs[0])).mean()

        found = scipy.optimize.minimize(loss, [2.0, 0.0], bounds=[np.log(DEGREES), (-30, 5)])
        return found.fun, Tails(float(np.exp(found.x[0])), float(np.exp(found.x[1])), memory)

    return min(map(best, _MEMORIES))[1]
