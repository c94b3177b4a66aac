"""Work on every draw of a posterior, many in each compiled call."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._support.compiling import outermost_jit
from ...data.batch import Batch
from ...models.base import Model, Values
from ...models.parameters import Params

_MOST_DRAWS = 64  # in one call
_MOST_VALUES = 2**20  # of the draws in one call
_MOST_WORK = 2**24  # draws times the data's values, so that the host can show progress and take an interrupt


def in_blocks(
    function: Callable[..., PyTree], model: Model, draws: PyTree, batch: Batch, *more: Any
) -> Iterator[PyTree]:
    """`function(model, draw, batch, *more)` along the draws' leading axis, in blocks. One program serves any count."""
    leaves = jax.tree.leaves(draws)
    total, width = len(leaves[0]), sum(leaf[0].size for leaf in leaves)
    length = max(min(_MOST_DRAWS, _MOST_VALUES // width, _MOST_WORK // batch.x.size), 1)
    for first in range(0, total, length):
        rows, count = np.minimum(first + np.arange(length), total - 1), min(length, total - first)
        block = jax.tree.map(lambda leaf, rows=rows: leaf[rows], draws)
        found = _each(model, block, (batch, *more), count, function=function)
        yield jax.tree.map(lambda leaf, count=count: np.asarray(leaf)[:count], found)


def joined(parts: list[Values], axis: int = 0) -> Values:
    """Named arrays, each concatenated over the parts."""
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}


def log_likelihood(model: Model, params: Params, batch: Batch) -> Array:
    return model.log_likelihood(params, batch)


@partial(outermost_jit, static_argnames="function")
def _each(model: Model, block: PyTree, shared: tuple, count: int, function: Callable[..., PyTree]) -> PyTree:
    """The draws go in turn, so that the memory needed is that of one."""

    @jax.jit
    def one(index: Any) -> PyTree:
        return function(model, jax.tree.map(lambda leaf: leaf[index], block), *shared)

    def fill(index: Array, found: PyTree) -> PyTree:
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), found, one(index))

    length, zero = len(jax.tree.leaves(block)[0]), jnp.zeros_like(count)
    empty = jax.tree.map(lambda row: jnp.zeros((length, *row.shape), row.dtype), one.eval_shape(zero))
    return jax.lax.fori_loop(zero, count, fill, empty)
