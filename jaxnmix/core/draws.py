"""Counts drawn inside a JAX program, from the very probabilities that the likelihood sums."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnmix.core.dense import is_static
from jaxnmix.core.forward import Chain
from jaxnmix.core.kernels import choose_kernel, hoisted
from jaxnmix.core.multinomial import Multinomial
from jaxnmix.core.protocols import Presence


def draw_counts(chain: Chain, key: PRNGKeyArray) -> Float[Array, "sites periods cells"]:
    """With N kept within 0…K. The chain's own counts give only the shape."""
    path_key, available_key, count_key = random.split(key, 3)
    protocol, decoded = chain.structure.protocol, chain.structure.decode(chain.values)
    animals = _draw_path(chain, path_key)
    if "phi" in decoded:
        animals = random.binomial(available_key, animals, decoded["phi"].yes.value)
    chances = protocol.chances(chain.survey.y, decoded)
    if isinstance(protocol, Multinomial):
        unseen = jnp.maximum(1 - chances.sum(-1, keepdims=True), 0)
        outcomes = jnp.concatenate([chances, unseen], -1)
        return random.multinomial(count_key, animals, outcomes, dtype=chances.dtype)[..., :-1]
    counts = random.binomial(count_key, animals[..., None], chances, dtype=chances.dtype)
    return jnp.minimum(counts, 1) if isinstance(protocol, Presence) else counts


def _draw_path(chain: Chain, key: PRNGKeyArray) -> Float[Array, "sites periods"]:
    survey, dtype = chain.survey, chain.states.dtype
    keys = random.split(key, survey.y.shape[1] + 1)
    first = random.categorical(keys[0], chain.initial().logarithm)
    if is_static(chain.structure, survey):
        return jnp.broadcast_to(first[:, None], survey.y.shape[:2]).astype(dtype)
    kernel = choose_kernel(chain.structure, chain.values, survey, chain.states, scaling=False)
    build = hoisted(kernel.build, kernel.inputs)

    def period(animals: Array, inputs: Any) -> tuple[Array, Array]:
        (rates, gaps, moves), key = inputs
        here = jax.nn.one_hot(animals, chain.states.K + 1, dtype=dtype)
        moved = random.categorical(key, jnp.log(kernel.push(build(rates), gaps, here)))
        return (jnp.where(moves, moved, animals),) * 2

    inputs = chain.scanned(kernel.inputs, survey.gaps, survey.moves)
    return lax.scan(period, first, (inputs, keys[1:]))[1].T.astype(dtype)
