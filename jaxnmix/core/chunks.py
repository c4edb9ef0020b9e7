"""Bounded memory, by taking the sites a few at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

# The most numbers in the largest array of one chunk of sites.
MOST_NUMBERS = 2**22


def chunk_size(sites: int, work: int, budget: int | None = None) -> int:
    """How many sites to take at once, if each holds `work` numbers.

    Many chunks have a power of two each, so that other numbers of sites share their program.
    """
    most = 2 ** int(math.log2(max((budget or MOST_NUMBERS) // work, 1)))
    chunks = math.ceil(sites / most)
    return most if chunks > 4 else math.ceil(sites / chunks)


def in_chunks(function: Callable[..., Any], work: int, sites: int, *arrays: PyTree[Array]) -> Any:
    """`function(*arrays)` inside a JAX program, with a row for each site.

    Each array's first axis is the sites, or 1 if it is shared.
    """
    size = chunk_size(sites, work)
    if size == sites:
        return function(*arrays)
    count = math.ceil(sites / size)
    leaves, tree = jax.tree.flatten(arrays)

    def split(leaf: Array) -> Array:
        # Copies of the last site fill the last chunk, so that the filling is valid input.
        filled = jnp.pad(leaf, [(0, count * size - sites)] + [(0, 0)] * (leaf.ndim - 1), "edge")
        return filled.reshape(count, size, *leaf.shape[1:])

    @jax.checkpoint
    def chunk(parts: list[Array | None]) -> Any:
        merged = [leaf if part is None else part for leaf, part in zip(leaves, parts, strict=True)]
        return function(*jax.tree.unflatten(tree, merged))

    results = lax.map(chunk, [None if len(leaf) == 1 else split(leaf) for leaf in leaves])
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:sites], results)


def bucket(size: float) -> int:
    """The next size in a short list (…, 16, 24, 32, 48, 64, 96, …), so that programs are shared."""
    step = 2 ** max(int(math.log2(size)) - 1, 0)
    return step * math.ceil(size / step)
