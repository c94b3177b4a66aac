"""The M-step for parameters that have no closed form: L-BFGS, in coordinates scaled by the objective's curvature."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..data.batch import Size
from .coordinates import Declared, at_position, position_of
from .parameters import Params

_MOST_STEPS = 30
_ENOUGH = 1e-3  # stop at a step that gains this share of what the climb has gained
_FIRST_SCALE = 0.03
_NUDGE = 0.1  # of a standard deviation, for finite differences
_N_PROBES = 4
_MOST_ROUNDS = 6

Loss = Callable[[Array], Array]


def ascend(
    model: Declared, params: Params, names: Collection[str], size: Size, log_density: Callable[[Params], Array]
) -> Params:
    """The parameters with `names` moved up `log_density` plus the log prior. Their sum never falls."""
    held = {name: value for name, value in params.items() if name not in names}

    def placed(position: Array) -> Params:
        found = at_position(model, position, size, held)
        return params | {name: found[name].astype(params[name].dtype) for name in names}

    @jax.jit
    def loss(position: Array) -> Array:
        moved = placed(position)
        return -log_density(moved) - model.log_prior(moved, size)

    centre = jnp.asarray(position_of(model, params, size, held))
    value, slope = jax.value_and_grad(loss)(centre)
    scale = _equilibrated(loss, centre, slope)
    step = _descended(lambda white: loss(centre + scale * white), value, scale * slope)
    return placed(centre + scale * step)


def _equilibrated(loss: Loss, centre: Array, slope: Array) -> Array:
    """Scales at which each row of the Hessian has length about one, from its products with random signs.

    The data may be in any units, and a state may have few samples or many, so curvatures differ by many orders.
    """
    probes = np.random.default_rng(0).choice([-_NUDGE, _NUDGE], (_N_PROBES, len(centre))).astype(centre.dtype)

    def refine(carry: tuple) -> tuple:
        scale, _, count = carry
        products = jax.lax.map(lambda probe: jax.grad(loss)(centre + scale * probe) - slope, probes) * scale / _NUDGE
        lengths = jnp.sqrt(jnp.mean(products**2, axis=0))
        change = jnp.where(jnp.isfinite(lengths), jnp.clip(jax.lax.rsqrt(lengths), 1e-3, 30), 1e-2)
        return scale * change, jnp.abs(jnp.log10(change)).max() > 1, count + 1

    first = jnp.full_like(centre, _FIRST_SCALE), jnp.array(True), 0
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_ROUNDS), refine, first)[0]


def _descended(loss: Loss, opening: Array, slope: Array) -> Array:
    """A point with a loss no higher than `opening`, which is that at zero."""
    import optax

    optimiser = optax.lbfgs()
    round_off = 100 * jnp.finfo(opening.dtype).eps * jnp.abs(opening)

    def advance(carry: tuple) -> tuple:
        white, value, slope, state, _, count = carry
        change, state = optimiser.update(slope, state, white, value=value, grad=slope, value_fn=loss)
        reached, slope = (optax.tree_utils.tree_get(state, name) for name in ("value", "grad"))
        better = (reached < value) & jnp.isfinite(reached)
        promising = better & (value - reached > _ENOUGH * (opening - reached) + round_off)
        return jnp.where(better, white + change, white), reached, slope, state, promising, count + 1

    zero = jnp.zeros_like(slope)
    first: Any = zero, opening, slope, optimiser.init(zero), slope @ slope > round_off, 0
    return jax.lax.while_loop(lambda carry: carry[4] & (carry[5] < _MOST_STEPS), advance, first)[0]
