"""From chains back to sites. Under zip, a site starts either occupied or empty."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core.engines import Posterior
from jaxnmix.core.logscale import LOG_ZERO, LogScaled
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure
from jaxnmix.core.windows.sweep import Sweep
from jaxnmix.core.windows.timeline import Timeline

Nodes = Float[Array, "chains periods nodes"]


def weighted(structure: Structure, values: Values, line: Timeline, result: Sweep) -> LogScaled:
    """P(start, counts), shaped (starts, sites)."""
    nothing = result.total == 0
    log_total = jnp.log(jnp.abs(jnp.where(nothing, 1.0, result.total)))
    chains = line.constant.times_exp(result.log_centre + result.log_scale + log_total)
    chains = chains.or_zero(~nothing & ~(line.constant.log < LOG_ZERO / 2))
    chains = chains.or_one(line.last >= 0)
    if structure.mixture.name != "zip":
        return chains[None]
    empty, occupied = structure.to_natural(structure.initial(values))["psi"]
    starts = jax.tree.map(lambda *parts: jnp.stack(parts), occupied, empty)
    return chains.map(lambda part: part.reshape(2, -1)) * starts


def shares(chains: LogScaled) -> Float[Array, "starts sites"]:
    """P(start | counts)."""
    plain = chains.times_exp(-chains.peak(0)).value
    return plain / plain.sum(0)


def merged(n: Nodes, mass: Nodes, share: Float[Array, "2 sites"]) -> Posterior:
    """Both starts on one set of nodes: 0, and then an even grid.

    The grid is that of the start with the longer stride, if it can span both. Other mass is split
    between the two nearest nodes, which keeps the mean.
    """
    n, mass = (part.reshape(2, -1, *part.shape[1:]) for part in (n, mass))
    share = share[..., None, None]
    mass = jnp.where(share == 0, 0.0, share * mass)
    spike, mass = jnp.where(n == 0, mass, 0).sum((0, -1)), jnp.where(n == 0, 0, mass)
    held = lax.stop_gradient(mass) > 1000 * jnp.finfo(mass.dtype).eps
    nodes = 2 * n.shape[-1]
    high = jnp.where(held, n, 1).max((0, -1))
    low = jnp.minimum(jnp.where(held, n, jnp.inf).min((0, -1)), high)
    strides = jnp.where(held.any(-1), n[..., 1] - n[..., 0], 1)
    stride = jnp.maximum(strides.max(0), jnp.ceil((high - low + 1) / (nodes - 2)))
    anchor = jnp.where(strides[0] >= strides[1], n[0, ..., 0], n[1, ..., 0])
    start = jnp.maximum(low - (low - anchor) % stride, 1)[..., None]
    place = jnp.clip((n - start) / stride[..., None], 0, nodes - 2)
    index, part = place.astype(jnp.int32), place % 1
    site, period, _ = jnp.indices(n.shape[1:], sparse=True)
    grid = jnp.zeros((*spike.shape, nodes), mass.dtype)
    grid = grid.at[site, period, index].add(mass * (1 - part))
    grid = grid.at[site, period, index + 1].add(mass * part)
    points = start + stride[..., None] * jnp.arange(nodes, dtype=n.dtype)
    return jnp.pad(points, ((0, 0), (0, 0), (1, 0))), jnp.concatenate([spike[..., None], grid], -1)
