"""The linear dynamical system."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ...data.batch import Batch, Size
from ...data.dataset import Dataset
from ...errors import Notice, check_choice, check_count
from ...kernels.definite import cholesky
from ...kernels.filter import filter_step
from ...kernels.gaussian import Gaussian, GaussianBelief
from ..base import Model, Values
from ..basis import LATENT_AXES, Basis
from ..iteration import Expectation
from ..parameters import Covariance, Normal, Parameter, Params
from ..readout import Readout
from ..regression import regress
from ..starts.factors import guessed_starts
from .inference import (
    LDSPosterior,
    Statistics,
    infer_in_parallel,
    infer_sequentially,
    statistics_of,
    system_of,
)


class LDS(Model):
    """Continuous latents with linear dynamics, read out linearly. u is `Trials.inputs`, if there are any.

        z_1 ~ N(initial_mean, initial_covariance)
        z_t ~ N(dynamics z_t-1 + input_weights u_t, dynamics_noise)
        x_t ~ N(means + loadings z_t + input_loadings u_t, diag(noise))

    Args:
        n_latents: The size of z. It may exceed the number of channels: one oscillating channel needs two latents.
        scan: "sequential", or "parallel" for an associative scan, which is meant for long recordings on a GPU.

    Keyword options: `prior`, `start` and `frozen` (see `Model`).
    """

    n_latents: int = eqx.field(static=True)
    scan: str = eqx.field(default="sequential", static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count("n_latents", self.n_latents)
        check_choice("scan", self.scan, ("sequential", "parallel"))

    @property
    def readout(self) -> Readout:
        return Readout(self.n_latents, prior=self.prior, frozen=self.frozen, inputs=True)

    def parameters(self, size: Size) -> dict[str, Parameter]:
        prior = self.prior
        latent = {"latent": self.n_latents}
        square = dict.fromkeys(LATENT_AXES, self.n_latents)
        declared: dict[str, Parameter] = {
            "initial_mean": Normal(latent, prior.mean_scale),
            "initial_covariance": Covariance(square, prior),
            # The spectral radius of a random matrix grows with the root of its size. This keeps most draws stable.
            "dynamics": Normal(square, prior.weight_scale / (2 * self.n_latents**0.5)),
            "dynamics_noise": Covariance(square, prior),
        }
        if size.n_inputs:
            # The order decides which draws a seed gives, and the weights on the inputs come last.
            declared |= self.readout.parameters(size._replace(n_inputs=0))
            declared["input_weights"] = Normal(latent | {"input": size.n_inputs}, prior.weight_scale)
        return declared | self.readout.parameters(size)

    def uses_inputs(self, size: Size) -> bool:
        return size.n_inputs > 0

    def values_per_sample(self, size: Size) -> float:
        return size.n_channels + 12 * self.n_latents * (self.n_latents + 1)

    def n_free(self, size: Size) -> int:
        """A change of the latents' basis leaves the density as it is, unless a frozen parameter pins the basis."""
        pinned = any("latent" in self.parameters(size)[name].axes for name in self.frozen)
        return super().n_free(size) - (0 if pinned else self.n_latents**2)

    def log_likelihood(self, params: Params, batch: Batch) -> Array:
        return batch.per_trial(self._infer(params, batch).log_normaliser)

    def simulate(self, params: Params, key: PRNGKeyArray, inputs: Array | None, n_times: int, n_trials: int) -> Array:
        keys, dtype = jax.random.split(key), params["noise"].dtype
        shocks = jax.random.normal(keys[0], (n_times, n_trials, self.n_latents), dtype)
        pushes = shocks @ cholesky(params["dynamics_noise"]).T
        if inputs is not None and "input_weights" in params:
            pushes += inputs @ params["input_weights"].T
        opening = params["initial_mean"] + shocks[0] @ cholesky(params["initial_covariance"]).T

        def advance(earlier: Array, push: Array) -> tuple[Array, Array]:
            return (earlier @ params["dynamics"].T + push,) * 2

        latents = jax.lax.scan(advance, jnp.zeros_like(opening), pushes.at[0].set(opening))[1]
        return self.readout.sample(params, keys[1], latents, inputs)

    def starting_points(self, data: Dataset, rng: np.random.Generator, count: int) -> list[Values]:
        zeros = {name: np.zeros(kind.shape) for name, kind in self.parameters(data.size).items()}
        return [zeros | start for start in guessed_starts(data.excerpt(rng), self.n_latents, rng, count)]

    def expect(self, params: Params, batch: Batch, memory: PyTree = None) -> Expectation:
        posterior = self._infer(params, batch)
        return Expectation(
            (batch.sample_weights * posterior.log_normaliser).sum(), statistics_of(self.readout, posterior, batch)
        )

    def maximise(self, params: Params, statistics: Statistics, size: Size, cycle: int = 0) -> Params:
        given = params, self.parameters(size), self.frozen
        return (
            params
            | regress(statistics.initial, ["initial_mean"], "initial_covariance", *given)
            | regress(statistics.transition, ["dynamics", "input_weights"], "dynamics_noise", *given)
            | self.readout.maximise(params, statistics.readout, size)
        )

    def tidy(self, params: Values, statistics: Statistics, size: Size) -> tuple[Values, list[Notice]]:
        """Rotate the latents to orthogonal loadings, unless starting values give them a meaning."""
        return params if self.start else self.readout.rotated(params, self.parameters(size)), []

    def _sampling_basis(self, size: Size) -> Basis | None:
        return Basis.of(self.parameters(size), self.frozen)

    def latents(self, params: Params, batch: Batch, causal: bool) -> Array:
        posterior = self._infer(params, batch)
        return posterior.filtered if causal else posterior.smoothed

    def orthonormal_latents(self, params: Params, batch: Batch, scale: Array, causal: bool) -> Array:
        return self.readout.orthonormal(params, self.latents(params, batch, causal), scale)

    def predict_left_out(self, params: Params, batch: Batch, leak: bool) -> Array:
        """Each channel from the other channels' whole trial."""
        return self.readout.predict_left_out(params, batch, lambda others: self._infer(others, batch).smoothed)

    def online_step(self, params: Params, batch: Batch, state: Gaussian | None) -> tuple[Gaussian, Array]:
        now = jax.tree.map(lambda leaf: leaf[-1], system_of(self.readout, params, batch))
        state = filter_step(GaussianBelief(), state or now.initial, now, jnp.array([state is None])).filtered
        return state, state.mean[:, 0]

    def _infer(self, params: Params, batch: Batch) -> LDSPosterior:
        return (infer_in_parallel if self.scan == "parallel" else infer_sequentially)(self.readout, params, batch)
