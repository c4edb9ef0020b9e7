"""Where each window goes, and its nodes, from the saddlepoint of the chain's likelihood."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxnmix.core.logscale import LOG_ZERO
from jaxnmix.core.windows.chains import ByChain, ByNode, ByTime, ComponentChains
from jaxnmix.core.windows.saddlepoint import available_given, find_saddlepoint

# The taper's standard deviation and the window's end, in units of the distance to a tail bound.
_TAPER = 1 / 15
_END = 1.4


class LocationAndScale(NamedTuple):
    """The approximate location and scale of a count at each time."""

    minimum: ByTime
    excess: ByTime  # the mean, less the minimum
    variance: ByTime
    tail_scale: ByTime  # the distance over which the far upper tail falls by a factor e

    def tail_bounds(self, depth: float) -> tuple[ByTime, ByTime]:
        """The distances below and above the mean beyond which about exp(-depth) of it lies.

        By Bernstein's inequality, each is √(2 depth · variance) + depth · scale.
        """
        normal = (2 * depth * self.variance) ** 0.5
        return normal + depth / 4, normal + depth * self.tail_scale

    def width(self, depth: float) -> ByTime:
        below, above = self.tail_bounds(depth)
        return self.excess.clip(max=_END * below) + _END * above


class Window(NamedTuple):
    """Nodes and weights of the trapezoidal rule, Σₙ f(n) ≈ h Σⱼ f(a + jh) for a stride h.

    For smooth f its error falls exponentially in 1/h (Trefethen and Weideman 2014). The nodes are
    held as offsets from a centre, so that no digits are lost.
    """

    centre: ByTime
    stride: ByTime
    offsets: ByNode
    log_weight: ByNode  # of the stride times the taper

    @property
    def n(self) -> ByNode:
        return self.centre[..., None] + self.offsets

    @staticmethod
    def around(marginal: LocationAndScale, nodes: int, depth: float, staggered: bool) -> "Window":
        """Weights taper off as a normal CDF, since a sharp edge would need every frequency."""
        below, above = marginal.tail_bounds(depth)
        excess = jnp.round(marginal.excess)
        stride = jnp.ceil(marginal.width(depth) / nodes)
        first = -jnp.minimum(excess, jnp.floor(_END * below))
        first += (staggered * jnp.floor(stride / 2) - (excess + first)) % stride
        offsets = first[..., None] + stride[..., None] * jnp.arange(nodes, dtype=excess.dtype)
        # The bounds are least accurate for small counts, which have nodes to spare.
        above = jnp.clip(offsets[..., -1] / _END, above, jnp.where(stride == 1, 2 * above, above))
        distance = jnp.maximum(offsets / above[..., None], -offsets / below[..., None])
        taper = lax.erfc(jnp.minimum((distance - 1) / (_TAPER * math.sqrt(2)), 8.0)) / 2
        log_weight = jnp.where(distance < 1.1 * _END, jnp.log(stride[..., None] * taper), LOG_ZERO)
        return Window(marginal.minimum + excess, stride, offsets, log_weight)


class Available(NamedTuple):
    """The same for the animals that are available, with a further axis for a time's surveys."""

    tilt: ByTime
    abundance: LocationAndScale
    predicted: LocationAndScale


class Placement(NamedTuple):
    tilt: ByTime
    abundance: LocationAndScale  # Nₜ, given all of the counts
    predicted: LocationAndScale  # Nₜ after the tilted step from the previous window
    gains: LocationAndScale  # in that step
    converged: Bool[Array, " chains"]
    available: Available | None


def place(chain: ComponentChains) -> Placement:
    """The tilts, and the marginals of the normal approximation at the saddlepoint.

    Each is given the upper tail of a negative binomial, since its own would be too light.
    """

    def previous(part: ByTime) -> ByTime:
        return jnp.pad(part[:, :-1], ((0, 0), (1, 0)))

    chain = lax.stop_gradient(chain)
    saddle = find_saddlepoint(chain)
    mean, zeros = chain.largest_count + saddle.excess, jnp.zeros_like(saddle.excess)
    other_variance = saddle.slope**2 * previous(saddle.variance) + saddle.survivor_variance
    tail = _tail_scale(saddle.excess, saddle.variance)
    gains = LocationAndScale(zeros, saddle.gain_mean, saddle.gain_variance, zeros + 1 / 3)
    if chain.gain_size is not None:
        # The counts can confine the gains far more than their own distribution does.
        information = saddle.information / (1 + saddle.information * other_variance)
        variance = gains.variance / (1 + gains.variance * information)
        gains = gains._replace(variance=variance, tail_scale=_tail_scale(gains.excess, variance))
    if chain.steps and (chain.alpha is not None or chain.gain_size is not None):
        shrinkage = 1 / (1 + (saddle.survivor_variance + saddle.gain_variance) * saddle.information)
        gain_tail = gains.tail_scale / (1 + gains.variance * saddle.information)
        own_tail = jnp.maximum(tail, gain_tail.at[:, 0].set(0))
        tail = _propagate_tail_scale(own_tail, jnp.abs(saddle.slope) * shrinkage)
    # An empty site passes on no tail, however many young a parent would have had.
    slope = jnp.where(previous(saddle.variance) > 1e-15, jnp.abs(saddle.slope), 0)
    predicted_tail = jnp.maximum(slope * previous(tail), gains.tail_scale)
    abundance = LocationAndScale(chain.largest_count, saddle.excess, saddle.variance, tail)
    return Placement(
        saddle.tilt,
        abundance,
        LocationAndScale(zeros, mean, other_variance + gains.variance, predicted_tail),
        gains,
        saddle.converged,
        _place_available(chain, abundance),
    )


def _place_available(chain: ComponentChains, abundance: LocationAndScale) -> Available | None:
    if chain.availability is None:
        return None
    found, least = available_given(chain, abundance.excess), chain.availability.counts.max(-1)
    variance, tail = abundance.variance[..., None], abundance.tail_scale[..., None]
    slope = found.share * found.shrinkage
    own = found.variance * found.shrinkage + slope**2 * variance
    spread = found.variance + found.share**2 * variance
    return Available(
        found.tilt,
        LocationAndScale(
            least, found.excess, own, jnp.maximum(_tail_scale(found.excess, own), slope * tail)
        ),
        LocationAndScale(
            0 * least, least + found.excess, spread, jnp.maximum(found.share * tail, 1 / 3)
        ),
    )


def _tail_scale(mean: ByTime, variance: ByTime) -> ByTime:
    """variance/mean - ⅔ for a negative binomial, and no less than a Poisson's ⅓."""
    # The search stops early on means near 0, so they need not agree with their variances.
    return jnp.maximum(variance / jnp.maximum(mean, 0.05) - 2 / 3, 1 / 3)


def _propagate_tail_scale(own: ByTime, slope: ByTime) -> ByTime:
    """sₜ = max(ownₜ, slopeₜ sₜ₋₁), since a heavy tail outlasts its share of the variance."""

    def step(before: ByChain, now: tuple[ByChain, ByChain]) -> tuple[ByChain, ByChain]:
        scale = jnp.maximum(now[0], now[1] * before)
        return scale, scale

    return lax.scan(step, own[:, 0], (own.T, slope.T))[1].T
