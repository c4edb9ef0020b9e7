"""How wide each window must be, and where its nodes go."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core.logscale import LOG_ZERO
from jaxnmix.core.windows.saddle import Saddle, Slots
from jaxnmix.core.windows.timeline import Timeline

Nodes = Float[Array, "chains slots nodes"]

# A window fades out smoothly around the posterior's reach, since a sharp edge would need every
# frequency. These are the fade's standard deviation and the window's end, in units of that reach.
_FADE = 1 / 15
_END = 1.4


class Spread(NamedTuple):
    """A sketch of a distribution on the whole numbers from `least` up."""

    least: Slots
    excess: Slots  # the mean, less `least`
    variance: Slots
    tail: Slots  # the distance over which the far upper tail falls by a factor e

    def reach(self, depth: float) -> tuple[Slots, Slots]:
        """Bernstein's bounds below and above the mean, beyond which exp(-depth) of it lies."""
        normal = (2 * depth * self.variance) ** 0.5
        return normal + depth / 4, normal + depth * self.tail

    def width(self, depth: float) -> Slots:
        below, above = self.reach(depth)
        return self.excess.clip(max=_END * below) + _END * above


class Spreads(NamedTuple):
    abundance: Spread
    # The tilted prediction of N from the previous window, before the slot's own counts.
    prediction: Spread
    gains: Spread


class Frame(NamedTuple):
    """Evenly spaced whole numbers, as offsets from a centre so that no digits are lost."""

    centre: Slots
    stride: Slots
    offsets: Nodes
    log_weight: Nodes  # the stride times the fade

    @property
    def n(self) -> Nodes:
        return self.centre[..., None] + self.offsets

    @staticmethod
    def around(spread: Spread, nodes: int, depth: float, staggered: bool) -> "Frame":
        below, above = spread.reach(depth)
        excess = jnp.round(spread.excess)
        stride = jnp.ceil(spread.width(depth) / nodes)
        first = -jnp.minimum(excess, jnp.floor(_END * below))
        first += (staggered * jnp.floor(stride / 2) - (excess + first)) % stride
        offsets = first[..., None] + stride[..., None] * jnp.arange(nodes, dtype=excess.dtype)
        # The sketch is roughest for small counts, which have nodes to spare.
        above = jnp.clip(offsets[..., -1] / _END, above, jnp.where(stride == 1, 2 * above, above))
        distance = jnp.maximum(offsets / above[..., None], -offsets / below[..., None])
        fade = lax.erfc(jnp.minimum((distance - 1) / (_FADE * math.sqrt(2)), 8.0)) / 2
        log_weight = jnp.where(distance < 1.1 * _END, jnp.log(stride[..., None] * fade), LOG_ZERO)
        return Frame(spread.least + excess, stride, offsets, log_weight)


def _tail(excess: Slots, variance: Slots) -> Slots:
    """That of a Poisson, or of the negative binomial with these moments."""
    # The search stops early on means near 0, so they need not agree with their variances.
    return jnp.maximum(variance / jnp.maximum(excess, 0.05) - 2 / 3, 1 / 3)


def spreads_of(line: Timeline, saddle: Saddle) -> Spreads:
    def previous(part: Slots) -> Slots:
        return jnp.pad(part[:, :-1], ((0, 0), (1, 0)))

    mean, zeros = line.least + saddle.excess, jnp.zeros_like(saddle.excess)
    carried = saddle.slope**2 * previous(saddle.variance) + saddle.survivor_variance
    tail = _tail(saddle.excess, saddle.variance)
    gains = Spread(zeros, saddle.gain_mean, saddle.gain_variance, zeros + 1 / 3)
    if line.gain_size is not None:
        # The counts can confine the gains far more than their own distribution does.
        confined = saddle.information / (1 + saddle.information * carried)
        variance = gains.variance / (1 + gains.variance * confined)
        gains = gains._replace(variance=variance, tail=_tail(gains.excess, variance))
    if line.steps and (line.alpha is not None or line.gain_size is not None):
        shrink = 1 / (1 + (saddle.survivor_variance + saddle.gain_variance) * saddle.information)
        fresh = gains.tail / (1 + gains.variance * saddle.information)
        own = jnp.maximum(tail, fresh.at[:, 0].set(0))
        tail = _inherited(own, jnp.abs(saddle.slope) * shrink)
    # An empty site has no tail to hand on, however many young a parent would have had.
    slope = jnp.where(previous(saddle.variance) > 1e-15, jnp.abs(saddle.slope), 0)
    behind = jnp.maximum(slope * previous(tail), gains.tail)
    return Spreads(
        Spread(line.least, saddle.excess, saddle.variance, tail),
        Spread(zeros, mean, carried + gains.variance, behind),
        gains,
    )


def _inherited(tail: Slots, regression: Slots) -> Slots:
    """A heavy tail outlasts its share of the variance, so it is handed on from slot to slot."""

    def step(behind: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        here = jnp.maximum(now[0], now[1] * behind)
        return here, here

    return lax.scan(step, tail[:, 0], (tail.T, regression.T))[1].T
