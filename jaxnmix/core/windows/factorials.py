"""Ratios of factorials that keep their digits when the factorials themselves are huge."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnmix.core.weights import LOG_ZERO, Weight

Numbers = Float[Array, "..."]

# Stirling's series is exact to rounding from this argument up.
_SHIFT = 10
_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def _remainder(x: Numbers) -> Numbers:
    """log Γ(x), less (x - ½) log x - x + ½ log 2π."""
    small = x < _SHIFT
    low = jnp.where(small, x, 1.0)
    inverse = 1 / jnp.where(small, x + _SHIFT, x)
    series = jnp.zeros_like(x)
    for coefficient in _SERIES:
        series = series * inverse**2 + coefficient
    # x (x + 1) … (x + 9), with the factors paired from both ends.
    pair = low * (low + 9)
    product = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    shifted = (low + 9.5) * jnp.log(low + _SHIFT) - (low - 0.5) * jnp.log(low) - jnp.log(product)
    return series * inverse + jnp.where(small, shifted - _SHIFT, 0.0)


def log_factorial(n: Numbers) -> Numbers:
    return (n + 0.5) * jnp.log(n + 1) - (n + 1) + _LOG_ROOT_TWO_PI + _remainder(n + 1)


def log_excess(start: Numbers, count: Numbers) -> Numbers:
    """log Γ(start + count)/(Γ(start) start^count)."""
    end = start + count
    return (end - 0.5) * jnp.log1p(count / start) - count + _remainder(end) - _remainder(start)


def log_ratio(n: Numbers, offset: Numbers) -> Numbers:
    """log (n + offset)!/n!, with an error in proportion to the offset and not to n."""
    return log_excess(n + 1, offset) + offset * jnp.log(n + 1)


def bounded(size: Weight) -> Weight:
    """A negative binomial's size, kept where its square and inverse square are finite."""
    limit = 100.0 if size.log.dtype == jnp.float64 else 25.0
    return Weight(jnp.clip(size.log, -limit, limit))


class Points(NamedTuple):
    """Any whole numbers, as the states of a law."""

    n: Float[Array, "... states"]

    def log_factorial(self, count: Numbers) -> Numbers:
        return log_factorial(count)

    def log_n_factorial(self) -> Numbers:
        return log_factorial(self.n)

    def log_falling(self, count: Numbers) -> Numbers:
        rest = self.n - count[..., None]
        return jnp.where(rest < 0, LOG_ZERO, log_ratio(jnp.maximum(rest, 0), count[..., None]))

    def log_rising(self, size: Weight) -> Numbers:
        return log_excess(size.value, self.n)
