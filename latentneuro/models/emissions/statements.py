"""A user's emission function: how it is called, and the parameters that its sample statements declare."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from numpyro import handlers

from ...errors import InputError, listed
from ..coordinates import apart, is_circular, is_latent, onto, wrapped
from ..parameters import Parameter, Params
from ..settings import function_name
from .distributions import unwrapped


class Context(NamedTuple):
    """What the function may ask to know of a sample, by these names. Each is None if it does not."""

    inputs: Float[Array, "... input"] | None
    past: Float[Array, "... lag channel"] | None  # the newest first; zero where unknown
    past_seen: Bool[Array, "... lag channel"] | None


def asked_for(function: Any) -> tuple[str, ...]:
    """The fields of `Context` that a function takes after `n_states` and `n_channels`."""
    usage = "emission must be a function of (n_states, n_channels) that returns a NumPyro distribution"
    if not callable(function) or isinstance(function, type | dist.Distribution):
        raise InputError(f"{usage}, not {function!r}. For Gaussian states, use ln.GaussianHMM.")
    try:
        hash(function)
    except TypeError:
        raise InputError(f"{usage}. This {type(function).__name__} is not hashable; wrap it in one.") from None
    signature = inspect.signature(function)
    names = tuple(name for name in Context._fields if name in signature.parameters)
    try:
        signature.bind(1, 1, **dict.fromkeys(names))
    except TypeError as error:
        raise InputError(
            f"{usage}, but {function_name(function)}{signature} cannot be called so: {error}. It may also take "
            f"{listed(Context._fields)}. Bind anything else with functools.partial."
        ) from None
    return names


class _Reached(BaseException):
    """Stops a function at the statement that was wanted."""


@dataclass(frozen=True)
class Statements:
    """The function, for data of one size."""

    function: Callable[..., dist.Distribution]
    n_states: int
    n_channels: int
    n_inputs: int
    n_lags: int

    def context(self, inputs: Any = None, past: Any = None, past_seen: Any = None) -> Context:
        """As much of these as the function takes. By default, those of a trial's first sample."""
        shape = self.n_lags, self.n_channels
        given = {
            "inputs": jnp.ones(self.n_inputs) if inputs is None else inputs,
            "past": jnp.zeros(shape) if past is None else past,
            "past_seen": jnp.zeros(shape, bool) if past_seen is None else past_seen,
        }
        return Context(**dict.fromkeys(given) | {name: given[name] for name in asked_for(self.function)})

    def run(self, value_of: Callable[[dict], Any], context: Context) -> tuple[Any, dict[str, dict]]:
        """What the function returns and its trace, when `value_of(site)` answers each statement."""
        asked = {name: value for name, value in context._asdict().items() if value is not None}
        with apart(), handlers.trace() as trace, handlers.substitute(substitute_fn=value_of):
            return self.function(self.n_states, self.n_channels, **asked), trace

    def distribution(self, params: Mapping[str, Any], context: Context) -> dist.Distribution:
        """Of one sample, in every state."""
        return unwrapped(self.run(lambda site: params[site["name"]] if is_latent(site) else None, context)[0])

    def prior(self, name: str, earlier: Mapping[str, Any]) -> dist.Distribution:
        """The distribution in one sample statement, given the values of those before it."""

        def value_of(site: dict) -> Any:
            if is_latent(site) and site["name"] == name:
                raise _Reached(site["fn"].expand_by(site["kwargs"].get("sample_shape", ())))
            return jnp.array(earlier[site["name"]], float) if is_latent(site) else None

        try:
            self.run(value_of, self.context())
        except _Reached as reached:
            return reached.args[0]
        raise InputError(f"{function_name(self.function)} does not sample {name!r} every time that it is called.")


@dataclass(frozen=True, kw_only=True)
class Site(Parameter):
    """The value of one sample statement. EM maximises over its unconstrained coordinates, such as a scale's log.

    Attributes:
        name: The statement's own name.
        earlier: Values of the statements before it. Unless the prior is `dependent` on them, any will do.
        support: The prior's, if it is the same whatever those values.
    """

    statements: Statements
    name: str
    n_axes: int  # its own; any before them stack independent copies
    n_coordinates: int  # of one copy
    earlier: Mapping[str, Any] = field(repr=False)
    dependent: bool
    support: Any
    exchangeable: bool = True

    @property
    def ordered(self) -> bool:
        return not self.exchangeable

    @property
    def n_free(self) -> int:
        return math.prod(self._stack) * self.n_coordinates

    @property
    def parents(self) -> tuple[str, ...]:
        return tuple(self.earlier) if self.dependent else ()

    def given(self, others: Params) -> Self:
        return replace(self, earlier={name: others[name] for name in self.parents}) if self.dependent else self

    def draw(self, name: str) -> Array:
        if not self.dependent or not self._stack:
            prior = self.statements.prior(self.name, self.earlier)
            return jnp.asarray(numpyro.sample(name, prior.expand_by(self._stack).to_event()))
        copies = [
            numpyro.sample(site, self.statements.prior(self.name, _at(self.earlier, index)).to_event())
            for site, index in self._copies(name).items()
        ]
        return jnp.asarray(numpyro.deterministic(name, jnp.stack(copies).reshape(self.shape)))

    def sites(self, name: str, value: Array) -> Params:
        if not self.dependent or not self._stack:
            return {name: value}
        return {site: value[index] for site, index in self._copies(name).items()}

    def log_prior(self, value: Array) -> Array:
        def one(earlier: Mapping[str, Any], value: Array) -> Array:
            prior = self.statements.prior(self.name, earlier)
            transform = onto(prior.support)
            return prior.log_prob(value).sum() + jnp.sum(transform.log_abs_det_jacobian(transform.inv(value), value))

        for _ in self._stack:
            one = jax.vmap(one, (0 if self.dependent else None, 0))
        return one(dict(self.earlier), value).sum()

    def problem(self, value: np.ndarray) -> str | None:
        with suppress(NotImplementedError):
            if self.support is not None and not np.all(self.support(value)):
                return f"lie where its prior does, in {self.support!r}"
        return None

    def nearest(self, draws: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return reference + wrapped(draws - reference) if is_circular(self.support) else draws

    @property
    def _stack(self) -> tuple[int, ...]:
        return self.shape[: len(self.shape) - self.n_axes]

    def _copies(self, name: str) -> dict[str, tuple[int, ...]]:
        return {"_of_".join([name, *map(str, index)]): index for index in np.ndindex(self._stack)}


def _at(values: Mapping[str, Any], index: tuple[int, ...]) -> dict[str, Any]:
    return {name: value[index] for name, value in values.items()}
