"""The posterior of N in each period, on the nodes of its window."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxnmix.core.engines import Posterior
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.windows.checks import disagreement
from jaxnmix.core.windows.forecast import checked
from jaxnmix.core.windows.frames import spreads_of
from jaxnmix.core.windows.mixing import merged, shares, weighted
from jaxnmix.core.windows.saddle import find_saddle
from jaxnmix.core.windows.sweep import Mesh, Sweep, sweep
from jaxnmix.core.windows.timeline import timeline_of


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def posterior(
    structure: Structure, values: Values, survey: Survey, mesh: Mesh, steps: int | None
) -> Posterior:
    line = timeline_of(structure, values, survey.followed_to_the_end(), steps)
    saddle = find_saddle(line)
    spreads = spreads_of(lax.stop_gradient(line), saddle)

    def log_total(probe: Array) -> tuple[Array, Sweep]:
        result = sweep(line, saddle.tilt, spreads, mesh, probe)
        return jnp.log(jnp.abs(result.total) + jnp.finfo(probe.dtype).tiny ** 0.25).sum(), result

    probe = jnp.zeros((*saddle.tilt.shape, mesh.side**2), saddle.tilt.dtype)
    mass, result = jax.grad(log_total, has_aux=True)(probe)
    # Rounding leaves the far tails a little either side of 0.
    mass = jnp.maximum(jnp.where(line.ahead[..., None], result.messages, mass), 0)
    n, mass = result.frame.n, _normalised(mass)
    found, chains = saddle.found, weighted(structure, values, line, result)
    if line.alpha is not None or (line.steps and not structure.poisson_arrivals):
        # N can then be more skewed than a Poisson count, and so too sharp for its nodes.
        n, mass = checked(line, n, mass)
        error = disagreement(line, saddle, spreads, mesh, result, chains)
        agrees = error < (1e-7 if error.dtype == jnp.float64 else 1e-2)
        found &= jnp.resize(agrees, found.shape) | (line.last < 0)
    mass = jnp.where(found[:, None, None], mass, jnp.nan)
    n, mass = (jnp.take_along_axis(part, line.slots[..., None], 1) for part in (n, mass))
    if structure.mixture.name == "zip":
        n, mass = merged(n, mass, shares(chains))
    return n, mass / mass.sum(-1, keepdims=True)


def _normalised(mass: Array) -> Array:
    total = mass.sum(-1, keepdims=True)
    return mass / jnp.where(total > 0, total, 1)
