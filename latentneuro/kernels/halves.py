"""Products with triangular and symmetric matrices, in bands that skip most of the half that is zero or repeated."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.device import device

_NARROWEST_BAND = 40  # below which a product loses more speed than it saves work
_MOST_BANDS = 4


def whitened_squares(
    x: Float[Array, "rows channel"], white: Float[Array, "#state channel channel"], means: Float[Array, "state channel"]
) -> Float[Array, "rows state"]:
    """|white (x - means)|^2, for a lower triangular `white`. One product whitens a band for every state."""
    centres = (white * means[:, None]).sum(-1)

    def squares(start: int, stop: int) -> Array:
        # With the rows last, the sum runs across a CPU's vector registers.
        band = (white[:, start:stop, :stop].reshape(-1, stop) @ x[:, :stop].T).reshape(len(white), -1, len(x))
        return ((band - centres[:, start:stop, None]) ** 2).sum(1).T

    return jnp.asarray(sum(squares(*band) for band in _bands(x.shape[1], _MOST_BANDS)))


def weighted_products(
    x: Float[Array, "rows channel"], weights: Float[Array, "rows state"]
) -> Float[Array, "state channel channel"]:
    """The weighted sums of x x'. Only the lower triangle is complete: see `mirrored`."""
    n_channels = x.shape[1]

    def products(start: int, stop: int) -> Array:
        weighted = (weights.T[:, None] * x.T[start:stop]).reshape(-1, len(x))
        band = (weighted @ x[:, :stop]).reshape(weights.shape[1], -1, stop)
        return jnp.pad(band, ((0, 0), (0, 0), (0, n_channels - stop)))

    return jnp.concatenate([products(*band) for band in _bands(n_channels, 2)], axis=1)


def mirrored(lower: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The symmetric matrices that have these lower triangles."""
    return jnp.where(jnp.tri(lower.shape[-1], dtype=bool), lower, lower.mT)


def _bands(size: int, most: int) -> list[tuple[int, int]]:
    count = 1 if device().wide else int(np.clip(size // _NARROWEST_BAND, 1, most))
    return list(pairwise(np.linspace(0, size, count + 1).astype(int).tolist()))
