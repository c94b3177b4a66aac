"""Applying an emission to a batch, a block of rows at a time, in the order that makes missing values cheapest."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._support.device import device
from ...data.batch import Batch
from ...kernels.blocks import map_blocks, sum_blocks
from .base import Emission, Rows

_FEWEST_ROWS = 2048  # matrix products lose their speed on fewer, which outweighs staying in cache, up to a point
_LONGEST_RUN = 512
_WORTH_ORDERING = 2**24  # samples times channels squared; on less, the further code takes longer to compile than to run
_FEW_GAPS = 0, 3, 6


def map_rows(function: Callable[[Rows], PyTree], emission: Emission, batch: Batch, width: int = 0) -> Any:
    """Apply a function that treats each row alone. Results have leading axes `(time, lanes)`.

    Args:
        width: What the function holds for each row, beside the emission's own work.
    """
    order = _order(emission, batch)

    def apply(block: Rows) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, order.run, *leaf.shape[1:]), order.call(function, block))

    found = map_blocks(apply, order.rows(batch), _runs_in_a_block(emission, batch, width, order.run))
    return jax.tree.map(order.restore, found)


def sum_rows(
    function: Callable[[Rows, Array], PyTree],
    emission: Emission,
    batch: Batch,
    weights: Float[Array, "time lanes state"],
) -> PyTree:
    """Apply a function that is a weighted sum over rows."""
    order = _order(emission, batch)

    def term(block: Rows, weights: Array) -> PyTree:
        return order.call(lambda rows: function(rows, _flat(weights)), block)

    return sum_blocks(term, order.rows(batch), order.arrange(weights), _runs_in_a_block(emission, batch, 0, order.run))


class _Order(NamedTuple):
    """The way from `(time, lanes, ...)` to `(runs, run, ...)`, and back."""

    arrange: Callable[[Array], Array]
    restore: Callable[[Array], Array]
    run: int = 1  # consecutive rows that lack the same channels
    by_count: bool = False  # whether rows are sorted by how many channels they lack

    def rows(self, batch: Batch) -> Rows:
        rows = Rows(batch.x, batch.seen, batch.derived, batch.most_missing, batch.inputs, self.run)
        return jax.tree.map(self.arrange, rows)

    def call(self, function: Callable[[Rows], PyTree], block: Rows) -> PyTree:
        """A block with few gaps gets a program for few."""
        rows = jax.tree.map(_flat, block)
        if not self.by_count:
            return function(rows)
        bounds = [bound for bound in _FEW_GAPS if bound < max(rows.most_missing, 1)]
        variants = [dataclasses.replace(rows, most_missing=most, seen=rows.seen if most else None) for most in bounds]
        chosen = (_n_gaps(rows.seen).max() > jnp.array(bounds)).sum()
        return jax.lax.switch(chosen, [lambda own=own: function(own) for own in (*variants, rows)])


def _order(emission: Emission, batch: Batch) -> _Order:
    n_times, n_lanes, n_channels = batch.x.shape

    def as_lanes(leaf: Array) -> Array:
        return leaf.reshape(n_times, n_lanes, *leaf.shape[2:])

    def as_rows(leaf: Array) -> Array:
        return leaf.reshape(n_times * n_lanes, 1, *leaf.shape[2:])

    worthwhile = emission.factorises_gaps and batch.x.size * n_channels >= _WORTH_ORDERING
    if batch.seen is None or not worthwhile:
        return _Order(as_rows, as_lanes)
    # The shared factorisation takes the gaps' part away from a distance, for which float32 has too few digits.
    if not batch.scattered and batch.x.dtype == jnp.float64 and n_times > 1:
        return _by_lane(n_times, n_lanes)
    if device().wide:
        return _Order(as_rows, as_lanes)
    places = jnp.argsort(_n_gaps(batch.seen).ravel())
    back = jnp.zeros_like(places).at[places].set(jnp.arange(len(places)), unique_indices=True)
    return _Order(lambda leaf: as_rows(leaf)[places], lambda leaf: as_lanes(leaf[back]), by_count=True)


def _by_lane(n_times: int, n_lanes: int) -> _Order:
    count = -(-n_times // _LONGEST_RUN)
    run = -(-n_times // count)

    def arrange(leaf: Array) -> Array:
        padded = jnp.pad(leaf, [(0, count * run - n_times)] + [(0, 0)] * (leaf.ndim - 1))
        return padded.swapaxes(0, 1).reshape(-1, run, *leaf.shape[2:])

    return _Order(arrange, lambda leaf: leaf.reshape(n_lanes, -1, *leaf.shape[2:]).swapaxes(0, 1)[:n_times], run)


def _n_gaps(seen: Any) -> Array:
    """A row with nothing seen needs no factorisation, but must not pass for complete. It counts as having one."""
    count = (~seen).sum(-1, dtype=jnp.int32)
    return jnp.where(count == seen.shape[-1], 1, count)


def _flat(leaf: Array) -> Array:
    return leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])


def _runs_in_a_block(emission: Emission, batch: Batch, width: int, run: int) -> int:
    width += emission.width(batch.size, None if batch.seen is None else batch.most_missing)
    budget = device().block_values
    # A block of scattered gaps pays for its worst row, so smaller ones are better.
    fewest = _FEWEST_ROWS // 2 if batch.seen is not None and run == 1 else _FEWEST_ROWS
    most = budget if device().wide else 32 * budget
    return max(max(budget // width, min(fewest, most // width)) // run, 1)
