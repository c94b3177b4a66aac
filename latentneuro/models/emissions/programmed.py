"""The emission that a user's function of NumPyro statements defines."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...data.batch import Batch, Size
from ..base import Unsupported
from ..parameters import Parameter, Params
from ..settings import function_name
from . import distributions
from .base import Emission, PerChannel, Rows, Weights
from .outline import Outline, outline
from .statements import Context, Statements, asked_for

_TABULATED = 64  # counts below this are looked up


class Derived(NamedTuple):
    """What `Programmed.derive` finds in a batch."""

    seen: Bool[Array, "... #channel"]  # False on padding too
    context: Context


class _Cache(NamedTuple):
    params: Params
    table: Float[Array, "channel count state"] | None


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

    def precompute(self, params: Params) -> _Cache:
        """Counts take few values, and their log masses are dear, so each is worked out once where it can be."""
        support = None if self.size is None or asked_for(self.function) else self.outline(self.size).support
        if self.size is None or support is None or not support.is_discrete or support.event_dim:
            return _Cache(params, None)
        shape = self.n_states, self.size.n_channels
        statements = self.statements(self.size)
        distribution = statements.distribution(params, statements.context())

        def log_masses(count: Array) -> Array:
            x = jnp.full(shape[1], count)
            return jnp.broadcast_to(distributions.where_seen(distribution, x, jnp.array(True)), shape)

        return _Cache(params, jax.vmap(log_masses)(jnp.arange(_TABULATED, dtype=float)).transpose(2, 0, 1))

    def log_density(self, cache: _Cache, rows: Rows) -> Weights:
        def computed(params: Params, rows: Rows) -> Weights:
            found = self._each_row(distributions.log_density, params, rows).reshape(len(rows.x), -1)
            return jnp.broadcast_to(found, (len(rows.x), self.n_states))

        # A gradient recomputes each block, instead of keeping a value for every sample, state and channel.
        direct = partial(jax.checkpoint(computed, prevent_cse=False), cache.params, rows)
        if (table := cache.table) is None:
            return direct()
        counts = jnp.clip(rows.x, 0, _TABULATED - 1).astype(int)

        def looked_up() -> Weights:
            terms = table[jnp.arange(len(table)), counts]
            return jnp.where(rows.derived.seen[..., None], terms, 0).sum(1)

        return jax.lax.cond((counts == rows.x).all(), looked_up, direct)

    def left_out(self, cache: _Cache, rows: Rows) -> tuple[PerChannel, PerChannel]:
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

        return self._each_row(one, cache.params, rows)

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
