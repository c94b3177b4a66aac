"""From the ends of EM's runs to the distinct modes that are worth sampling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from ...data.batch import Batch
from ...errors import InputError
from ...models.base import Model, Values, compiled
from ...models.copies import log_copies, near_copies
from ...models.symmetry import align
from ..em.search import Optimum
from .laplace import approximate
from .target import Preconditioner, Target, constrain, potential_and_gradient, unconstrain

_LEVEL = 1.0  # nats; far optima that differ by less count as one
_REACH = 20.0  # nats behind the best, from which an optimum may still hold more of the posterior by being wider
_REACH_A_COORDINATE = 0.25
_BARRIER = 1.5  # nats
_STOPS = (0, 0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 1)  # along the line between two optima
_MOST_MEASURED = 8
_MOST_SAMPLED = 6
_NEGLIGIBLE = 6.0  # nats of approximate evidence


@dataclass(frozen=True, eq=False)
class Basin:
    """An optimum, and the coordinates in which the posterior around it is explored."""

    params: Values
    height: float  # its log-likelihood plus log prior, less those of the best optimum
    preconditioner: Preconditioner
    target: Target
    summits: list[np.ndarray] = field(default_factory=list)  # the peaks that its chains found, in white coordinates

    @cached_property
    def log_multiplier(self) -> float:
        """What turns the log of the target's integral over one copy of this mode into that of the evidence."""
        held = sum(anchor.log_mean_weight() for anchor in self.target.anchors.values())
        return log_copies(self.target.model, self.target.batch.size) - held

    @cached_property
    def rough_evidence(self) -> float:
        """Laplace's approximation."""
        centre, _, log_volume = self.preconditioner
        energy = float(potential_and_gradient(self.target, centre)[0])
        return float(log_volume + len(centre) / 2 * np.log(2 * np.pi) - energy + self.log_multiplier)

    def around(self, white: np.ndarray, rng: np.random.Generator, most_dense: int, report: Callable) -> "Basin":
        """This basin, in coordinates that suit another of its points."""
        model, batch, _, pivots = self.target
        found = approximate(model, self.params_at(white), batch, rng, most_dense, report, False, pivots is not None)
        return Basin(self.params, self.height, *found)

    def unpivoted(self, rng: np.random.Generator, most_dense: int, report: Callable) -> "Basin":
        """This basin, in the latents' own basis. The pivots' is a funnel where the data hardly show a latent."""
        model, batch = self.target[:2]
        found = approximate(model, self.params, batch, rng, most_dense, report, pivoted=False)
        return Basin(self.params, self.height, *found)

    def params_at(self, white: np.ndarray) -> Values:
        model, batch, _, pivots = self.target
        return jax.device_get(constrain(model, self.preconditioner.place(white), batch.size, pivots))

    def white_at(self, other: "Basin", white: np.ndarray) -> np.ndarray:
        """A point of another basin, in this one's white coordinates."""
        model, batch, _, pivots = self.target
        params = _aligned(model, other.params_at(white), self.params, batch)
        return self.preconditioner.whitened(np.asarray(unconstrain(model, params, batch.size, pivots)))

    def holds(self, params: Values) -> bool:
        """Whether the density falls by little on the straight way from this optimum to `params`."""
        model, size = self.target.model, self.target.batch.size
        ends = [self.params, _aligned(model, params, self.params, self.target.batch)]
        start, end = (np.asarray(unconstrain(model, each, size, self.target.pivots)) for each in ends)
        energies = [float(potential_and_gradient(self.target, start + stop * (end - start))[0]) for stop in _STOPS]
        return bool(np.max(energies) < max(energies[0], energies[-1]) + _BARRIER)


class Landscape(NamedTuple):
    sampled: list[Basin]  # by their approximate evidence
    slight: list[Basin]  # with too little of that, or past the most that are sampled
    far: list[float]  # the heights of optima that were not looked at


def survey(
    model: Model,
    optima: Sequence[Optimum],
    batch: Batch,
    rng: np.random.Generator,
    most_dense: int,
    report: Callable[[], None],
) -> Landscape:
    """The first of `optima` is the best, and they may repeat each other."""
    top, *others = optima
    best = in_float64(top.params)
    basins = [Basin(best, 0.0, *approximate(model, best, batch, rng, most_dense, report))]
    reach = _REACH + _REACH_A_COORDINATE * len(basins[0].preconditioner.centre)
    reached = [(other.objective - top.objective, in_float64(other.params)) for other in others]
    far: list[float] = []
    for height, params in sorted(reached + _guesses(model, best, batch, reach), key=lambda each: -each[0]):
        if height < -reach or len(basins) == _MOST_MEASURED:
            far += [height] if min(far or [0.0]) - height > _LEVEL else []
        elif not any(basin.holds(params) for basin in basins):
            basins += _new_basin(basins, _aligned(model, params, best, batch), height, rng, most_dense, report)
    if len(basins) == 1:
        return Landscape(basins, [], far)
    basins.sort(key=lambda basin: -basin.rough_evidence)
    least = basins[0].rough_evidence - _NEGLIGIBLE
    count = min(sum(basin.rough_evidence > least for basin in basins), _MOST_SAMPLED)
    return Landscape(basins[:count], basins[count:], far)


def _new_basin(
    known: list[Basin], params: Values, height: float, rng: np.random.Generator, most_dense: int, report: Callable
) -> list[Basin]:
    """One, or none if the climb from `params` fails or ends in a known basin."""
    model, batch = known[0].target[:2]
    try:
        preconditioner, target = approximate(model, params, batch, rng, most_dense, report)
    except InputError:
        return []
    summit = jax.device_get(constrain(model, preconditioner.centre, batch.size, target.pivots))
    basin = Basin(params, height, preconditioner, target)
    return [basin] if np.isfinite(basin.rough_evidence) and not any(each.holds(summit) for each in known) else []


def _guesses(model: Model, best: Values, batch: Batch, reach: float) -> list[tuple[float, Values]]:
    """The near copies of the best optimum that are within reach, with their heights. EM often misses them."""

    def height(params: Values) -> float:
        prior = compiled(model, "log_prior", params, options=(batch.size,))
        return float(prior + batch.weights @ compiled(model, "log_likelihood", params, batch))

    copies = list(near_copies(model, best, batch.size))
    top = height(best) if copies else 0.0
    return [(own, params) for params in copies if (own := height(params) - top) > -reach]


def _aligned(model: Model, params: Values, reference: Values, batch: Batch) -> Values:
    moved = align(model, {name: params[name][None] for name in reference}, reference, batch.size)
    return {name: value[0, ...] for name, value in moved.items()}


def in_float64(params: Values) -> Values:
    return {name: np.asarray(value, np.float64) for name, value in params.items()}
