"""An autoregression with its missing values summed out, in the present and in the lags alike.

Each state has one Kalman filter over the missing values, run as if that state had always held. That is exact for one
state. With several it errs only where the state changes while a gap is among the lags, and is still a density.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...data.batch import Batch
from ...kernels.blocks import scan_blocks
from ...kernels.filter import forward_filter
from ...kernels.gaps import GapBelief, Lags
from . import full
from .autoregressive import Autoregressive, Cache, Sums, earlier
from .base import Rows, Weights
from .residuals import LOG_TWO_PI, gap_channels

# A sample with no channel needs a slot for each, and the work grows with the cube of all the slots.
WIDEST_BRIDGE = 64

Parts = tuple[Array, Array, Array]  # as from `Elliptical.mahalanobis`


class Steps(NamedTuple):
    """What the filter needs of each sample."""

    design: Float[Array, "time lanes column"]  # zero where a value is missing
    slots: Int[Array, "time lanes slot"]  # the columns of the missing values, newest first; past the last if unused
    regressed: Bool[Array, "time lanes"]
    presample: Bool[Array, "time lanes"]  # a sample that is neither is passed over
    n_seen: Int[Array, "time lanes"]


def bridges_blanks(n_channels: int, n_lags: int) -> bool:
    """Whether a sample in which no channel is seen is summed out. If not, the samples after it are presamples."""
    return n_channels * (n_lags + 1) <= WIDEST_BRIDGE


def steps_of(batch: Batch, n_lags: int, presample: int) -> Steps:
    """From a prepared batch with gaps."""
    assert batch.seen is not None
    design, n_channels = batch.derived.design, batch.x.shape[-1]
    bridging = batch.blanks and bridges_blanks(n_channels, n_lags)
    counted, has_past = batch.valid if bridging else batch.observed, batch.position >= presample
    has_past &= jnp.stack(earlier(counted, n_lags)).all(0)
    most = n_channels if bridging else max(batch.most_missing, 1)
    own = (gap_channels(batch.seen | ~counted[..., None], most) + 1) % (n_channels + 1)
    offsets = [n_lags * n_channels + 1, *range(0, n_lags * n_channels, n_channels)]
    slots = [
        jnp.where(each > 0, offset + each - 1, design.shape[-1])
        for offset, each in zip(offsets, [own, *earlier(own, n_lags)], strict=True)
    ]
    marks = counted & has_past, counted & ~has_past
    return Steps(design, jnp.concatenate(slots, -1), *marks, batch.seen.sum(-1))


@dataclass(frozen=True)
class Bridged(Autoregressive):
    """Its `rows` are a whole batch, with `Steps` as what is derived. Results have a row for each time and lane."""

    def log_density(self, cache: Cache, rows: Rows) -> Weights:
        return gaussian_log_density(*self.mahalanobis(cache, rows))

    def mahalanobis(self, cache: Cache, rows: Rows) -> Parts:
        return self._parts(cache, rows.derived, *self._filtered(_tables(cache), rows.derived))

    def newest(self, cache: Cache, steps: Steps, lags: Lags | None) -> tuple[Lags, Parts]:
        """`mahalanobis` of the last sample alone, given the belief that the sample before it left."""
        steps = jax.tree.map(lambda leaf: leaf[-1:], steps)
        lags, found = self._advance(_tables(cache), steps, lags)
        return lags, self._parts(cache, steps, *found)

    def statistics(self, cache: Cache, rows: Rows, weights: Weights, trusted: Weights | None = None) -> Sums:
        """By Fisher's identity, the expected products are the gradient of the squared distance by its matrix."""
        steps: Steps = rows.derived
        trusted = weights if trusted is None else trusted
        shape = *steps.regressed.shape, self.n_states
        pullback = jax.vjp(lambda tables: self._filtered(tables, steps), _tables(cache))[1]
        (products,) = pullback((trusted.reshape(shape), weights.reshape(shape)))
        products, n_channels = (products + products.mT) / 2, rows.x.shape[-1]
        opening = products[-1:, -n_channels - 1 :, -n_channels - 1 :]
        count = (steps.presample.ravel() @ weights).sum(keepdims=True)
        presample = full.Sums(count, opening[:, 0, 0], opening[:, 0, 1:], opening[:, 1:, 1:])
        return Sums(products[:-1], presample, steps.regressed.ravel() @ weights)

    def _parts(self, cache: Cache, steps: Steps, distance: Array, widening: Array) -> Parts:
        whole = jnp.where(steps.regressed[..., None], cache.dense.log_determinant, cache.presample[1].log_determinant)
        seen = steps.n_seen[..., None]
        parts = jnp.where(seen > 0, jnp.maximum(distance, 0), 0), jnp.where(seen > 0, whole + widening, 0), seen
        return jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]), parts)

    def _filtered(self, tables: Array, steps: Steps) -> tuple[Array, Array]:
        """The distance and the widening of every sample in every state. A stretch without gaps needs no filter."""
        opening = jax.eval_shape(lambda: _forms(tables, jax.tree.map(lambda leaf: leaf[0], steps), self.n_lags))
        start = self._belief(steps).start(jnp.zeros(opening.shape, opening.dtype))

        def without_gaps(block: Steps, lags: Lags) -> tuple[Lags, tuple[Array, Array]]:
            distance = (_pulls(tables, block) * block.design[..., None, :]).sum(-1)
            return start, (distance, jnp.zeros_like(distance))

        def advance(lags: Lags, block: Steps) -> tuple[Lags, tuple[Array, Array]]:
            whole = (block.slots == tables.shape[-1]).all()
            return jax.lax.cond(whole, without_gaps, lambda *now: self._advance(tables, *now), block, lags)

        return scan_blocks(advance, start, steps)

    def _advance(self, tables: Array, steps: Steps, lags: Lags | None) -> tuple[Lags, tuple[Array, Array]]:
        belief, forms = self._belief(steps), _forms(tables, steps, self.n_lags)
        # No reset is needed where a trial begins: its presamples ignore the slots of their lags.
        never = jnp.zeros(len(forms), bool)
        return forward_filter(belief, forms, never, state=lags, keep=lambda step: step.filtered[2:])

    def _belief(self, steps: Steps) -> GapBelief:
        return GapBelief(steps.slots.shape[-1] // (self.n_lags + 1))


def gaussian_log_density(distance: Array, log_determinant: Array, count: Array) -> Array:
    return -0.5 * (distance + log_determinant + count * LOG_TWO_PI)


def _tables(cache: Cache) -> Float[Array, "state+1 column column"]:
    """The matrix of the squared distance, over the columns of the design, in each state and then for a presample."""
    mean, opening = cache.presample
    centring = jnp.hstack([-mean.T, jnp.eye(mean.shape[1], dtype=mean.dtype)])
    to_residual = jnp.zeros_like(cache.to_residual[:1]).at[..., -centring.shape[1] :].set(centring)
    white = jnp.concatenate([cache.dense.white @ cache.to_residual, opening.white @ to_residual])
    return white.mT @ white


def _chosen(values: Array, steps: Steps) -> Array:
    """From values for each of the tables, on the axis after the lanes, those of each state."""
    axis = steps.regressed.ndim
    own, opening = jnp.split(values, [values.shape[axis] - 1], axis)
    regressed, presample = (jnp.expand_dims(mark, range(axis, values.ndim)) for mark in steps[2:4])
    return jnp.where(regressed, own, jnp.where(presample, opening, 0))


def _pulls(tables: Array, steps: Steps) -> Float[Array, "*lead state column"]:
    return _chosen(jnp.einsum("...i,kij->...kj", steps.design, tables), steps)


def _forms(tables: Array, steps: Steps, n_lags: int) -> Float[Array, "*lead state slot slot"]:
    slots, pulls = steps.slots, _pulls(tables, steps)
    square = jnp.pad(tables, ((0, 0), (0, 1), (0, 1)))[:, slots[..., None], slots[..., None, :]]
    count = slots.shape[-1]
    spare = (slots == tables.shape[-1]) & (jnp.arange(count) < count // (n_lags + 1))
    square = _chosen(jnp.moveaxis(square, 0, -3), steps) + spare[..., None, None, :] * jnp.eye(count, dtype=pulls.dtype)
    edge = jnp.take_along_axis(pulls, slots[..., None, :], -1, mode="fill", fill_value=0)
    corner = (pulls * steps.design[..., None, :]).sum(-1)
    return jnp.block([[square, edge[..., None]], [edge[..., None, :], corner[..., None, None]]])
