"""Heavy tails for any Gaussian emission: a sample's covariance is divided by a gamma variable of its own."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ...data.batch import Size
from ...data.dataset import Excerpt
from ..base import Values
from ..parameters import Parameter, Params
from .base import Emission, PerChannel, Rows, Weights
from .poisson import Rate
from .residuals import LOG_TWO_PI, student_log_density

TAILS = ("gaussian", "student")
_FIRST_DEGREES = 10.0
_CLIP = 10.0  # standard deviations
_RANGE = 1e-2, 1e5
_BISECTIONS = 50


class Elliptical(Emission):
    """A Gaussian emission, with what `Student` needs of it."""

    @abstractmethod
    def mahalanobis(self, cache: Any, rows: Rows) -> tuple[Weights, Array, Array | int]:
        """The squared distance over the seen channels, the log determinant of their covariance, and their number."""

    @abstractmethod
    def statistics(self, cache: Any, rows: Rows, weights: Weights, trusted: Weights | None = None) -> PyTree:
        """`trusted`, the weights times each sample's expected precision, weighs the values. `weights` counts them."""

    @abstractmethod
    def sample(self, params: Params, key: PRNGKeyArray, states: Array, stretch: Array | float = 1.0) -> Array:
        """With each sample's deviation from its mean multiplied by `stretch`, `(time, lanes, 1)`."""

    def conditionals(self, cache: Any, rows: Rows) -> tuple[PerChannel, PerChannel, PerChannel]:
        """`left_out`, and each channel's share of the squared distance."""
        raise TypeError("A row's lags hold the left-out channel's past. Use the model's predict_left_out.")

    def left_out(self, cache: Any, rows: Rows) -> tuple[PerChannel, PerChannel]:
        return self.conditionals(cache, rows)[:2]


class _Cache(NamedTuple):
    degrees: Float[Array, " state"]
    gaussian: Any


class _Sums(NamedTuple):
    samples: Float[Array, " state"]
    spread: Float[Array, " state"]  # of 1 + E[log u] - E[u], which is zero for a Gaussian
    gaussian: PyTree


@dataclass(frozen=True)
class Student(Emission):
    """x | k is multivariate t with `degrees[k]`, and with the mean and covariance of `gaussian` as centre and scale."""

    gaussian: Elliptical

    def parameters(self, size: Size) -> dict[str, Parameter]:
        return self.gaussian.parameters(size) | {"degrees": self._degrees}

    def precompute(self, params: Params) -> _Cache:
        return _Cache(params["degrees"], self.gaussian.precompute(params))

    def log_density(self, cache: _Cache, rows: Rows) -> Weights:
        return student_log_density(cache.degrees, *self.gaussian.mahalanobis(cache.gaussian, rows))

    def statistics(self, cache: _Cache, rows: Rows, weights: Weights) -> _Sums:
        distance, _, count = self.gaussian.mahalanobis(cache.gaussian, rows)
        shape, rate = (cache.degrees + count) / 2, (cache.degrees + distance) / 2
        spread = (weights * (1 + digamma(shape) - jnp.log(rate) - shape / rate)).sum(0)
        return _Sums(
            weights.sum(0), spread, self.gaussian.statistics(cache.gaussian, rows, weights, weights * shape / rate)
        )

    def maximise(self, params: Params, statistics: _Sums, size: Size, cycle: int) -> Params:
        prior = self._degrees

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            """The objective is concave in the degrees, so the sign of its slope says where they lie."""
            degrees = jnp.sqrt(ends[0] * ends[1])
            slope = (statistics.samples * (jnp.log(degrees / 2) - digamma(degrees / 2)) + statistics.spread) / 2
            rising = slope + prior.spikes / degrees - prior.samples > 0
            return jnp.where(rising, degrees, ends[0]), jnp.where(rising, ends[1], degrees)

        ends = jax.lax.fori_loop(0, _BISECTIONS, halve, tuple(jnp.full_like(params["degrees"], end) for end in _RANGE))
        return self.gaussian.maximise(params, statistics.gaussian, size, cycle) | {"degrees": ends[0]}

    def left_out(self, cache: _Cache, rows: Rows) -> tuple[PerChannel, PerChannel]:
        """The mean is the Gaussian's. The density is that of all the seen channels over that of the others."""
        expected, gaussian, own = self.gaussian.conditionals(cache.gaussian, rows)
        whole = [jnp.asarray(part)[..., None] for part in self.gaussian.mahalanobis(cache.gaussian, rows)]
        seen, degrees = rows.mask[:, None], cache.degrees[:, None]
        log_variance = -2 * gaussian - own - seen * LOG_TWO_PI
        others = jnp.maximum(whole[0] - own, 0), whole[1] - log_variance, whole[2] - seen
        return expected, student_log_density(degrees, *whole) - student_log_density(degrees, *others)

    def sample(self, params: Params, key: PRNGKeyArray, states: Array) -> Array:
        keys, half = jax.random.split(key), params["degrees"][states, None] / 2
        precisions = jax.random.gamma(keys[0], half, dtype=half.dtype) / half
        return self.gaussian.sample(params, keys[1], states, jax.lax.rsqrt(precisions))

    def start(self, excerpt: Excerpt, labels: np.ndarray, rng: np.random.Generator) -> Values:
        """Gross outliers would make a Gaussian's start far too wide."""
        tamed = excerpt._replace(x=np.clip(excerpt.x, -_CLIP, _CLIP))
        return self.gaussian.start(tamed, labels, rng) | {"degrees": np.full(self.n_states, _FIRST_DEGREES)}

    @property
    def factorises_gaps(self) -> bool:
        return self.gaussian.factorises_gaps

    def width(self, size: Size, most_missing: int | None) -> int:
        return self.gaussian.width(size, most_missing)

    def tidy(self, params: Values) -> Values:
        return self.gaussian.tidy(params)

    @property
    def _degrees(self) -> Rate:
        """Gamma(2, 0.1): most likely 10, and easily moved to 2 or to 100."""
        return Rate({"state": self.n_states}, 1.0, 0.1)


def with_tails(gaussian: Elliptical, tails: str) -> Emission:
    if tails == "gaussian":
        return gaussian
    return Student(gaussian.n_states, gaussian, prior=gaussian.prior, frozen=gaussian.frozen)


def without_tails(emission: Emission) -> Any:
    return emission.gaussian if isinstance(emission, Student) else emission
