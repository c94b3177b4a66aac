"""A recursion over a long recording, cut into chunks that run side by side and are joined exactly.

Each chunk is first reduced to a *stretch*: what it does to whatever state comes before it. An associative scan over the
stretches gives the state at the start of every chunk, and the plain recursion then runs from there. The depth is twice
a chunk's length, plus the logarithm of their number.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def in_chunks(
    empty: PyTree,
    extend: Callable[[PyTree, PyTree], PyTree],
    join: Callable[[PyTree, PyTree], PyTree],
    resume: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    steps: PyTree,
    length: int,
    *,
    reverse: bool = False,
) -> tuple[PyTree, PyTree]:
    """What `resume` gives for each chunk, and what it keeps of each step. The last step is repeated to fill a chunk.

    Args:
        empty: The stretch of no steps.
        extend: A stretch followed by some steps.
        join: A stretch followed by another.
        resume: The recursion over some steps, as `lax.scan` returns it, given the stretch of all that came before.
        reverse: Give the functions the steps from the last to the first.
    """
    total = len(jax.tree.leaves(steps)[0])
    direction = slice(None, None, -1 if reverse else 1)

    def cut(leaf: Array) -> Array:
        padded = jnp.pad(jnp.asarray(leaf)[direction], [(0, -total % length)] + [(0, 0)] * (leaf.ndim - 1), "edge")
        return padded.reshape(-1, length, *leaf.shape[1:])

    chunks = jax.tree.map(cut, steps)
    prefixes = _prefixes(jax.vmap(join), jax.vmap(extend, (None, 0))(empty, chunks))
    before = jax.tree.map(lambda leaf, first: leaf.at[0].set(first), _shifted(prefixes, 1), empty)
    ends, kept = jax.vmap(resume)(before, chunks)
    return ends, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:total][direction], kept)


def _prefixes(join: Callable[[PyTree, PyTree], PyTree], stretches: PyTree) -> PyTree:
    """Hillis and Steele's scan. Unlike `lax.associative_scan`, it compiles `join` once and not once for each level."""
    count = len(jax.tree.leaves(stretches)[0])

    def widen(stretches: PyTree, reach: Array) -> tuple[PyTree, None]:
        def chosen(joined: Array, own: Array) -> Array:
            return jnp.where((jnp.arange(count) >= reach).reshape(-1, *[1] * (own.ndim - 1)), joined, own)

        return jax.tree.map(chosen, join(_shifted(stretches, reach), stretches), stretches), None

    return jax.lax.scan(widen, stretches, 2 ** jnp.arange((count - 1).bit_length()))[0]


def _shifted(tree: PyTree, places: Array | int) -> PyTree:
    """Each entry's predecessor. Those that have none get the first, which keeps their unused results finite."""
    return jax.tree.map(lambda leaf: leaf[jnp.maximum(jnp.arange(len(leaf)) - places, 0)], tree)
