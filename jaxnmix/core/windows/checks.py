"""Whether a sweep can be trusted, judged by a second one on narrower, coarser windows."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnmix.core.logscale import LOG_ZERO, LogScaled
from jaxnmix.core.windows.frames import Spreads
from jaxnmix.core.windows.mixing import shares
from jaxnmix.core.windows.saddle import Saddle
from jaxnmix.core.windows.sweep import Mesh, Sweep, sweep
from jaxnmix.core.windows.timeline import Timeline


def disagreement(
    line: Timeline, saddle: Saddle, spreads: Spreads, mesh: Mesh, first: Sweep, chains: LogScaled
) -> Float[Array, " sites"]:
    """The relative difference between the two sweeps' likelihoods."""
    line, first, chains = lax.stop_gradient((line, first, chains))
    second = sweep(line, saddle.tilt, spreads, mesh.rougher())
    ratio = jnp.exp(second.log_scale - first.log_scale) * second.total / first.total
    share = shares(chains)
    return jnp.where(share == 0, 0.0, share * jnp.abs(ratio - 1).reshape(share.shape)).sum(0)


def inaccurate(
    line: Timeline, saddle: Saddle, loglik: Float[Array, " sites"], error: Float[Array, " sites"]
) -> Bool[Array, " sites"]:
    def by_site(part: Array) -> Array:
        return part.reshape(-1, len(loglik))

    line, size = lax.stop_gradient((line, 10 + jnp.abs(loglik)))
    agreement, accuracy = (1e-10, 1e-6) if loglik.dtype == jnp.float64 else (1e-4, 1e-3)
    # The log factorials cancel all but a few of their digits, which float32 soon runs out of.
    rounding = jnp.finfo(loglik.dtype).eps * jnp.abs(by_site(line.constant.log)[0])
    possible = line.constant.log > LOG_ZERO / 2
    followed = by_site((saddle.found & (line.last <= line.steps)) | ~possible).all(0)
    accurate = (error < agreement * size) & (rounding < accuracy * size) & (size < jnp.inf)
    return ~(followed & (accurate | ~by_site(possible).any(0)))
