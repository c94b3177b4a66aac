"""Channels projected once to the size of the latent state, so that no step of the filter sees the channel count."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support.device import device
from .blocks import map_blocks
from .gaussian import Observation
from .gaussian_algebra import Matrix, Vector, apply, cholesky_and_inverse, transpose


def from_information(precision: Matrix, shift: Vector) -> Observation:
    """One step's potential exp(shift' z - z' precision z / 2). `precision` may be singular."""
    lower, inverse = cholesky_and_inverse(precision)
    value = apply(inverse, shift)
    return Observation(transpose(lower), value, jnp.square(value).sum(0) / 2)


def channel_precision(
    loadings: Float[Array, "channels latents"],
    noise: Float[Array, " channels"],
    seen: Bool[Array, "time lanes channels"] | None = None,
) -> Float[Array, "#time latents latents #lanes"]:
    """The precision that the seen channels give the latents."""
    if seen is None:
        return (loadings.T @ (loadings / noise[:, None]))[None, ..., None]
    each = loadings[:, :, None] * loadings[:, None] / noise[:, None, None]
    return jnp.einsum("tlc,cij->tijl", seen.astype(each.dtype), each)


def project(
    x: Float[Array, "time lanes channels"],
    loadings: Float[Array, "channels latents"],
    noise: Float[Array, " channels"],
    seen: Bool[Array, "time lanes channels"] | None = None,
    factors: tuple[Array, Array] | None = None,
    *,
    offset: Array | float = 0.0,
) -> Observation:
    """The evidence of `x ~ N(offset + loadings z, diag(noise))` from the seen channels, with time as the first axis.

    Whiten the data and the loadings first if the noise is correlated. With nothing missing, the readout has one step
    and one lane.

    Args:
        factors: The `cholesky_and_inverse` of each step's `channel_precision`, where the caller has it.
        offset: One value for each channel, or an array like `x`.
    """
    lower, inverse = (
        jax.vmap(cholesky_and_inverse)(channel_precision(loadings, noise, seen)) if factors is None else factors
    )
    fixed, varying = eqx.partition((x, offset, seen, inverse), lambda leaf: jnp.ndim(leaf) < 3 or len(leaf) < len(x))

    def project_block(block: tuple) -> tuple[Array, Array]:
        x, offset, seen, inverse = eqx.combine(block, fixed)

        def masked(values: Array) -> Array:
            return values if seen is None else jnp.where(seen, values, 0)

        shift = (masked(x - offset) @ (loadings / noise[:, None])).mT
        value = (inverse * shift[:, None]).sum(2)
        # The misfit of the best latents is summed directly. As |x|^2 - |value|^2 it would cancel on clean channels.
        best = (inverse * value[:, :, None]).sum(1)
        misfit = jnp.square(masked(x - offset - best.mT @ loadings.T)) / noise
        return value, -(misfit + masked(jnp.log(2 * jnp.pi * noise))).sum(-1) / 2

    return Observation(jnp.swapaxes(lower, 1, 2), *map_blocks(project_block, varying, steps_in_block(x)))


def steps_in_block(x: Float[Array, "time lanes channels"]) -> int:
    """How many steps of the data to work on at once, so that a CPU keeps the intermediates in its cache."""
    return max(device().block_values // 4 // x[0].size, 1)
