"""Jumps between neighbouring peaks, which a chain by itself makes only once in hundreds of iterations.

On real data a few extreme samples pull whichever state holds them. Each way to assign them is a peak of its own, of
the same shape and a few standard deviations from the others. Once a chain has found one, a shift by the distance
between two summits is a proposal that is often accepted. Each hop leaves the posterior as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpyro.infer.util import ParamInfo
from scipy.optimize import minimize

_MOST_SUMMITS = 16
_SAME = 2.0  # standard deviations between two summits
_FLAT = 0.5  # the longest gradient at a summit
_MOST_CLIMBS = 40
_MOST_TRIES = 12  # of a chain at one stop
_PATIENCE = 150  # tries that each new summit or hop earns, or a sixth as many climbs without an end


@dataclass
class Summits:
    """The local optima that chains have come near, in white coordinates.

    Attributes:
        at: The energy and its gradient at a place.
    """

    at: Callable[[np.ndarray], ParamInfo]
    rng: np.random.Generator
    places: list[np.ndarray] = field(default_factory=list)
    _tries_left: int = _PATIENCE
    _lost: int = 0

    @property
    def useful(self) -> bool:
        return len(self.places) > 1 and self._tries_left > 0

    def look(self, white: np.ndarray) -> None:
        """Climb from a place, and keep the summit if it is new."""
        if len(self.places) == _MOST_SUMMITS or self._lost > _PATIENCE / 6:
            return

        def energy(place: np.ndarray) -> tuple[float, np.ndarray]:
            _, value, gradient = self.at(place.astype(white.dtype))
            finite = np.isfinite(value) and np.isfinite(gradient).all()
            return (float(value), gradient.astype(float)) if finite else (np.inf, np.zeros_like(place))

        def stop_at_a_known_one(place: np.ndarray) -> None:
            if self._knows(place):
                raise StopIteration

        options = {"maxfun": _MOST_CLIMBS, "gtol": _FLAT / 2 / len(white) ** 0.5, "ftol": 0}
        end = minimize(energy, white, jac=True, method="L-BFGS-B", callback=stop_at_a_known_one, options=options)
        if self._knows(end.x):
            self._lost = 0
        elif np.isfinite(end.fun) and np.linalg.norm(end.jac) < _FLAT:
            self.places.append(end.x.astype(white.dtype))
            self._tries_left = max(self._tries_left, _PATIENCE)
            self._lost = 0
        else:
            self._lost += 1

    def hop(self, now: ParamInfo) -> ParamInfo:
        """Metropolis steps from the nearest summit to another. One that would not come back the same way is refused."""
        count = len(self.places)
        for _ in range(min(2 * count - 1, _MOST_TRIES)):
            here, there = self._nearest(now.z), int(self.rng.integers(count))
            place = now.z + self.places[there] - self.places[here]
            if here == there:
                continue
            self._tries_left -= 1
            if self._nearest(place) == there:
                proposed = self.at(place)
                rise = proposed.potential_energy - now.potential_energy
                if rise < self.rng.exponential() and np.isfinite(proposed.z_grad).all():
                    now = proposed
                    self._tries_left += _PATIENCE
        return now

    def _nearest(self, place: np.ndarray) -> int:
        return int(np.linalg.norm(np.array(self.places) - place, axis=1).argmin())

    def _knows(self, place: np.ndarray) -> bool:
        return bool(self.places) and bool(np.linalg.norm(self.places[self._nearest(place)] - place) < _SAME)
