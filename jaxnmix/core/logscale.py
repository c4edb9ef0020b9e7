"""Non-negative numbers held as logarithms, with exact derivatives at zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

# Stands for log 0. Its exponential is exactly 0, and unlike -inf it gives no NaN when multiplied.
LOG_ZERO = -1e25


def _zero_scale(like: Float[Array, "..."]) -> float:
    """The size given to an exact zero: negligible in a sum, yet its inverse square is finite."""
    return 1e-30 if like.dtype == jnp.float64 else 1e-9


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogScaled:
    """The number `factor * exp(log)`.

    A logarithm alone cannot carry a derivative at 0, which gamma = 0 and omega = 1 need. There
    `factor` is 0 and carries the first two derivatives; elsewhere it is 1. Link-scale values
    never reach 0, so they have no factor and pay nothing for it.
    """

    log: Float[Array, "*shape"]
    factor: Float[Array, "*shape"] | None = None

    @staticmethod
    def of(value: Float[Array, "*shape"]) -> "LogScaled":
        zero, scale = value == 0, _zero_scale(value)
        return LogScaled(
            jnp.log(jnp.where(zero, scale, value)), jnp.where(zero, value / scale, 1.0)
        )

    @property
    def value(self) -> Float[Array, "*shape"]:
        return jnp.exp(self.log) if self.factor is None else self.factor * jnp.exp(self.log)

    @property
    def logarithm(self) -> Float[Array, "*shape"]:
        """The plain logarithm, with -inf for zero."""
        zero = self.log < LOG_ZERO / 2
        return jnp.where(
            zero if self.factor is None else zero | (self.factor == 0), -jnp.inf, self.log
        )

    def with_factor(self) -> "LogScaled":
        """The same numbers with a factor as large as the log, as loops and reshaping need."""
        factor = jnp.ones((), self.log.dtype) if self.factor is None else self.factor
        return LogScaled(*jnp.broadcast_arrays(self.log, factor))

    def map(self, rearrange: Callable[[Array], Array]) -> "LogScaled":
        return jax.tree.map(rearrange, self if self.factor is None else self.with_factor())

    def __getitem__(self, index: Any) -> "LogScaled":
        return self.map(lambda part: part[index])

    def times_exp(self, exponent: ArrayLike) -> "LogScaled":
        return LogScaled(self.log + exponent, self.factor)

    def __mul__(self, other: "LogScaled") -> "LogScaled":
        if self.factor is None or other.factor is None:
            return LogScaled(
                self.log + other.log, other.factor if self.factor is None else self.factor
            )
        return LogScaled(self.log + other.log, self.factor * other.factor)

    def __pow__(self, count: ArrayLike) -> "LogScaled":
        """A whole, non-negative power."""
        if self.factor is None:
            return LogScaled(self.log * count)
        higher = jnp.where(count == 2, self.factor**2, lax.stop_gradient(self.factor))
        factor = jnp.where(count == 0, 1.0, jnp.where(count == 1, self.factor, higher))
        return LogScaled(self.log * count, factor)

    def __add__(self, other: "LogScaled") -> "LogScaled":
        peak = _peak(jnp.maximum(self.log, other.log))
        total = self.times_exp(-peak).value + other.times_exp(-peak).value
        return _rescaled(total, peak, self.factor is not None or other.factor is not None)

    def peak(self, axis: int = -1) -> Float[Array, "..."]:
        """The largest log along an axis, which is kept, as a constant to scale by."""
        return _peak(jnp.max(lax.stop_gradient(self.log), axis, keepdims=True))

    def sum(self, axis: int = -1) -> "LogScaled":
        """By the log-sum-exp identity."""
        full = self.map(jnp.asarray)
        peak = full.peak(axis)
        total = full.times_exp(-peak).value.sum(axis)
        return _rescaled(total, jnp.squeeze(peak, axis), self.factor is not None)

    def scaled(self) -> tuple[Float[Array, "*shape"], Float[Array, "..."]]:
        """Plain numbers whose largest on the last axis is 1, and the log of their divisor."""
        peak = self.peak()
        return self.times_exp(-peak).value, peak[..., 0]

    def prod(self, axis: int = -1) -> "LogScaled":
        full = self.map(jnp.asarray)
        return LogScaled(
            full.log.sum(axis), None if full.factor is None else full.factor.prod(axis)
        )

    def where(self, condition: ArrayLike, other: "LogScaled") -> "LogScaled":
        """These numbers where the condition holds, and the others elsewhere."""
        log = jnp.where(condition, self.log, other.log)
        if self.factor is None and other.factor is None:
            return LogScaled(log)
        first, second = (1.0 if part.factor is None else part.factor for part in (self, other))
        return LogScaled(log, jnp.where(condition, first, second))

    def or_zero(self, keep: ArrayLike) -> "LogScaled":
        return LogScaled(jnp.where(keep, self.log, LOG_ZERO), self.factor)

    def or_one(self, keep: ArrayLike) -> "LogScaled":
        return self.where(keep, LogScaled(jnp.zeros((), self.log.dtype)))


def _peak(log: Float[Array, "..."]) -> Float[Array, "..."]:
    # Scaling by LOG_ZERO itself would turn zeros into rounding noise.
    return lax.stop_gradient(jnp.where(log < LOG_ZERO / 2, 0.0, log))


def _rescaled(total: Float[Array, "..."], peak: Float[Array, "..."], has_factor: bool) -> LogScaled:
    zero = total == 0
    log = peak + jnp.log(jnp.where(zero, 1.0, total))
    if has_factor:
        return LogScaled(jnp.where(zero & (peak == 0), LOG_ZERO, log), jnp.where(zero, total, 1.0))
    return LogScaled(jnp.where(zero, LOG_ZERO, log))


class Probability(NamedTuple):
    """A probability and its complement, so that neither loses digits near 1."""

    yes: LogScaled
    no: LogScaled

    @staticmethod
    def of(value: Float[Array, "*shape"]) -> "Probability":
        return Probability(LogScaled.of(value), LogScaled.of(1 - value))

    @staticmethod
    def from_logit(logit: Float[Array, "*shape"]) -> "Probability":
        return Probability(LogScaled(-softplus(-logit)), LogScaled(-softplus(logit)))

    def map(self, rearrange: Callable[[Array], Array]) -> "Probability":
        return Probability(self.yes.map(rearrange), self.no.map(rearrange))

    def or_never(self, keep: ArrayLike) -> "Probability":
        return Probability(self.yes.or_zero(keep), self.no.or_one(keep))


@jax.custom_jvp
def softplus(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + exp(x)), with derivatives that stay short to compile and accurate in both tails."""
    return lax.max(x, jnp.zeros_like(x)) + lax.log1p(lax.exp(-lax.abs(x)))


softplus.defjvps(lambda tangent, _, x: tangent * lax.logistic(x))
