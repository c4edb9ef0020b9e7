"""Joint draws of N over the periods: a forward filter, and then sampling backwards."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxnmix.core import dense
from jaxnmix.core.forward import filtered
from jaxnmix.core.kernels import choose_kernel, hoisted
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.estimation.objective import Vector
from jaxnmix.inference.sitewise import Sitewise
from jaxnmix.model.likelihood import Likelihood, inputs, split
from jaxnmix.model.ranges import site_work

Paths = Float[np.ndarray, "draws sites periods"]

_WINDOW_NUMBERS = 2**22


def draw_paths(likelihood: Likelihood, at: Vector, rng: np.random.Generator, draws: int) -> Paths:
    (sites, periods, _), K = likelihood.survey.y.shape, likelihood.K
    paths = np.empty((draws, sites, periods))
    if K is None:
        return _from_windows(likelihood, at, rng, paths)
    moving = not dense.is_static(likelihood.structure, likelihood.survey)
    work = site_work(likelihood) + moving * periods * (K + 1) ** 2
    for rows, (last, earlier) in Sitewise(_backward_laws, likelihood, work, K).chunks(at):
        now = _pick(rng, last[:, None], np.zeros((draws, len(last)), int))
        paths[:, rows] = now[..., None]
        for period in reversed(range(earlier.shape[1])):
            now = paths[:, rows, period] = _pick(rng, earlier[:, period], now)
    return paths


def _backward_laws(
    structure: Structure, values: Values, survey: Survey, K: int
) -> tuple[Float[Array, "sites states"], Float[Array, "sites steps next states"]]:
    """The posterior of the last N, and of each earlier one given the next."""
    if dense.is_static(structure, survey):
        last = dense.posterior(structure, values, survey, K)[:, -1]
        return last, jnp.zeros((len(last), 0, 1, 1))
    chain = dense.chain_of(structure, K, (values, survey, None))
    beliefs = filtered(chain)[1].logarithm
    kernel = choose_kernel(structure, values, survey, chain.states, scaling=False)
    build = hoisted(kernel.build, kernel.inputs)

    def law(now: Any) -> Array:
        rates, gaps, belief = now
        sites = max(len(part) for part in jax.tree.leaves((rates, gaps)))
        starts = jnp.broadcast_to(jnp.eye(K + 1)[:, None], (K + 1, sites, K + 1))
        step = jnp.transpose(kernel.push(build(rates), gaps, starts), (1, 2, 0))
        return jax.nn.softmax(jnp.log(step) + belief[:, None])

    rates, gaps = jax.tree.map(lambda part: part[1:], chain.scanned(kernel.inputs, survey.gaps))
    laws = lax.map(law, (rates, gaps, beliefs[:-1]))
    return jax.nn.softmax(beliefs[-1]), jnp.swapaxes(laws, 0, 1)


def _pick(
    rng: np.random.Generator,
    laws: Float[np.ndarray, "sites given states"],
    given: Int[np.ndarray, "draws sites"],
) -> Int[np.ndarray, "draws sites"]:
    """Inversion by bisection, which holds no array of draws × states."""
    below, sites = np.cumsum(laws, -1), np.arange(len(laws))
    target = rng.random(given.shape) * below[sites, given, -1]
    low, high = np.zeros_like(given), np.full_like(given, laws.shape[-1] - 1)
    for _ in range(laws.shape[-1].bit_length()):
        middle = (low + high) // 2
        beyond = below[sites, given, middle] <= target
        low, high = np.where(beyond, middle + 1, low), np.where(beyond, high, middle)
    return high


def _from_windows(
    likelihood: Likelihood, at: Vector, rng: np.random.Generator, out: Paths
) -> Paths:
    engine: Any = likelihood.engine
    draws, sites, _ = out.shape
    size = min(max(_WINDOW_NUMBERS // site_work(likelihood), 1), sites)
    with jax.enable_x64(True):
        for first in range(0, sites, size):
            part = likelihood.take(np.arange(first, first + size).clip(max=sites - 1))
            arrays = inputs(part, split(part, jnp.asarray(at)))
            paths = engine.sample_paths(rng, likelihood.structure, *arrays, draws)
            out[:, first : first + size] = paths[:, : sites - first]
    return out
