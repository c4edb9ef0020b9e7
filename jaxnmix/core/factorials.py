"""Ratios of huge factorials, by Stirling's series with the large terms cancelled on paper.

`gammaln` would not do: a difference of two of its values errs by about ε n log n, which at a
million animals is 3e-9 in float64 and 2 in float32.
"""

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
# δ(1), δ(2), …, which stand in for the series below its range.
_REMAINDERS = np.array(
    [math.lgamma(x) - (x - 0.5) * math.log(x) + x - _LOG_ROOT_TWO_PI for x in range(1, _SHIFT)]
)


def _stirling_series(x: Numbers) -> Numbers:
    """1/12x - 1/360x³ + …, by Horner's rule."""
    inverse, total = 1 / x, jnp.asarray(_SERIES[0], x.dtype)
    for coefficient in _SERIES[1:]:
        total = total * inverse**2 + coefficient
    return total * inverse


def _remainder(x: Numbers) -> Numbers:
    """Stirling's remainder, δ(x) = log Γ(x) - (x - ½) log x + x - ½ log 2π.

    A small x is brought into the series' range by Γ(x + 10) = x (x + 1) … (x + 9) Γ(x).
    """
    small = x < _SHIFT
    low = jnp.where(small, x, 1.0)
    # The ten factors, paired from both ends.
    pair = low * (low + 9)
    product = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    shifted = (low + 9.5) * jnp.log(low + _SHIFT) - (low - 0.5) * jnp.log(low) - jnp.log(product)
    series = _stirling_series(jnp.where(small, x + _SHIFT, x))
    return series + jnp.where(small, shifted - _SHIFT, 0.0)


def _whole_remainder(x: Numbers) -> Numbers:
    """δ(x) for whole numbers, where a table makes it much cheaper."""
    index = (jnp.clip(x, 1, _SHIFT - 1) - 1).astype(jnp.int32)
    small = (
        jnp.asarray(_REMAINDERS, x.dtype).at[index].get(mode="clip", wrap_negative_indices=False)
    )
    return jnp.where(x < _SHIFT, small, _stirling_series(x))


def _leading_terms(start: Numbers, count: Numbers) -> Numbers:
    """`log_scaled_rising` by Stirling's formula, without the remainders."""
    return (start + count - 0.5) * jnp.log1p(count / start) - count


def log_scaled_rising(start: Numbers, count: Numbers) -> Numbers:
    """log Γ(start + count)/(Γ(start) start^count): a rising factorial over its leading power."""
    return _leading_terms(start, count) + _remainder(start + count) - _remainder(start)


def log_factorial_ratio(n: Numbers, offset: Numbers) -> Numbers:
    """log (n + offset)!/n! for whole numbers, with an error in proportion to the offset."""
    remainders = _whole_remainder(n + 1 + offset) - _whole_remainder(n + 1)
    return _leading_terms(n + 1, offset) + remainders + offset * jnp.log(n + 1)


def log_count_mass(n: Numbers, mean: LogScaled, size: LogScaled | None) -> Numbers:
    """log P(n) for a Poisson or negative binomial count, in saddlepoint form (Loader 2000).

    For a Poisson, that is -n (eᵈ - 1 - d) - ½ log 2πn - δ(n) with d = log(mean/n), whose terms are
    small wherever n is likely. The caller must supply the `factor` of `mean ** n`.
    """
    positive, shift, dispersion = jnp.maximum(n, 1), jnp.zeros_like(n), jnp.zeros_like(n)
    if size is not None:
        k = size.value
        shift = jnp.log1p(n / k) - jnp.log1p(mean.times_exp(-size.log).value)
        dispersion = _remainder(k + n) - _remainder(k) - jnp.log1p(n / k) / 2
        dispersion -= k * (jnp.expm1(shift) - shift)
    d = mean.log + shift - jnp.log(positive)
    half_deviance = jnp.where(n > 0, n * (jnp.expm1(d) - d), mean.times_exp(shift).value)
    log_normaliser = jnp.where(
        n > 0, jnp.log(positive) / 2 + _LOG_ROOT_TWO_PI + _whole_remainder(positive), 0.0
    )
    return dispersion - half_deviance - log_normaliser


def clipped_size(size: LogScaled) -> LogScaled:
    """A negative binomial's size, kept where its square and inverse square are finite."""
    limit = 100.0 if size.log.dtype == jnp.float64 else 25.0
    return LogScaled(jnp.clip(size.log, -limit, limit))


class WholeNumbers(NamedTuple):
    """Any whole numbers, as `distributions.States`."""

    n: Float[Array, "... states"]

    def log_factorial(self, count: Numbers) -> Numbers:
        stirling = (count + 0.5) * jnp.log(count + 1) - (count + 1) + _LOG_ROOT_TWO_PI
        return stirling + _whole_remainder(count + 1)

    def log_n_factorial(self) -> Numbers:
        return self.log_factorial(self.n)

    def log_falling(self, count: Numbers) -> Numbers:
        rest = self.n - count[..., None]
        return jnp.where(
            rest < 0, LOG_ZERO, log_factorial_ratio(jnp.maximum(rest, 0), count[..., None])
        )

    def log_rising(self, size: LogScaled) -> Numbers:
        return log_scaled_rising(size.value, self.n)
