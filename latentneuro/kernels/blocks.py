"""Work on the rows of large arrays in cache-sized blocks, so that intermediates never grow with the data."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

_MOST_STORED = 4  # blocks whose intermediates a gradient keeps; of more, it computes each again


def map_blocks(function: Callable[[PyTree], PyTree], rows: PyTree, most: int) -> PyTree:
    """`function(rows)` for a function that treats each row alone, taking at most `most` rows at a time."""
    total, size, starts = _plan(rows, most)
    if size == total:
        return function(rows)
    if len(starts) > _MOST_STORED:
        function = jax.checkpoint(function, prevent_cse=False)
    if total % size == 0:
        return jax.tree.map(lambda out: out.reshape(total, *out.shape[2:]), jax.lax.map(function, _cut(rows, size)))
    overlap = len(starts) * size - total

    def join(out: Array) -> Array:
        return jnp.concatenate([out[:-1].reshape(-1, *out.shape[2:]), out[-1, overlap:]])

    return jax.tree.map(join, jax.lax.map(lambda start: function(_block(rows, start, size)), starts))


def sum_blocks(function: Callable[[PyTree, Array], PyTree], rows: PyTree, weights: Array, most: int) -> PyTree:
    """`function(rows, weights)` for a function that is a weighted sum over rows."""
    total, size, starts = _plan(rows, most)
    if size == total:
        return function(rows, weights)

    @jax.jit
    def term(start: Array, done: Array) -> PyTree:
        block, weight = _block((rows, weights), start, size)
        # The last block overlaps the one before it.
        fresh = (start + jnp.arange(size) >= done).reshape(-1, *[1] * (weight.ndim - 1))
        return function(block, jnp.where(fresh, weight, 0))

    def add(sums: PyTree, block: tuple[Array, Array]) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, sums, term(*block)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, starts[0], starts[0]))
    return jax.lax.scan(add, zeros, (starts, size * jnp.arange(len(starts))))[0]


def scan_blocks(advance: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], state: PyTree, steps: PyTree) -> PyTree:
    """What `advance(state, steps)` gives for each step, a stretch at a time. A gradient stores one state for each."""
    total = len(jax.tree.leaves(steps)[0])
    size = max(1, round(math.sqrt(total / 8)))

    def padded(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, -total % size)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")

    found = jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), state, _cut(jax.tree.map(padded, steps), size))[1]
    return jax.tree.map(lambda out: out.reshape(-1, *out.shape[2:])[:total], found)


def _plan(rows: PyTree, most: int) -> tuple[int, int, Array]:
    """Blocks of one size, so that one program serves all: the last starts early instead of being short."""
    total = len(jax.tree.leaves(rows)[0])
    count = -(-total // most)
    size = -(-total // count)
    return total, size, jnp.minimum(size * jnp.arange(count), total - size)


def _block(rows: PyTree, start: Array, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, size), rows)


def _cut(rows: PyTree, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), rows)
