"""Random paths of N over 0…K: from the model itself, and from the posterior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxnmix.core.dense.forward import Chain, log_filter, static_joint
from jaxnmix.core.dense.transitions import built_once
from jaxnmix.core.independent import period_by_period
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey

# P(the last N | counts), and P(each earlier N | the next one, counts).
BackwardKernels = tuple[Float[Array, "sites states"], Float[Array, "sites steps next states"]]


@period_by_period
def sample_counts(
    structure: Structure, values: Values, survey: Survey, K: int, key: PRNGKeyArray
) -> Float[Array, "sites periods cells"]:
    """Inside a JAX program, from the very probabilities that the likelihood sums.

    The survey's own counts give only the shape.
    """
    chain = Chain(structure, values, survey, K)
    path_key, available_key, count_key = random.split(key, 3)
    protocol, natural = chain.structure.protocol, chain.structure.to_natural(chain.values)
    animals = _sample_path(chain, path_key)
    if "phi" in natural:
        animals = random.binomial(available_key, animals, natural["phi"].yes.value)
    probabilities = protocol.cell_probabilities(chain.survey.y, natural)
    return protocol.sample_in_jax(count_key, animals, probabilities)


def _sample_path(chain: Chain, key: PRNGKeyArray) -> Float[Array, "sites periods"]:
    survey, dtype = chain.survey, chain.states.dtype
    keys = random.split(key, survey.y.shape[1] + 1)
    first = random.categorical(keys[0], chain.initial().logarithm)
    if chain.structure.is_static(survey):
        return jnp.broadcast_to(first[:, None], survey.y.shape[:2]).astype(dtype)
    transition = chain.transition()
    build = built_once(transition.build, transition.inputs)

    def period(animals: Array, inputs: Any) -> tuple[Array, Array]:
        (rates, gaps, moves), key = inputs
        here = jax.nn.one_hot(animals, chain.K + 1, dtype=dtype)
        moved = random.categorical(key, jnp.log(transition.apply(build(rates), gaps, here)))
        return (jnp.where(moves, moved, animals),) * 2

    inputs = survey.scanned(transition.inputs, survey.gaps, survey.moves)
    return lax.scan(period, first, (inputs, keys[1:]))[1].T.astype(dtype)


def backward_kernels(chain: Chain) -> BackwardKernels:
    """P(Nₜ = j | Nₜ₊₁ = n, counts) ∝ αₜ[j] P[j, n]. A static N has no steps."""
    survey, size = chain.survey, chain.K + 1
    if chain.structure.is_static(survey):
        last = jax.nn.softmax(static_joint(chain)[0].logarithm)
        return last, jnp.zeros((len(last), survey.y.shape[1] - 1, 0, 0))
    filtered, transition = log_filter(chain)[1].logarithm, chain.transition()
    build = built_once(transition.build, transition.inputs)

    def kernel(now: Any) -> Array:
        rates, gaps, before = now
        sites = max(len(part) for part in jax.tree.leaves((rates, gaps)))
        each_state = jnp.broadcast_to(jnp.eye(size)[:, None], (size, sites, size))
        step = jnp.transpose(transition.apply(build(rates), gaps, each_state), (1, 2, 0))
        return jax.nn.softmax(jnp.log(step) + before[:, None])

    rates, gaps = jax.tree.map(
        lambda part: part[1:], survey.scanned(transition.inputs, survey.gaps)
    )
    kernels = lax.map(kernel, (rates, gaps, filtered[:-1]))
    return jax.nn.softmax(filtered[-1]), jnp.swapaxes(kernels, 0, 1)


def sample_backward(
    rng: np.random.Generator, kernels: Any, draws: int
) -> Float[np.ndarray, "draws sites periods"]:
    """Forward filtering, backward sampling (Carter and Kohn 1994)."""
    last, earlier = kernels
    now = _categorical(rng, last[:, None], np.zeros((draws, len(last)), int))
    paths = np.repeat(now[..., None].astype(float), earlier.shape[1] + 1, -1)
    for period in reversed(range(earlier.shape[1] if earlier.size else 0)):
        now = paths[..., period] = _categorical(rng, earlier[:, period], now)
    return paths


def _categorical(
    rng: np.random.Generator,
    probabilities: Float[np.ndarray, "sites given states"],
    given: Int[np.ndarray, "draws sites"],
) -> Int[np.ndarray, "draws sites"]:
    """Inversion by bisection, which holds no array of draws × states."""
    sites = np.arange(len(probabilities))
    if len(given) < probabilities.shape[1]:
        # So few draws need only their own rows.
        probabilities, given = probabilities[sites[:, None], given.T], np.indices(given.shape)[0]
    below = np.cumsum(probabilities, -1)
    target = rng.random(given.shape) * below[sites, given, -1]
    low, high = np.zeros_like(given), np.full_like(given, below.shape[-1] - 1)
    for _ in range(below.shape[-1].bit_length()):
        middle = (low + high) // 2
        beyond = below[sites, given, middle] <= target
        low, high = np.where(beyond, middle + 1, low), np.where(beyond, high, middle)
    return high
