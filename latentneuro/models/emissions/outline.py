"""What a user's emission function is like, found by calling it: its parameters, their axes and its symmetries.

Nothing is taken from the names of plates that can be tested instead. An axis runs over the states if it grows with
their number, and states may be renumbered only if doing so leaves the prior and the densities as they were.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from ..._support.compiling import outermost_jit
from ...errors import InputError
from ...precision import computing_in
from ..base import Values
from ..coordinates import Reader, is_latent, onto
from ..parameters import Parameter
from ..settings import function_name
from ..symmetry import reorder_states
from . import distributions
from .statements import Context, Site, Statements, asked_for

# The axis that each size gives, and a second one of that size. The names mean what they do in any model.
_AXES = {
    "n_states": ("state", "next_state"),
    "n_channels": ("channel", "other_channel"),
    "n_inputs": ("input",),
    "n_lags": ("lag",),
}
_MEANINGFUL = {"cluster", "mixture", "factor", "latent", "other_latent", "chain", "draw", "trial"}
_TAKEN = ("data", "trial", "size", "batch", "self", "cluster_weights")


class Outline(NamedTuple):
    sites: dict[str, Parameter]
    support: Any  # of one channel, or of a sample if the channels are joint
    fixed_support: bool  # whatever the parameters and the context
    has_marginals: bool
    has_conditionals: bool
    family: str
    fingerprint: dict[str, list[float]]


class _Probe(NamedTuple):
    """One call of the function."""

    values: Values
    priors: dict[str, dist.Distribution]
    plates: dict[str, dict[int, str]]  # the name of each axis of a site that a plate made
    returned: Any


@cache
def outline(statements: Statements) -> Outline:
    """Or an `InputError` that says why the function cannot serve."""
    name = function_name(statements.function)
    if "inputs" in asked_for(statements.function) and not statements.n_inputs:
        raise InputError(f"The emission {name} takes inputs, but the data have none. Give ln.Trials(data, inputs=...).")
    try:
        with computing_in(), jax.core.eval_context():
            return _outline(statements)
    except InputError as error:
        raise InputError(f"The emission {name} {error}") from None
    except Exception as error:
        raise InputError(
            f"The emission {name} fails for {statements.n_states} states and {statements.n_channels} channels. "
            f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error).strip() else ''}"
        ) from error


def _outline(statements: Statements) -> Outline:
    opening = statements.context()
    first, second = _probe(statements, opening, 0), _probe(statements, opening, 1)
    _check_returned(first.returned, statements)
    _shapes(statements)  # fails here, with JAX's reason, if the function cannot be compiled
    distribution = distributions.unwrapped(first.returned)
    samples = _samples(distribution, statements)
    past = samples[np.arange(statements.n_lags) % len(samples)]
    later = statements.context(1 / np.arange(2.0, statements.n_inputs + 2), past, np.ones(past.shape, bool))
    third = _probe(statements, later, 0)
    if varying := [name for name in first.priors if not _same(first.priors[name], third.priors[name])]:
        raise InputError(
            f"has a prior on {varying[0]!r} that depends on the sample's inputs or past. Only its result may."
        )

    @outermost_jit
    def answers(values: Values) -> tuple[Array, Array]:
        """The log prior of each statement, and the log density of each sample in each state."""
        priors = [statements.prior(name, values).log_prob(value).sum() for name, value in values.items()]
        each = statements.distribution(values, later)
        densities = jax.vmap(lambda x: distributions.log_density(each, x, jnp.ones(len(x), bool), None))(samples)
        return jnp.array(priors), densities.reshape(len(samples), -1) + jnp.zeros(statements.n_states)

    log_priors, log_densities = jax.device_get(answers(first.values))

    def leaves_unchanged(values: Values, order: Any = slice(None)) -> bool:
        priors, densities = jax.device_get(answers(values))
        return np.allclose(priors.sum(), log_priors.sum()) and np.allclose(densities, log_densities[:, order])

    supports = [distributions.support_of(distributions.unwrapped(probe.returned)) for probe in (first, second, third)]
    return Outline(
        sites=_with_symmetries(_sites(statements, first, second), first.values, statements.n_states, leaves_unchanged),
        support=jax.device_get(supports[0]),
        fixed_support=_same(*supports[:2]) and _same(*supports[::2]),
        has_marginals=distributions.has_marginals(distribution),
        has_conditionals=distributions.has_conditionals(distribution),
        family=type(distribution).__name__,
        fingerprint={"prior": _plain(log_priors), "density": _plain(log_densities)},
    )


def _probe(statements: Statements, context: Context, number: int) -> _Probe:
    """A call at unremarkable values, the same on every machine."""

    def value_of(site: dict[str, Any]) -> Any:
        _check_statement(site)
        phase = number + sum(site.get("name", "").encode())
        return Reader(lambda count: 0.3 * jnp.sin(phase + jnp.arange(count) ** 1.5))(site)

    returned, trace = statements.run(value_of, context)
    sites = {name: site for name, site in trace.items() if is_latent(site)}
    plates = {
        name: {frame.dim - site["fn"].event_dim: frame.name for frame in site["cond_indep_stack"]}
        for name, site in sites.items()
    }
    values = {name: np.asarray(site["value"]) for name, site in sites.items()}
    return _Probe(values, {name: site["fn"] for name, site in sites.items()}, plates, returned)


def _check_statement(site: dict[str, Any]) -> None:
    name = site.get("name")
    if site["type"] == "param":
        raise InputError(f"makes {name!r} with numpyro.param. Give it a prior with numpyro.sample instead.")
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise InputError(f"subsamples its plate {name!r}. To subsample trials, use ln.SVI(batch_size=...).")
    if site["type"] != "sample":
        return
    if site["is_observed"]:
        raise InputError(f"observes {name!r}, or adds it as a factor. Return the data's distribution instead.")
    if site["fn"].support.is_discrete:
        raise InputError(f"samples the discrete {name!r}. Sum it out, as dist.MixtureSameFamily does.")
    if name in _TAKEN:
        raise InputError(f"calls a parameter {name!r}, which the toolkit needs for something else. Rename it.")


def _check_returned(returned: Any, statements: Statements) -> None:
    if not isinstance(returned, dist.Distribution):
        raise InputError(
            f"returns a {type(returned).__name__}. Return the distribution itself, as in dist.Normal(...)."
        )
    shape = returned.shape()
    wanted = statements.n_states, statements.n_channels
    joint = distributions.unwrapped(returned).event_shape
    fits = len(shape) == 2 and all(length in (1, needed) for length, needed in zip(shape, wanted, strict=True))
    if not fits or joint not in ((), wanted[1:]):
        raise InputError(
            f"returns batch shape {returned.batch_shape} and event shape {returned.event_shape}. It needs batch "
            f"(state, channel) = {wanted}, or batch (state,) with event (channel,). A value for each state alone is "
            "value[:, None]."
        )


def _shapes(statements: Statements) -> dict[str, tuple[int, ...]]:
    """Of each statement's value, found as in a compiled program."""

    def values(context: Context, zero: Any) -> dict[str, Any]:
        trace = statements.run(Reader(lambda count: zero + jnp.zeros(count)), context)[1]
        return {name: site["value"] for name, site in trace.items() if is_latent(site)}

    return {name: value.shape for name, value in jax.eval_shape(values, statements.context(), 0.0).items()}


def _samples(distribution: dist.Distribution, statements: Statements) -> np.ndarray:
    """A few samples that the first state allows, without random numbers, which differ between versions of JAX."""
    support, shape = distributions.support_of(distribution), (statements.n_states, statements.n_channels)
    feasible = jnp.asarray(support.feasible_like(jnp.zeros(shape)), float)
    found = []
    for step in range(3):
        if support.is_discrete:
            inside = support(feasible + step)
            found.append(jnp.where(inside.reshape(len(inside), -1), feasible + step, feasible))
        else:
            transform = onto(support)
            free = transform.inv(feasible)
            found.append(transform(free + jnp.cos(2 * step + jnp.arange(free.shape[-1]))))
    return np.array(found)[:, 0]


def _sites(statements: Statements, first: _Probe, second: _Probe) -> dict[str, Site]:
    axes = _axes(statements, first)
    sites: dict[str, Site] = {}
    for name, value in first.values.items():
        support = first.priors[name].support
        sites[name] = Site(
            axes[name],
            statements=statements,
            name=name,
            n_axes=value.ndim,
            n_coordinates=int(np.prod(onto(support).inverse_shape(value.shape))),
            earlier={other: first.values[other] for other in sites},
            dependent=not _same(first.priors[name], second.priors[name]),
            support=jax.device_get(support) if _same(support, second.priors[name].support) else None,
        )
    return sites


def _axes(statements: Statements, probe: _Probe) -> dict[str, dict[str, int]]:
    """Each axis is named for the size that it follows; failing that for its plate, or for its place."""
    found: dict[str, dict[int, str]] = {name: {} for name in probe.values}
    for size, labels in _AXES.items():
        count = getattr(statements, size)
        try:
            grown = _shapes(replace(statements, **{size: count + 1})) if count else {}
        except Exception:
            # The function holds this size fixed, as it does if it keeps a constant for each channel.
            grown = {}
        for name, value in probe.values.items():
            other = grown.get(name, ())
            following = [
                index
                for index, length in enumerate(value.shape)
                if length == count and index not in found[name]
                if (len(other) == value.ndim and other[index] == count + 1)
                or probe.plates[name].get(index - value.ndim) == labels[0]
            ]
            found[name] |= dict(zip(following, labels, strict=False))
    reserved = _MEANINGFUL.union(*_AXES.values())

    def label(name: str, index: int) -> str:
        plate = probe.plates[name].get(index - probe.values[name].ndim)
        return found[name].get(index) or (f"{name}_axis{index}" if plate is None or plate in reserved else plate)

    return {
        name: {label(name, index): length for index, length in enumerate(value.shape)}
        for name, value in probe.values.items()
    }


def _with_symmetries(
    sites: dict[str, Site], values: Values, n_states: int, leaves_unchanged: Callable[..., bool]
) -> dict[str, Parameter]:
    """Mark whether states may be renumbered, and call an axis "factor" if loadings may be rotated along it."""
    # A shift and a swap make every other order between them.
    orders = np.roll(np.arange(n_states), 1), np.array([*range(n_states)[1::-1], *range(2, n_states)])
    exchangeable = all(leaves_unchanged(reorder_states(values, sites, order), order) for order in orders)
    marked: dict[str, Parameter] = {}
    for name, site in sites.items():
        axes = list(site.axes.items())
        if len(axes) > 1 and axes[-2][0] == "channel" and axes[-1][0] not in set().union(*_AXES.values()):
            count = axes[-1][1]
            turn = -np.linalg.qr(np.cos(np.arange(count**2.0).reshape(count, count) ** 2) + np.eye(count))[0]
            turn[:, 0] *= -np.sign(np.linalg.det(turn))
            turned = values[name].copy()
            # Each state's loadings must be free to turn alone.
            turned[(0,) * (turned.ndim - 2)] @= turn
            if leaves_unchanged(values | {name: turned}):
                axes[-1] = "factor", count
        marked[name] = replace(site, axes=dict(axes), exchangeable=exchangeable)
    return marked


def _same(first: Any, second: Any) -> bool:
    """Whether two distributions, or two supports, hold the same numbers."""
    return all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def _plain(values: np.ndarray) -> list[float]:
    return np.nan_to_num(values, posinf=1e30, neginf=-1e30).ravel().tolist()
