"""A model's NumPyro program as a density over one unconstrained vector, which is what SVI and NUTS explore."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density

from ..._support.compiling import outermost_jit
from ...data.batch import Batch, Size
from ...kernels.definite import whitener
from ...models.base import Model
from ...models.parameters import Params

Position = Float[Array | np.ndarray, " coordinate"]


class Anchor(NamedTuple):
    """Holds loadings near one of their equivalent rotations, so that no time is spent going round the others.

    It weights the density by a function of Q, the orthonormalised rows of `directions @ loadings`. Rotating the
    loadings by R turns Q into Q R, so the weight has the same average over every set of equivalent loadings. The
    posterior of whatever does not depend on the rotation is therefore exactly what it was.
    """

    directions: Float[Array, "*stack factor-1 channel"]
    rotation: Float[Array, "*stack factor factor"]
    stiffness: Float[Array, "*stack factor-1"]

    def energy(self, loadings: Array) -> Array:
        rows = self.directions @ loadings @ self.rotation
        white = whitener(rows @ rows.mT + 1e-14 * jnp.eye(rows.shape[-2]))[0]
        return 0.5 * (self.stiffness[..., None] * jnp.triu(white @ rows, 1) ** 2).sum()


class Target(NamedTuple):
    """The posterior. Compiled programs take it as an argument, so other data or priors compile nothing."""

    model: Model
    batch: Batch
    anchors: dict[str, Anchor]

    def potential_energy(self, position: Position) -> Array:
        """Minus the log of the joint density of the position and the standardised data."""
        reader, params = _Reader(position), {}
        program = handlers.substitute(lambda: params.update(self.model.program(self.batch)), substitute_fn=reader)
        log_joint = log_density(program, (), {}, {})[0]
        held = sum(anchor.energy(params[name]) for name, anchor in self.anchors.items())
        return held - log_joint - reader.log_jacobian


class Preconditioner(NamedTuple):
    """Coordinates in which the posterior is roughly standard normal."""

    centre: Position
    root: Float[Array, "coordinate coordinate"] | Position  # of the covariance; a vector if it is diagonal
    log_volume: Float[Array, ""]  # its log determinant

    def place(self, white: Position) -> Position:
        return self.centre + (self.root @ white if self.root.ndim == 2 else self.root * white)


class _Reader:
    """Gives each sample site its value from the next coordinates of a position."""

    def __init__(self, position: Position) -> None:
        self.rest = position
        self.log_jacobian: Any = 0.0

    def __call__(self, site: dict[str, Any]) -> Array | None:
        if not _is_latent(site):
            return None
        transform = biject_to(site["fn"].support)
        shape = transform.inverse_shape(site["fn"].shape())
        free, self.rest = self.rest[: math.prod(shape)].reshape(shape), self.rest[math.prod(shape) :]
        value = transform(free)
        self.log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free, value))
        return value


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


potential_and_gradient: Callable[[Target, Position], tuple[Array, Position]] = outermost_jit(
    jax.value_and_grad(Target.potential_energy, argnums=1)
)


@partial(outermost_jit, static_argnames="size")
def constrain(model: Model, position: Position, size: Size) -> Params:
    """The parameters at a position."""
    return handlers.substitute(model.draw_parameters, substitute_fn=_Reader(position))(size)


@partial(outermost_jit, static_argnames="size")
def unconstrain(model: Model, params: Params, size: Size) -> Position:
    """The position of some parameters."""
    free = model.free_parameters(size).items()
    values = {site: value for name, kind in free for site, value in kind.sites(name, params[name]).items()}
    trace = handlers.trace(handlers.substitute(model.draw_parameters, values)).get_trace(size)
    parts = [biject_to(site["fn"].support).inv(site["value"]).ravel() for site in trace.values() if _is_latent(site)]
    return jnp.concatenate([jnp.zeros(0), *parts])
