"""Groups that a hierarchical fit has not seen: their own parameters adapted to their trials, or integrated out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from .._support.compiling import outermost_jit
from .._support.memory import check_memory
from ..data.batch import Batch, Capacity, group_codes
from ..data.trials import Trials
from ..errors import warn
from ..models.base import Model, Values
from ..models.parameters import Params
from .setup import Setup

White = Float[np.ndarray, "group coordinate"]  # deviations over their spread, whose prior is standard normal

_N_DRAWS = 256
_NUDGE = 1e-5
_WIDEST = 1.5  # of the proposal in any direction, where the prior has 1
_ROUGH = 5.0  # nats
_VALUES_AT_ONCE = 2**22  # of the trials, and of their Hessians


def adapted(setup: Setup, params: Values, trials: Trials) -> tuple[Setup, Values]:
    """The fit for the groups of these trials, each at its most probable deviations from the population."""
    found = _Newcomers.of(setup, params, trials)
    return found.setup, jax.device_get(_placed(setup.standard_model, found.params, found.mode()))


def integrated(setup: Setup, params: Values, trials: Trials) -> np.ndarray:
    """Each trial's standardised log density as the only one of a new group.

    It is importance sampling from the Laplace approximation. The density is unbiased, so its log errs low, and a trial
    gains nothing from having shaped its own proposal.
    """
    count = n_deviations(setup, params)
    most = max(_VALUES_AT_ONCE // max(count**2, int(trials.lengths.max()) * trials.n_channels), 1)
    parts = np.array_split(np.arange(len(trials)), -(-len(trials) // most))
    # Parts of one size share their compiled program.
    filled = [trials[np.resize(part, len(parts[0]))].replace(groups=np.arange(len(parts[0]))) for part in parts]
    capacity = Capacity.of(*filled)
    found = (_Newcomers.of(setup, params, own, capacity).log_weights() for own in filled)
    logs = np.hstack([own[:, : len(part)] for own, part in zip(found, parts, strict=True)])
    scores = scipy.special.logsumexp(logs, axis=0) - math.log(len(logs))
    if (rough := logs.max(0) - np.median(logs, axis=0) > 3 * _ROUGH).any():
        warn(
            f"For {rough.sum()} of {len(trials)} trials of new groups, the integral over their own parameters rests on "
            "one draw, so their scores may be several nats too low. Let fewer parameters vary.",
            "integrated",
        )
    return scores


def plausible(
    setup: Setup, params: Values, trials: Trials, capacity: Capacity, count: int, rng: np.random.Generator
) -> tuple[Model, Batch, Iterator[Params]]:
    """Each trial as the only one of a new group, and `count` draws of its deviations by Laplace's approximation."""
    found = _Newcomers.of(setup, params, trials.replace(groups=np.arange(len(trials))), capacity)
    model, (mode, roots, _) = found.setup.standard_model, found.laplace()
    draws = (mode + (roots @ rng.normal(size=(*mode.shape, 1)))[..., 0] for _ in range(count))
    return model, found.batch, (_placed(model, found.params, white) for white in draws)


def n_deviations(setup: Setup, params: Values) -> int:
    """Of one group. So many that their Hessian would not fit in memory are refused."""
    count = sum(math.prod(params[name].shape[1:]) for name in setup.model.deviations)
    check_memory(f"Integrating out {count:,} deviations of a new group", 40 * count**2, "Let fewer parameters vary")
    return count


@dataclass(frozen=True)
class _Newcomers:
    """Groups side by side. They share nothing that is unknown, so one gradient serves them all."""

    setup: Setup
    params: Values
    batch: Batch

    @classmethod
    def of(cls, setup: Setup, params: Values, trials: Trials, capacity: Capacity | None = None) -> "_Newcomers":
        names, own = group_codes(trials)[0], dict(params)
        for name, spread in setup.model.deviations.items():
            own[name] = np.zeros((len(names), *params[name].shape[1:]))
            # The population is itself known only from the fitted groups.
            own[spread] = params[spread] * math.sqrt(1 + 1 / setup.size.n_groups)
        frozen = tuple(name for name in setup.model.frozen if name not in setup.model.deviations)
        start = {name: value for name, value in setup.model.start.items() if name not in setup.model.deviations}
        size, model = setup.size._replace(n_groups=len(names)), replace(setup.model, start=start, frozen=frozen)
        setup = replace(setup, model=model, size=size, groups=names)
        return cls(setup, own, setup.batch(trials, capacity)[0])

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.setup.size.n_groups, sum(self.params[name][0].size for name in self.setup.model.deviations)

    def log_joint(self, white: White) -> tuple[np.ndarray, White]:
        """Of each group, up to the prior's constant, and its gradient."""
        scores, slopes = jax.device_get(_with_slopes(self.setup.standard_model, self.params, white, self.batch))
        return scores - 0.5 * np.square(white).sum(1), slopes - white

    def mode(self) -> White:
        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            scores, slopes = self.log_joint(flat.reshape(self.shape))
            return -scores.sum(), -slopes.ravel()

        options = {"maxiter": 1000, "ftol": 1e-13, "gtol": 1e-3, "maxcor": 20}
        found = scipy.optimize.minimize(
            loss, np.zeros(self.shape).ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return found.x.reshape(self.shape)

    def laplace(self) -> tuple[White, np.ndarray, np.ndarray]:
        """Each group's mode, a square root of the covariance around it, and that root's log determinant."""
        mode = self.mode()
        slopes = self.log_joint(mode)[1]
        rows = [slopes - self.log_joint(mode + nudge)[1] for nudge in _NUDGE * np.eye(self.shape[1])]
        hessians = np.nan_to_num(np.stack(rows, axis=1)) / _NUDGE
        curvatures, directions = np.linalg.eigh((hessians + hessians.mT) / 2)
        widths = np.maximum(curvatures, _WIDEST**-2) ** -0.5
        return mode, (directions * widths[:, None]) @ directions.mT, np.log(widths).sum(1)

    def log_weights(self) -> Float[np.ndarray, "draw group"]:
        """Every group gets the same standard draws, so that its score does not depend on its company."""
        mode, roots, log_volumes = self.laplace()
        draws = np.random.default_rng(0).normal(size=(_N_DRAWS // 2, self.shape[1]))
        logs = [self.log_joint(mode + roots @ draw)[0] + 0.5 * draw @ draw for draw in (*draws, *-draws)]
        return np.nan_to_num(logs, nan=-np.inf) + log_volumes


def _placed(model: Model, params: Params | Values, white: Array | White) -> Params:
    found = dict(params)
    for name, spread in model.deviations.items():
        count = params[name][0].size
        found[name], white = params[spread] * white[:, :count].reshape(params[name].shape), white[:, count:]
    return found  # type: ignore[return-value]


@outermost_jit
def _with_slopes(model: Model, params: Params, white: Array, batch: Batch) -> tuple[Array, Array]:
    """Each group's log-likelihood, and its gradient."""
    assert batch.group is not None
    owners = jnp.zeros(len(batch.weights), int).at[batch.trial].max(jnp.where(batch.valid, batch.group, 0))

    def total(white: Array) -> tuple[Array, Array]:
        scores = batch.weights * model.log_likelihood(_placed(model, params, white), batch)
        return scores.sum(), jnp.zeros(len(white)).at[owners].add(scores)

    slopes, scores = jax.grad(total, has_aux=True)(white)
    return scores, slopes
