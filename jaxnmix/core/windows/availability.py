"""Repeated counts of the animals that are available, A ~ Binomial(N, φ), on windows.

A period's emission is e(n) = Σₐ Binomial(a; n, φ) f(a), where f is that of the counts given A. So A
gets a window of its own, and the sum is a step of pure survival taken backwards, by the same tilted
Fourier inversion as any other.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnmix.core.logscale import LogScaled
from jaxnmix.core.windows.chains import Availability, ByTime
from jaxnmix.core.windows.emissions import binomial_emission
from jaxnmix.core.windows.fourier import FourierMatrix, frequencies, survival_spectrum
from jaxnmix.core.windows.placement import Window


def thinned_emission(
    counts: Availability,
    abundance: Window,
    available: Window,
    tilt: Float[Array, "chains times surveys"],
    width: Float[Array, "chains times surveys"],
) -> tuple[ByTime, LogScaled]:
    """log e(c), roughly, at the centre c of each window of N, and e(n) over that at each node.

    `width` is that of A's distribution under the tilt, over the whole window of N.
    """
    log_centre, relative = binomial_emission(counts.counts, counts.undetected, available)
    untilted = relative.times_exp(available.log_weight - tilt[..., None] * available.offsets)
    weights, log_scale = untilted.scaled()
    angle, inversion = frequencies(available, width)
    cgf, survivor = survival_spectrum(counts.phi, tilt, angle)
    each = jax.tree.map(lambda part: part[:, :, None], abundance)
    generating = FourierMatrix.exponential_in_n(0.0, survivor, each)
    flat = jax.tree.map(
        lambda part: part.reshape(-1, *part.shape[3:]), (generating, inversion, weights)
    )
    sums = flat[0].invert(flat[1].transform(flat[2])).reshape(weights.shape)
    # Far from the centre the sums are rounding, which may be negative.
    floor = math.sqrt(jnp.finfo(sums.dtype).tiny) ** 0.5
    log = jnp.log(jnp.maximum(sums, floor)) + log_scale[..., None] + cgf[..., None] * each.offsets
    log_centre += cgf * each.centre - tilt * available.centre
    return (
        jnp.where(counts.surveyed, log_centre, 0).sum(2),
        LogScaled(jnp.where(counts.surveyed[..., None], log, 0).sum(2)),
    )
