"""The emission probabilities of binomial counts, on the nodes of a window."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxnmix.core.factorials import log_factorial_ratio
from jaxnmix.core.logscale import LogScaled
from jaxnmix.core.windows.placement import Window


def binomial_emission(
    counts: Float[Array, "*times counts"],
    undetected: LogScaled,
    window: Window,
    over_factorial: Bool[Array, "times 1"] | bool = False,
) -> tuple[Float[Array, "*times"], LogScaled]:
    """log e(c) at the centre c, and e(n)/e(c) at each node n, times c!/n! if `over_factorial`."""
    centre, offsets, q = window.centre[..., None], window.offsets, undetected[..., None]
    unseen, seen, largest = centre - counts, counts > 0, counts.max(-1)
    at_centre = log_factorial_ratio(unseen, counts).sum(-1)
    # Each count adds log N! - log (N - count)!. One call for all of them is quicker to compile.
    powers = jnp.concatenate([seen.sum(-1, keepdims=True) - 1 * over_factorial, -1 * seen], -1)
    ratios = log_factorial_ratio(
        jnp.concatenate([centre, unseen], -1)[..., None], offsets[..., None, :]
    )
    factor = (q ** (window.n - largest[..., None])).factor
    return (
        at_centre + undetected.log * (window.centre - largest),
        LogScaled(q.log * offsets + (powers[..., None] * ratios).sum(-2), factor),
    )
