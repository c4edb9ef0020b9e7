"""Bounded memory, by taking the sites a few at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

# The most numbers in the largest array of one chunk of sites.
_CHUNK_NUMBERS = 2**22


def in_chunks(function: Callable[[Any], Any], arrays: PyTree[Array], sites: int, work: int) -> Any:
    """`function(arrays)`, which holds `work` numbers for each site.

    Each array's first axis is the sites, or 1 if it is shared.
    """
    size = max(1, _CHUNK_NUMBERS // work)
    if sites <= size:
        return function(arrays)
    count = -(-sites // size)
    size = -(-sites // count)
    leaves, tree = jax.tree.flatten(arrays)

    def split(leaf: Array) -> Array:
        # Copies of the last site fill the last chunk, so that the filling is valid input.
        filled = jnp.pad(leaf, [(0, count * size - sites)] + [(0, 0)] * (leaf.ndim - 1), "edge")
        return filled.reshape(count, size, *leaf.shape[1:])

    @jax.checkpoint
    def chunk(parts: list[Array | None]) -> Any:
        merged = [leaf if part is None else part for leaf, part in zip(leaves, parts, strict=True)]
        return function(jax.tree.unflatten(tree, merged))

    results = lax.map(chunk, [None if len(leaf) == 1 else split(leaf) for leaf in leaves])
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:sites], results)
