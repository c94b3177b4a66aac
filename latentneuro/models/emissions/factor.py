"""Factor-analysis emissions. By the Woodbury identity nothing of size channels x channels is formed."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...data.batch import Size
from ...data.dataset import Excerpt
from ...kernels.definite import cholesky, invert
from ..base import Values
from ..parameters import Normal, Parameter, Params, Variance
from ..regression import independent_weights
from ..starts.factors import leading_loadings
from .base import PerChannel, Rows, Weights, moments
from .full import mean_mode
from .residuals import LOG_TWO_PI, conditional
from .student import Elliptical


class _Cache(NamedTuple):
    means: Float[Array, "state channel"]
    loadings: Float[Array, "state channel factor"]
    noise: Float[Array, "#state channel"]
    projection: Float[Array, "state 1+factor channel"]  # means and loadings over the noise
    products: Float[Array, "state 1+factor 1+factor channel"]  # of means and loadings, over the noise
    covariance: Float[Array, "state factor factor"]  # of the factors given a complete sample
    log_determinant: Float[Array, " state"]  # of its inverse


class _Factors(NamedTuple):
    """The factors' posterior under each state. Rows are the last axis, which keeps the small algebra vectorised."""

    mean: Float[Array, "state factor rows"]
    covariance: Float[Array, "state factor factor #rows"]
    explained: Float[Array, "state rows"]  # what the mean and factors take off the squared distance
    log_determinant: Float[Array, "state #rows"]  # what the factors add to the covariance's


class _Sums(NamedTuple):
    """Sums for the regression of each channel on (1, factors)."""

    gram: Array  # (state, 1 + factor, 1 + factor)
    seen_gram: Array  # the same over the samples in which each channel is seen: (state, #channel, ...)
    cross: Array  # (state, channel, 1 + factor)
    squares: Array  # (#state, channel)
    samples: Array  # (state,)
    seen_samples: Array  # (state, #channel)


@dataclass(frozen=True)
class FactorAnalysis(Elliptical):
    """x | k ~ N(means[k], loadings[k] loadings[k]' + diag(noise)), with the noise shared or for each state."""

    n_factors: int
    shared: bool
    alternating: bool

    def parameters(self, size: Size) -> dict[str, Parameter]:
        axes = {"state": self.n_states, "channel": size.n_channels}
        return {
            "means": Normal(axes, self.prior.mean_scale, units={"channel": 1}, shifted=True),
            "loadings": Normal({**axes, "factor": self.n_factors}, self.prior.weight_scale, units={"channel": 1}),
            "noise": self._noise(size),
        }

    def precompute(self, params: Params) -> _Cache:
        noise, weights = jnp.atleast_2d(params["noise"]), _joined(params).mT
        projection = weights / noise[:, None]
        products = projection[:, :, None] * weights[:, None]
        posterior = invert(jnp.eye(self.n_factors, dtype=noise.dtype) + products[:, 1:, 1:].sum(-1))
        return _Cache(params["means"], params["loadings"], noise, projection, products, *posterior)

    def log_density(self, cache: _Cache, rows: Rows) -> Weights:
        factors, log_noise = self._factors(cache, rows), jnp.log(cache.noise) + LOG_TWO_PI
        constant = log_noise.sum(1) if rows.seen is None else rows.seen @ log_noise.T
        return 0.5 * ((factors.explained - factors.log_determinant).T - self.project(cache, rows)[1] - constant)

    def mahalanobis(self, cache: _Cache, rows: Rows) -> tuple[Weights, Array, Array]:
        factors = self._factors(cache, rows)
        distance = jnp.maximum(self.project(cache, rows)[1] - factors.explained.T, 0)
        return distance, rows.mask @ jnp.log(cache.noise).T + factors.log_determinant.T, rows.mask.sum(1, keepdims=True)

    def project(self, cache: _Cache, rows: Rows) -> tuple[Float[Array, "rows column"], Float[Array, "rows #state"]]:
        """All that the density needs of a sample. Rows that carry it as `derived` are not multiplied again."""
        if rows.derived is not None:
            return rows.derived
        # One product gives every state's projections.
        return rows.x @ cache.projection.reshape(-1, rows.x.shape[1]).T, rows.x**2 @ (1 / cache.noise).T

    def statistics(self, cache: _Cache, rows: Rows, weights: Weights, trusted: Weights | None = None) -> _Sums:
        factors, shares = self._factors(cache, rows), weights.T
        trusted = shares if trusted is None else trusted.T
        design = jnp.concatenate([jnp.ones_like(factors.mean[:, :1]), factors.mean], axis=1)
        weighted = design * trusted[:, None]
        spread = jnp.pad(factors.covariance, ((0, 0), (1, 0), (1, 0), (0, 0)))
        if rows.seen is None:
            gram = weighted @ design.mT + spread[..., 0] * shares.sum(1)[:, None, None]
            seen_gram = gram[:, None]
        else:
            second = weighted[:, :, None] * design[:, None] + spread * shares[:, None, None]
            gram, seen_gram = second.sum(-1), jnp.moveaxis(second @ rows.seen, -1, 1)
        squares = (trusted.sum(0, keepdims=True) if self.shared else trusted) @ rows.x**2
        seen_samples = shares.sum(1, keepdims=True) if rows.seen is None else shares @ rows.seen
        return _Sums(gram, seen_gram, (weighted @ rows.x).mT, squares, shares.sum(1), seen_samples)

    def maximise(self, params: Params, statistics: _Sums, size: Size, cycle: int) -> Params:
        if self.alternating and cycle == 0:
            return {"means": self.unless_frozen(params, "means", self._marginal_means(params, statistics))}
        free = [not self.alternating and "means" not in self.frozen] + ["loadings" not in self.frozen] * self.n_factors
        given = statistics.seen_gram, statistics.cross, jnp.atleast_2d(params["noise"])
        weights = independent_weights(_joined(params), *given, self._prior_scales(params["noise"]), np.array(free))
        fitted = (statistics.seen_gram * weights[..., None]).sum(-2)
        explained = (weights * (2 * statistics.cross - fitted)).sum(-1)
        squares, count = statistics.squares, statistics.seen_samples
        if self.shared:
            squares, explained, count = squares[0], explained.sum(0), count.sum(0)
        noise = self.unless_frozen(params, "noise", self._noise(size).mode(squares - explained, count))
        if all(free):
            weights = self._expand(weights, statistics.gram, statistics.samples)
        return {"means": weights[..., 0], "loadings": weights[..., 1:], "noise": noise}

    def conditionals(self, cache: _Cache, rows: Rows) -> tuple[PerChannel, PerChannel, PerChannel]:
        factors = self._factors(cache, rows)
        fitted = cache.means + jnp.einsum("kdl,kln->nkd", cache.loadings, factors.mean)
        leverage = jnp.einsum("kabd,kabn->nkd", cache.products[:, 1:, 1:], factors.covariance)
        error = rows.x[:, None] - fitted
        if rows.seen is not None:
            error = jnp.where(rows.seen[:, None], error, 0)
        expected, log_density, squared = conditional(
            error, error / cache.noise, (1 - leverage) / cache.noise, rows.seen
        )
        return fitted + expected, log_density, squared

    def latents(self, cache: _Cache, rows: Rows) -> Float[Array, "rows state factor"]:
        """E[factors | x, state]."""
        return jnp.moveaxis(self._factors(cache, rows).mean, -1, 0)

    def sample(self, params: Params, key: PRNGKeyArray, states: Array, stretch: Array | float = 1.0) -> Array:
        means, keys = params["means"][states], jax.random.split(key)
        factors = jax.random.normal(keys[0], (*states.shape, 1, self.n_factors), means.dtype)
        spread = jnp.sqrt(params["noise"] if self.shared else params["noise"][states])
        noise = spread * jax.random.normal(keys[1], means.shape, means.dtype)
        return means + stretch * ((params["loadings"][states] * factors).sum(-1) + noise)

    def start(self, excerpt: Excerpt, labels: np.ndarray, rng: np.random.Generator) -> Values:
        means, covariances = moments(excerpt.x, labels, self.n_states)
        loadings = leading_loadings(covariances, self.n_factors)
        variances = np.diagonal(covariances, axis1=1, axis2=2)
        noise = np.maximum(variances - (loadings**2).sum(-1), 0.05 * variances)
        if self.shared:
            noise = np.average(noise, axis=0, weights=np.bincount(labels, minlength=self.n_states))
        return {"means": means, "loadings": loadings, "noise": noise}

    def width(self, size: Size, most_missing: int | None) -> int:
        return size.n_channels + self.n_states * (1 + self.n_factors) ** (1 if most_missing is None else 2)

    def tidy(self, params: Values) -> Values:
        """Rotate each state's factors to orthogonal loadings, strongest first, each with a positive largest entry."""
        if "loadings" in self.frozen:
            return {}
        directions, strengths, _ = np.linalg.svd(params["loadings"], full_matrices=False)
        largest = np.take_along_axis(directions, np.abs(directions).argmax(-2, keepdims=True), -2)
        return {"loadings": directions * np.sign(largest) * strengths[..., None, :]}

    def _noise(self, size: Size) -> Variance:
        states = {} if self.shared else {"state": self.n_states}
        return Variance({**states, "channel": size.n_channels}, self.prior, units={"channel": 2})

    def _factors(self, cache: _Cache, rows: Rows) -> _Factors:
        projected = self.project(cache, rows)[0].T.reshape(*cache.projection.shape[:2], -1)
        if rows.seen is None:
            products = cache.products.sum(-1, keepdims=True)
            covariance, log_determinant = cache.covariance[..., None], cache.log_determinant[:, None]
        else:
            products = cache.products @ rows.seen.T
            precision = jnp.eye(self.n_factors, dtype=products.dtype) + jnp.moveaxis(products[:, 1:, 1:], -1, 1)
            covariance, log_determinant = invert(precision)
            covariance = jnp.moveaxis(covariance, 1, -1)
        pull = projected[:, 1:] - products[:, 1:, 0]
        mean = (covariance * pull[:, None]).sum(2)
        explained = 2 * projected[:, 0] + (mean * pull).sum(1) - products[:, 0, 0]
        return _Factors(mean, covariance, explained, log_determinant)

    def _prior_scales(self, like: Array) -> Array:
        return jnp.array([self.prior.mean_scale] + [self.prior.weight_scale] * self.n_factors, like.dtype)

    def _expand(self, weights: Array, gram: Array, count: Array) -> Array:
        """Parameter expansion (Liu, Rubin and Wu 1998): fit the factors' mean and covariance, then absorb them.

        It saves most of the iterations that EM spends rescaling loadings. Absorbing changes the prior's density, so
        a state takes the step only if the likelihood's bound gains more than the prior loses.
        """
        identity, enough = jnp.eye(gram.shape[-1], dtype=gram.dtype), jnp.minimum(count, gram[:, 0, 0]) > 1
        moments = jnp.where(enough[:, None, None], gram / jnp.maximum(count, 1)[:, None, None], identity)
        root = cholesky(moments)
        # The first column is the factors' mean, times the root of the samples' mean precision: 1 for a Gaussian.
        expanded = weights @ root.at[:, :, 0].divide(root[:, :1, 0])
        logs = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)[:, 1:])
        divergence = (root**2 - identity)[:, 1:].sum((1, 2)) - 2 * logs.sum(1)
        cost = ((expanded**2 - weights**2) / self._prior_scales(weights) ** 2).sum((1, 2))
        return jnp.where((count * divergence > cost)[:, None, None], expanded, weights)

    def _marginal_means(self, params: Params, sums: _Sums) -> Array:
        """AECM's first cycle: the means with the factors summed out, and missing values at their expectation."""
        loadings, noise = params["loadings"], jnp.atleast_2d(params["noise"])
        unseen = sums.gram[:, None, 0] - sums.seen_gram[:, :, 0]
        first = sums.cross[..., 0] + (_joined(params) * unseen).sum(-1)
        covariances = loadings @ loadings.mT + noise[..., None] * jnp.eye(noise.shape[1], dtype=noise.dtype)
        return mean_mode(sums.gram[:, 0, 0], first, covariances, self.prior.mean_scale)


def _joined(params: Params) -> Float[Array, "state channel 1+factor"]:
    return jnp.concatenate([params["means"][..., None], params["loadings"]], axis=-1)
