"""Whole-number paths of N from the posterior: back from the last count, then on from it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnmix.core import distributions
from jaxnmix.core.dynamics import Dynamics
from jaxnmix.core.parameters import NaturalValues, Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.windows.backward import Numbers, Step, Table
from jaxnmix.core.windows.frames import spreads_of
from jaxnmix.core.windows.mixing import shares, weighted
from jaxnmix.core.windows.saddle import find_saddle
from jaxnmix.core.windows.sweep import Mesh, sweep
from jaxnmix.core.windows.timeline import Timeline, timeline_of
from jaxnmix.errors import InputError


class _Filtered(NamedTuple):
    """Arrays whose first axes are (sites, starts), or one chain's part of them."""

    line: Timeline
    share: Any
    tilt: Any
    n: Any
    messages: Any
    log_onward: Any


def sample_backward(
    rng: np.random.Generator, filtered: _Filtered, draws: int
) -> Float[np.ndarray, "draws sites periods"]:
    if not np.isfinite(filtered.share).all():
        raise InputError("N cannot be drawn: the counts are all but impossible at these values.")
    paths = np.empty((draws, len(filtered.share), filtered.line.slots.shape[-1]))
    for site, share in enumerate(filtered.share.astype(float)):
        starts = rng.choice(len(share), draws, p=share / share.sum())
        for start in np.unique(starts):
            chain = _part(filtered, (site, start))
            path = _draw_chain(rng, chain, int((starts == start).sum()))
            paths[starts == start, site] = path[:, chain.line.slots]
    return paths


def _part(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda part: part[index], tree)


def forward_filter(
    structure: Structure, values: Values, survey: Survey, mesh: Mesh, steps: int | None
) -> _Filtered:
    line = timeline_of(structure, values, survey, steps)
    saddle = find_saddle(line)
    result = sweep(line, saddle.tilt, spreads_of(line, saddle), mesh)
    share = shares(weighted(structure, values, line, result))
    known = jnp.where(saddle.found | (line.last < 0), share.ravel(), jnp.nan)
    parts = line, known, saddle.tilt, result.frame.n, result.messages, result.log_onward
    return jax.tree.map(
        lambda part: part.reshape(*share.shape, *part.shape[1:]).swapaxes(0, 1), _Filtered(*parts)
    )


def _draw_chain(
    rng: np.random.Generator, chain: _Filtered, draws: int
) -> Float[np.ndarray, "draws slots"]:
    line, last = chain.line, int(chain.line.last)
    path = np.empty((draws, len(chain.n)))

    def table(slot: int) -> Table:
        return Table.of(chain.n[slot], chain.messages[slot], chain.log_onward[slot])

    if last < 0:
        size = None if line.alpha is None else np.exp(line.alpha.log)
        path[:, 0] = distributions.sample_count(rng, np.full(draws, np.exp(line.lam.log)), size)
    else:
        path[:, last] = table(last).draw(rng, draws)
    for slot in reversed(range(last)):
        before = table(slot)
        step = _step(line, slot, before.n).tilted(float(chain.tilt[slot + 1]))
        path[:, slot] = before.draw_given(rng, step, path[:, slot + 1])
    for slot in range(max(last, 0), len(chain.n) - 1):
        path[:, slot + 1] = sum(part.draw(rng) for part in _step(line, slot, path[:, slot]).parts)
    return path


def _step(line: Timeline, slot: int, n: Numbers) -> Step:
    rates = _part(line.rates, slot)
    # Lengths that are powers of two keep the compiled programs few.
    parents = np.resize(n if line.dynamics.parents != "none" else 0.0, 2 ** len(n).bit_length())
    log_gains = np.asarray(_log_gains(line.dynamics, rates, parents), float)[: len(n)]
    size = np.exp(np.clip(rates["gain_alpha"].log, -100, 100)) if "gain_alpha" in rates else None
    stay, leave = (float(part.log[slot]) for part in line.survival)
    return Step(n, stay, leave, np.where(line.recruits[slot], log_gains, -np.inf), size)


@functools.partial(jax.jit, static_argnums=0)
def _log_gains(dynamics: Dynamics, rates: NaturalValues, parents: Array) -> Array:
    return jnp.broadcast_to(dynamics.gain_mean(rates, parents).log, parents.shape)
