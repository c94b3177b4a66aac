"""Trials as one NumPyro distribution, with a log density for each and the latent sequence summed out."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from ..data.batch import Batch, Capacity, pack
from ..data.trials import Trials, stacked
from ..models.base import Model
from ..models.parameters import Params
from .setup import Setup


class Observed(dist.Distribution):
    """Batch `(trial,)` and event `(time, channel)`, in the data's units. Gaps and lengths are those of `data`.

    Args:
        indices: Which of the trials, if they are chosen under jit.
        varied: The parameters that have a leading axis of trials.
    """

    support = dist.constraints.independent(dist.constraints.real, 2)
    pytree_data_fields = ("_indices", "_params", "data")
    pytree_aux_fields = ("_model", "_setup", "_trials", "_varied")

    def __init__(
        self, model: Model, setup: Setup, trials: Trials, indices: Array | None, params: Params, varied: tuple[str, ...]
    ) -> None:
        self._model = model
        self._setup = setup
        self._trials = trials
        self._indices = indices
        self._params = params
        self._varied = varied
        self.data = self._chosen(stacked(trials.arrays))
        super().__init__(self.data.shape[:1], self.data.shape[1:], validate_args=False)

    def log_prob(self, value: Any) -> Array:
        jacobian = self._chosen(self._setup.scaling.log_jacobian(self._trials))
        if value is self.data:
            return self._own_scores + jacobian
        lanes = self._lanes

        def score(trials: Any) -> Array:
            x = jnp.where(_seen(lanes), self._setup.scaling.standardise(trials.swapaxes(0, 1)), 0)
            return self._scores(dataclasses.replace(lanes, x=x.astype(lanes.x.dtype)))

        return jax.lax.map(score, jnp.reshape(value, (-1, *self.shape()))).reshape(jnp.shape(value)[:-2]) + jacobian

    @property
    def log_factor(self) -> Array:
        """The log density of all the trials, in standardised units."""
        return self._own_scores.sum()

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        lanes = self._lanes

        def simulate(params: Params, batch: Batch, key: PRNGKeyArray) -> Array:
            return self._model.simulate(params, key, batch.inputs, *batch.position.shape).swapaxes(0, 1)

        def draw(key: PRNGKeyArray) -> Array:
            data = self._setup.scaling.restore(self._by_trial(simulate, lanes, key))  # type: ignore[arg-type]
            return jnp.where(_seen(lanes).swapaxes(0, 1), data, jnp.nan)

        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return jax.lax.map(draw, keys).reshape(*sample_shape, *self.shape())

    def predicted(self) -> Any:
        """New data, if a seed handler offers a key. Without one nothing is being predicted, and the real data serve."""
        with warnings.catch_warnings(action="ignore"):
            key = numpyro.prng_key()
        return self.data if key is None else self.sample(key)

    def factors(self) -> dict[str, Array]:
        """The model's terms that belong to no trial: their mean over trials, if parameters vary."""
        if not self._varied:
            return self._model.factors(self._params, self._setup.size)
        varied = {name: self._params[name] for name in self._varied}
        terms = jax.vmap(lambda own: self._model.factors(self._params | own, self._setup.size))(varied)
        return {name: values.mean() for name, values in terms.items()}

    @property
    def _own_scores(self) -> Array:
        if self._indices is None and not self._varied:
            # Packed, so that the cost follows the total length.
            return self._model.log_likelihood(self._params, self._setup.batch(self._trials)[0])
        return self._scores(self._lanes)

    @property
    def _lanes(self) -> Batch:
        """One lane for each trial."""
        capacity = Capacity.of(self._trials)._replace(n_lanes=len(self._trials))
        batch = pack(self._trials, self._setup.scaling, capacity)[0]
        return batch if self._indices is None else batch.of_lanes(self._indices)

    def _scores(self, lanes: Batch) -> Array:
        model = self._model
        return self._by_trial(
            lambda params, batch, key: model.log_likelihood(params, model.prepare(batch)), lanes, None
        )

    def _by_trial(self, function: Callable[..., Array], lanes: Batch, key: PRNGKeyArray | None) -> Array:
        """`function(params, batch, key)`, whose result has a leading axis of trials, under each trial's parameters."""
        if not self._varied:
            return function(self._params, lanes, key)

        def alone(own: Params, lane: Array, key: PRNGKeyArray | None) -> Array:
            return function(self._params | own, lanes.of_lanes(lane[None]), key)[0]

        count = len(lanes.weights)
        keys = None if key is None else jax.random.split(key, count)
        return jax.vmap(alone)({name: self._params[name] for name in self._varied}, jnp.arange(count), keys)

    def _chosen(self, values: np.ndarray) -> Any:
        return values if self._indices is None else jnp.asarray(values)[self._indices]


def _seen(batch: Batch) -> Array:
    return batch.valid[..., None] if batch.seen is None else batch.seen
