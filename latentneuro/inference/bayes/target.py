"""A model's NumPyro program as a density over one unconstrained vector, which is what SVI and NUTS explore."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.infer.util import log_density

from ..._support.compiling import outermost_jit
from ...data.batch import Batch, Size
from ...kernels.definite import whitener
from ...models.base import Model
from ...models.coordinates import Position, Reader, at_position, position_of
from ...models.parameters import Params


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
        reader, params = Reader.of(position), {}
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


potential_and_gradient: Callable[[Target, Position], tuple[Array, Position]] = outermost_jit(
    jax.value_and_grad(Target.potential_energy, argnums=1)
)
constrain: Callable[[Model, Position, Size], Params] = outermost_jit(at_position, static_argnames="size")
unconstrain: Callable[[Model, Any, Size], Position] = outermost_jit(position_of, static_argnames="size")
