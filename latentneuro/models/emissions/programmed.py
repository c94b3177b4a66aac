"""The emission that a user's function of NumPyro statements defines."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from ...data.batch import Batch, Size
from ..base import Unsupported, function_name
from ..parameters import Parameter, Params
from . import distributions
from .base import Emission, PerChannel, Rows, Weights
from .outline import Outline, outline
from .statements import Context, Statements, asked_for


class Derived(NamedTuple):
    """What `Programmed.derive` finds in a batch."""

    seen: Bool[Array, "... #channel"]  # False on padding too
    context: Context


@dataclass(frozen=True)
class Programmed(Emission):
    """x_t | k ~ the distribution that `function` returns for state k, given the sample's inputs and past."""

    function: Callable[..., Any]
    n_lags: int
    size: Size | None = None  # of the data, once it is known

    @property
    def uses_inputs(self) -> bool:
        return "inputs" in asked_for(self.function)

    def statements(self, size: Size) -> Statements:
        return Statements(self.function, self.n_states, size.n_channels, size.n_inputs * self.uses_inputs, self.n_lags)

    def outline(self, size: Size) -> Outline:
        return outline(self.statements(size))

    def parameters(self, size: Size) -> dict[str, Parameter]:
        return dict(self.outline(size).sites)

    def derive(self, batch: Batch) -> Derived:
        """Each sample's context. No lag reaches into another trial."""
        seen = batch.valid[..., None] if batch.seen is None else batch.seen
        inputs = past = past_seen = None
        if batch.inputs is not None:
            # Padding takes a real sample's inputs, where zeros might make the function's gradient NaN.
            inputs = jnp.where(batch.valid[..., None], batch.inputs, batch.inputs[0, 0])
        if self.n_lags:
            lags = range(1, self.n_lags + 1)
            known = [jnp.roll(seen, lag, 0) & (batch.position >= lag)[..., None] for lag in lags]
            past = jnp.stack([jnp.roll(batch.x, lag, 0) for lag in lags], 2)
            past_seen = jnp.broadcast_to(jnp.stack(known, 2), past.shape)
            past = jnp.where(past_seen, past, 0)
        return Derived(seen, self.statements(batch.size).context(inputs, past, past_seen))

    def log_density(self, cache: Params, rows: Rows) -> Weights:
        # A gradient recomputes each block, instead of keeping a value for every sample, state and channel.
        each = jax.checkpoint(partial(self._each_row, distributions.log_density), prevent_cse=False)
        return jnp.broadcast_to(each(cache, rows).reshape(len(rows.x), -1), (len(rows.x), self.n_states))

    def left_out(self, cache: Params, rows: Rows) -> tuple[PerChannel, PerChannel]:
        name = function_name(self.function)
        if self.n_lags:
            raise Unsupported(f"A channel cannot be left out of {name}, which is given that channel's past.")
        if not (found := self.outline(_size(rows))).has_conditionals:
            raise Unsupported(
                f"{name} returns a {found.family}, in which a channel has no known mean given the others."
            )
        shape = self.n_states, rows.x.shape[1]

        def one(*arguments: Any) -> tuple[Array, Array]:
            expected, own = distributions.left_out(*arguments)
            return jnp.broadcast_to(expected, shape), jnp.broadcast_to(own, shape)

        return self._each_row(one, cache, rows)

    def sample(self, params: Params, key: PRNGKeyArray, states: Array, inputs: Array | None = None) -> Array:
        assert self.size is not None
        statements, dtype = self.statements(self.size), jnp.result_type(float)
        shape = self.n_states, self.size.n_channels

        def draw(time: Array, key: PRNGKeyArray, state: Array, inputs: Array | None, past: Array) -> Array:
            past_seen = jnp.broadcast_to(jnp.arange(self.n_lags)[:, None] < time, past.shape)
            distribution = statements.distribution(params, statements.context(inputs, past, past_seen))
            return distribution.expand(shape[: 2 - distribution.event_dim]).sample(key)[state].astype(dtype)

        def advance(past: Array, now: tuple) -> tuple[Array, Array]:
            time, keys, state, inputs = now
            x = jax.vmap(partial(draw, time))(keys, state, inputs, past)
            return jnp.concatenate([x[:, None], past], axis=1)[:, : self.n_lags], x

        past = jnp.zeros((states.shape[1], self.n_lags, shape[1]), dtype)
        steps = jnp.arange(len(states)), jax.random.split(key, states.shape), states, inputs
        return jax.lax.scan(advance, past, steps)[1]

    def width(self, size: Size, most_missing: int | None) -> int:
        joint = self.outline(size).support.event_dim
        return self.n_states * (size.n_channels + joint * (most_missing or 0) ** 2) + self.n_lags * size.n_channels

    def _each_row(self, function: Callable[..., Any], params: Params, rows: Rows) -> Any:
        statements = self.statements(_size(rows))
        most_missing = None if rows.seen is None else rows.most_missing

        def one(x: Array, derived: Derived) -> Any:
            seen = jnp.broadcast_to(derived.seen, x.shape)
            return function(statements.distribution(params, derived.context), x, seen, most_missing)

        return jax.vmap(one)(rows.x, rows.derived)


def _size(rows: Rows) -> Size:
    return Size(rows.x.shape[1], 0 if rows.inputs is None else rows.inputs.shape[1])
