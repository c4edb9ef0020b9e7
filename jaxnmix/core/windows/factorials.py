"""Ratios of factorials that keep their digits when the factorials themselves are huge."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnmix.core.logscale import LOG_ZERO, LogScaled

Numbers = Float[Array, "..."]

# Stirling's series is exact to rounding from this argument up.
_SHIFT = 10
_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# The remainder at 1, 2, …, which stands in for the series below its range.
_REMAINDERS = np.array(
    [math.lgamma(x) - (x - 0.5) * math.log(x) + x - _LOG_ROOT_TWO_PI for x in range(1, _SHIFT)]
)


def _series(x: Numbers) -> Numbers:
    inverse, total = 1 / x, jnp.asarray(_SERIES[0], x.dtype)
    for coefficient in _SERIES[1:]:
        total = total * inverse**2 + coefficient
    return total * inverse


def remainder(x: Numbers) -> Numbers:
    """log Γ(x), less (x - ½) log x - x + ½ log 2π."""
    small = x < _SHIFT
    low = jnp.where(small, x, 1.0)
    # x (x + 1) … (x + 9), with the factors paired from both ends.
    pair = low * (low + 9)
    product = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    shifted = (low + 9.5) * jnp.log(low + _SHIFT) - (low - 0.5) * jnp.log(low) - jnp.log(product)
    return _series(jnp.where(small, x + _SHIFT, x)) + jnp.where(small, shifted - _SHIFT, 0.0)


def whole_remainder(x: Numbers) -> Numbers:
    """The same for whole numbers, at a fraction of the cost."""
    index = (jnp.clip(x, 1, _SHIFT - 1) - 1).astype(jnp.int32)
    small = (
        jnp.asarray(_REMAINDERS, x.dtype).at[index].get(mode="clip", wrap_negative_indices=False)
    )
    return jnp.where(x < _SHIFT, small, _series(x))


def log_factorial(n: Numbers) -> Numbers:
    return (n + 0.5) * jnp.log(n + 1) - (n + 1) + _LOG_ROOT_TWO_PI + whole_remainder(n + 1)


def _stirling_excess(start: Numbers, count: Numbers) -> Numbers:
    return (start + count - 0.5) * jnp.log1p(count / start) - count


def log_excess(start: Numbers, count: Numbers) -> Numbers:
    """log Γ(start + count)/(Γ(start) start^count)."""
    return _stirling_excess(start, count) + remainder(start + count) - remainder(start)


def log_ratio(n: Numbers, offset: Numbers) -> Numbers:
    """log (n + offset)!/n! for whole numbers, with an error in proportion to the offset."""
    remainders = whole_remainder(n + 1 + offset) - whole_remainder(n + 1)
    return _stirling_excess(n + 1, offset) + remainders + offset * jnp.log(n + 1)


def log_mass(n: Numbers, mean: LogScaled, size: LogScaled | None) -> Numbers:
    """A Poisson or negative binomial distribution, as deviances that are small where n is likely.

    It leaves out the factor of mean^n.
    """
    some, shift, dispersion = jnp.maximum(n, 1), jnp.zeros_like(n), jnp.zeros_like(n)
    if size is not None:
        k = size.value
        shift = jnp.log1p(n / k) - jnp.log1p(mean.times_exp(-size.log).value)
        dispersion = remainder(k + n) - remainder(k) - jnp.log1p(n / k) / 2
        dispersion -= k * (jnp.expm1(shift) - shift)
    miss = mean.log + shift - jnp.log(some)
    deviance = jnp.where(n > 0, n * (jnp.expm1(miss) - miss), mean.times_exp(shift).value)
    peak = jnp.where(n > 0, jnp.log(some) / 2 + _LOG_ROOT_TWO_PI + whole_remainder(some), 0.0)
    return dispersion - deviance - peak


def bounded(size: LogScaled) -> LogScaled:
    """A negative binomial's size, kept where its square and inverse square are finite."""
    limit = 100.0 if size.log.dtype == jnp.float64 else 25.0
    return LogScaled(jnp.clip(size.log, -limit, limit))


class Points(NamedTuple):
    """Any whole numbers, as the states of a distribution."""

    n: Float[Array, "... states"]

    def log_factorial(self, count: Numbers) -> Numbers:
        return log_factorial(count)

    def log_n_factorial(self) -> Numbers:
        return log_factorial(self.n)

    def log_falling(self, count: Numbers) -> Numbers:
        rest = self.n - count[..., None]
        return jnp.where(rest < 0, LOG_ZERO, log_ratio(jnp.maximum(rest, 0), count[..., None]))

    def log_rising(self, size: LogScaled) -> Numbers:
        return log_excess(size.value, self.n)
