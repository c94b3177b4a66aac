"""The switching linear dynamical system."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...data.batch import Batch, Size
from ...data.dataset import Dataset
from ...errors import Notice, check_count, check_number
from ...kernels import categorical, kalman
from ...kernels.categorical import ChainTables, HMMPosterior, PerState, smooth_states
from ...kernels.definite import cholesky
from ...kernels.gaussian import Gaussian, System, Transition
from ...kernels.kalman import at_every_step, in_every_lane
from ...kernels.kalman_shared import Spread
from ...kernels.paths import most_likely_path, posterior_path, prior_path
from ...kernels.switching import Filtered, Mixture, posterior_chain, smooth_means, switching_filter
from ...kernels.switching_variational import expected_log_transitions, smooth_latents
from ..base import Model, Values
from ..basis import Basis
from ..chains import Markov
from ..chains.usage import Usage
from ..iteration import Expectation
from ..parameters import Normal, Parameter, Params
from ..readout import Readout
from ..regression import Sums, regress
from ..starts.autoregressive import autoregressive_starts
from ..symmetry import reorder_states
from .inference import LDSPosterior, statistics_of
from .linear import LDS

_SWITCHED = ("dynamics", "biases", "input_weights", "dynamics_noise")
_SAMPLES_A_WEIGHT = 5


class Statistics(NamedTuple):
    chain: tuple[Array, Array]  # expected first states and moves
    initial: Sums  # z_1 on 1
    transitions: Sums  # z_t on (z_t-1, 1, u_t), for each state along a leading axis
    readout: Sums  # x_t on (z_t, 1, u_t)
    usage: Usage


def switching_statistics(
    readout: Readout, latents: kalman.KalmanPosterior, states: categorical.HMMPosterior, batch: Batch
) -> Statistics:
    """`states` is weighted by trial."""
    z, total = latents.mean.mT, batch.sample_weights[:, None, None] * latents.covariance
    # The start and the readout are a linear system's. Its sums for one transition are not read, and so not computed.
    linear = statistics_of(
        readout, LDSPosterior(z[..., 0], z, z, Spread(total, total, total), batch.first, batch.seen), batch
    )
    shares, n_latents = states.probabilities * ~batch.first[:, None], z.shape[-1]
    inputs = z[..., :0] if batch.inputs is None else batch.inputs
    design = jnp.concatenate([jnp.roll(z, 1, axis=0), jnp.ones_like(z[..., :1]), inputs], axis=-1)

    def summed(left: Array, right: Array, covariance: Array) -> Array:
        moments = (left.mT[:, :, None] * right.mT[:, None]).at[:, :n_latents, :n_latents].add(covariance)
        return jnp.einsum("tkl,tijl->kij", shares, moments)

    transitions = Sums(
        summed(design, design, jnp.roll(latents.covariance, 1, axis=0)),
        summed(z, design, latents.lagged),
        summed(z, z, latents.covariance),
        shares.sum((0, 2)),
    )
    usage = Usage.of(states.probabilities, batch.sample_weights)
    return Statistics((states.starts, states.transition_counts), linear.initial, transitions, linear.readout, usage)


class SLDS(Model):
    """A Markov chain picks the dynamics of continuous latents, which one readout turns into channels.

        z_1 ~ N(initial_mean, initial_covariance)
        z_t ~ N(dynamics[k] z_t-1 + biases[k] + input_weights[k] u_t, dynamics_noise[k])   in state k
        x_t ~ N(means + loadings z_t + input_loadings u_t, diag(noise))

    u is `Trials.inputs`, if there are any. The exact likelihood sums over every path of states, so it is approximated
    by the GPB2 filter. EM climbs a variational lower bound and then that likelihood; `fit.history` holds both in turn.

    Args:
        n_states: The number of regimes.
        n_latents: The size of z.
        stickiness: Pseudo-counts that the prior adds to each self-transition.

    Keyword options: `prior`, `start` and `frozen` (see `Model`).
    """

    n_states: int = eqx.field(static=True)
    n_latents: int = eqx.field(static=True)
    stickiness: float = eqx.field(default=2.0, kw_only=True)

    def __check_init__(self) -> None:
        check_count("n_states", self.n_states)
        check_count("n_latents", self.n_latents)
        check_number("stickiness", self.stickiness, least=0)

    @property
    def likelihood(self) -> str:
        return "approximate"

    @property
    def needs_finishing(self) -> bool:
        """The bound is loosest where states change, so its optimum switches too seldom. For one state it is exact."""
        return self.n_states > 1

    @property
    def chain(self) -> Markov:
        return Markov(self.n_states, self.stickiness, prior=self.prior, frozen=self.frozen)

    @property
    def readout(self) -> Readout:
        return Readout(self.n_latents, prior=self.prior, frozen=self.frozen, inputs=True)

    def parameters(self, size: Size) -> dict[str, Parameter]:
        linear = LDS(self.n_latents, prior=self.prior).parameters(size)
        linear |= self.readout.parameters(size)
        linear["biases"] = Normal({"latent": self.n_latents}, self.prior.weight_scale)
        switched = {name: linear[name].stacked("state", self.n_states) for name in _SWITCHED if name in linear}
        return self.chain.parameters(size) | linear | switched

    def uses_inputs(self, size: Size) -> bool:
        return size.n_inputs > 0

    def values_per_sample(self, size: Size) -> float:
        states, order = self.n_states, self.n_latents + 1
        return size.n_channels + (16 + 4 * states) * order**2 + 3 * order * states**2

    def n_free(self, size: Size) -> int:
        """A change of the latents' basis or origin leaves the density as it is, unless a frozen parameter pins it."""
        pinned = any("latent" in self.parameters(size)[name].axes for name in self.frozen)
        return super().n_free(size) - self.n_latents * (self.n_latents * (not pinned) + self._origin_is_free)

    def log_likelihood(self, params: Params, batch: Batch) -> Array:
        return batch.per_trial(self._filter(params, batch).log_normaliser)

    def simulate(self, params: Params, key: PRNGKeyArray, inputs: Array | None, n_times: int, n_trials: int) -> Array:
        keys, dtype = jax.random.split(key, 3), params["noise"].dtype
        states = prior_path(keys[0], self.chain.dynamics(params, None), n_times, n_trials)
        shocks = jax.random.normal(keys[1], (n_times, n_trials, self.n_latents), dtype)
        pushes = params["biases"][states] + (cholesky(params["dynamics_noise"])[states] * shocks[:, :, None]).sum(-1)
        if inputs is not None and "input_weights" in params:
            pushes += (params["input_weights"][states] * inputs[:, :, None]).sum(-1)
        pushes = pushes.at[0].set(params["initial_mean"] + shocks[0] @ cholesky(params["initial_covariance"]).T)

        def advance(earlier: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            return ((params["dynamics"][now[0]] * earlier[:, None]).sum(-1) + now[1],) * 2

        latents = jax.lax.scan(advance, jnp.zeros_like(pushes[0]), (states, pushes))[1]
        return self.readout.sample(params, keys[2], latents, inputs)

    def starting_points(self, data: Dataset, rng: np.random.Generator, count: int) -> list[Values]:
        zeros = {name: np.zeros(kind.shape) for name, kind in self.parameters(data.size).items()}
        return [zeros | start for start in autoregressive_starts(data, self.n_states, self.n_latents, rng, count)]

    def fresh_memory(self, params: Params, batch: Batch) -> PerState:
        """q(states) starts from the switching filter. Mean-field updates seldom move a boundary far."""
        return smooth_states(*self._posterior_chain(params, batch)).probabilities

    def expect(self, params: Params, batch: Batch, memory: PerState | None = None) -> Expectation:
        """Update q(latents) and then q(states), from the q(states) in `memory`. Neither step can lower the bound."""
        before = self.fresh_memory(params, batch) if memory is None else memory
        system, marks, weights = _system(self.readout, params, batch), (batch.first, batch.valid), batch.sample_weights
        latents, log_normaliser = smooth_latents(system, before, *marks)
        evidence = expected_log_transitions(system, latents, *marks)
        states = smooth_states(self.chain.dynamics(params, None), evidence, *marks, weights)
        # Both normalisers count the transitions; what is taken away is their share under the old q(states).
        bound = log_normaliser - (before * evidence).sum(1) + states.log_normaliser
        after = jnp.where(weights[:, None] > 0, states.probabilities / weights[:, None], before)
        return Expectation((weights * bound).sum(), switching_statistics(self.readout, latents, states, batch), after)

    def maximise(self, params: Params, statistics: Statistics, size: Size, cycle: int = 0) -> Params:
        declared = self.parameters(size)

        def update(sums: tuple, values: Params, *names: str) -> Params:
            *weights, noise = names
            return regress(sums, weights, noise, values, declared, self.frozen)  # type: ignore[arg-type]

        switched = {name: params[name] for name in _SWITCHED if name in declared}
        updates = jax.vmap(lambda *each: update(*each, *_SWITCHED))(statistics.transitions, switched)
        updates |= update(statistics.initial, params, "initial_mean", "initial_covariance")
        updates |= self.readout.maximise(params, statistics.readout, size)
        updates |= self.chain.maximise(params, statistics.chain)
        return {name: value if name in self.frozen else updates[name] for name, value in params.items()}

    def tidy(self, params: Values, statistics: Statistics, size: Size) -> tuple[Values, list[Notice]]:
        """Number the states from the most visited down, and rotate the latents to orthogonal loadings."""
        order, usage = np.arange(self.n_states), statistics.usage
        declared = self.parameters(size)
        if not self.start:
            order = usage.by_occupancy()
            params = self.readout.rotated(reorder_states(params, declared, order), declared)
        n_weights = self.n_latents + size.n_inputs + 1
        # A state can fit a handful of samples closely and look sure of them, so those count as none.
        enough = usage.occupancy >= _SAMPLES_A_WEIGHT * n_weights
        return params, usage._replace(occupancy=usage.occupancy * enough).warnings(order, self.n_latents * n_weights)

    def align(self, params: Values, reference: Values, size: Size) -> Values:
        """Move the origin of each draw's latents so that its channel means are nearest those of `reference`."""
        if not self._origin_is_free:
            return params
        shift = np.linalg.pinv(params["loadings"], 1e-3) @ (params["means"] - reference["means"])[..., None]
        return params | {
            "means": params["means"] - (params["loadings"] @ shift)[..., 0],
            "initial_mean": params["initial_mean"] + shift[..., 0],
            "biases": params["biases"] + (shift[:, None] - params["dynamics"] @ shift[:, None])[..., 0],
        }

    def _sampling_basis(self, size: Size) -> Basis | None:
        return Basis.of(self.parameters(size), self.frozen, origin=self._origin_is_free)

    def states(self, params: Params, batch: Batch) -> Array:
        return most_likely_path(*self._posterior_chain(params, batch))

    def state_probabilities(self, params: Params, batch: Batch, causal: bool) -> Array:
        return (self._filter(params, batch).probabilities if causal else self.fresh_memory(params, batch)).mT

    def sample_states(self, params: Params, batch: Batch, key: PRNGKeyArray) -> Array:
        return posterior_path(key, *self._posterior_chain(params, batch))

    def latents(self, params: Params, batch: Batch, causal: bool) -> Array:
        return self._filter(params, batch).mean.mT if causal else self._smoothed_means(params, batch)

    def orthonormal_latents(self, params: Params, batch: Batch, scale: Array, causal: bool) -> Array:
        return self.readout.orthonormal(params, self.latents(params, batch, causal), scale)

    def predict_left_out(self, params: Params, batch: Batch, leak: bool) -> Array:
        """Each channel from the other channels' whole trial, which decide the states too unless `leak` is set."""
        with_all = smooth_states(*self._posterior_chain(params, batch)) if leak else None
        return self.readout.predict_left_out(
            params, batch, lambda others: self._smoothed_means(others, batch, with_all)
        )

    def predict_along_path(self, params: Params, batch: Batch, leak: bool) -> Array:
        """Given a path the model is linear, and q(latents) is its exact posterior."""

        def along_path(others: Params) -> Array:
            path = self.states(params if leak else others, batch)
            shares = jax.nn.one_hot(path, self.n_states, dtype=batch.x.dtype, axis=1)
            return smooth_latents(_system(self.readout, others, batch), shares, batch.first, batch.valid)[0].mean.mT

        return self.readout.predict_left_out(params, batch, along_path)

    def online_step(self, params: Params, batch: Batch, state: Mixture | None) -> tuple[Mixture, Array]:
        chain = self.chain.dynamics(params, None)
        state, steps = switching_filter(chain, _system(self.readout, params, batch), batch.first, batch.valid, state)
        return state, steps.probabilities[-1, :, 0]

    @property
    def _origin_is_free(self) -> bool:
        return not {"means", "initial_mean", "biases"} & set(self.frozen)

    def _filter(self, params: Params, batch: Batch) -> Filtered:
        return switching_filter(
            self.chain.dynamics(params, None), _system(self.readout, params, batch), batch.first, batch.valid
        )[1]

    def _smoothed_means(self, params: Params, batch: Batch, states: HMMPosterior | None = None) -> Array:
        steps = self._filter(params, batch)
        states = states or smooth_states(*self._posterior_chain(params, batch, steps))
        return smooth_means(_system(self.readout, params, batch), steps, states).mT

    def _posterior_chain(
        self, params: Params, batch: Batch, steps: Filtered | None = None
    ) -> tuple[ChainTables, PerState, Array, Array]:
        steps = steps or self._filter(params, batch)
        chain = posterior_chain(self.chain.dynamics(params, None), steps)
        return chain, jnp.zeros_like(steps.probabilities), batch.first, batch.valid


def _system(readout: Readout, params: Params, batch: Batch) -> System:
    """The model and its data as the kernels take them, with a transition for each state."""
    initial = Gaussian(params["initial_mean"], params["initial_covariance"])
    by_state = Transition(*(jnp.moveaxis(params[name], 0, -1) for name in ("dynamics", "biases", "dynamics_noise")))
    initial, transition = at_every_step(in_every_lane((initial, by_state)))
    if "input_weights" in params:
        pushes = jnp.einsum("kiu,tlu->tikl", params["input_weights"], batch.inputs)
        transition = transition._replace(drive=transition.drive + pushes)
    return System(initial, transition, readout.evidence(params, batch))
