"""Mass functions of counts, over a set of states."""

import functools
import math
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxnmix.core.logscale import LOG_ZERO, LogScaled, Probability, softplus


class States(Protocol):
    """The values of N that a sum runs over, on the last axis."""

    @property
    def n(self) -> Float[Array, "... states"]: ...

    def log_factorial(self, count: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """log count!, for counts no larger than the states."""

    def log_falling(self, count: Float[Array, "..."]) -> Float[Array, "... states"]:
        """log n!/(n - count)!, which is LOG_ZERO where n < count."""

    def log_n_factorial(self) -> Float[Array, "... states"]: ...

    def log_rising(self, size: LogScaled) -> Float[Array, "... states"]:
        """log Γ(size + n)/(Γ(size) size^n), which falls smoothly to 0 as size grows."""


@functools.lru_cache(maxsize=32)
def _log_factorials(K: int) -> Float[np.ndarray, " states"]:
    return np.array([math.lgamma(n + 1) for n in range(K + 1)])


@dataclass(frozen=True)
class Range:
    """The states 0…K. Tables stand in for log-gamma, which is slow to compile and to run."""

    K: int
    dtype: DTypeLike

    @property
    def n(self) -> Float[Array, " states"]:
        return lax.iota(self.dtype, self.K + 1)

    def log_n_factorial(self) -> Float[Array, " states"]:
        return jnp.asarray(_log_factorials(self.K), self.dtype)

    def log_factorial(self, count: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.take(self.log_n_factorial(), count.astype(jnp.int32), mode="clip")

    def log_falling(self, count: Float[Array, "..."]) -> Float[Array, "... states"]:
        size = self.K + 1
        table = np.concatenate([np.full(size, -LOG_ZERO), _log_factorials(self.K)])
        padded = jnp.asarray(table, self.dtype)
        starts = jnp.maximum(size - count, 0).astype(jnp.int32).ravel()
        rows = jax.vmap(
            lambda start: lax.dynamic_slice(padded, (start,), (size,), allow_negative_indices=False)
        )(starts)
        return self.log_n_factorial() - rows.reshape(*count.shape, size)

    def log_rising(self, size: LogScaled) -> Float[Array, "... states"]:
        log_previous = np.concatenate([[LOG_ZERO, LOG_ZERO], np.log(np.arange(1, self.K + 1))])
        terms = softplus(jnp.asarray(log_previous[: self.K + 1], self.dtype) - size.log)
        return jnp.cumsum(terms, axis=-1)

    def log_binomials(self) -> Float[Array, "states states"]:
        """log C(row, column)."""
        return self.log_falling(self.n).T - self.log_n_factorial()


def poisson(mean: LogScaled, states: States) -> LogScaled:
    """mean^n exp(-mean)/n!."""
    return (mean**states.n).times_exp(-mean.value - states.log_n_factorial())


def negative_binomial(mean: LogScaled, size: LogScaled, states: States) -> LogScaled:
    """mean^n/n! · Γ(size + n)/(Γ(size) size^n) · (1 + mean/size)^-(size + n).

    Written as a correction to the Poisson, it stays accurate for a huge size.
    """
    spread = jnp.log1p(mean.times_exp(-size.log).value)
    correction = states.log_rising(size) - (states.n + size.value) * spread
    return (mean**states.n).times_exp(correction - states.log_n_factorial())


def thinning(probability: Probability, states: Range) -> LogScaled:
    """Binomial(column; row, probability), on two new last axes."""
    yes, no = probability.map(lambda part: part[..., None, None])
    lost = jnp.maximum(states.n[:, None] - states.n, 0)
    return (yes**states.n * no**lost).times_exp(states.log_binomials())


def sample_count(
    rng: np.random.Generator,
    mean: Float[np.ndarray, "*shape"],
    size: Float[np.ndarray, "..."] | None = None,
) -> Float[np.ndarray, "*shape"]:
    """Poisson draws, or negative binomial ones where a size is given."""
    if size is not None:
        mean = mean * rng.gamma(size, 1 / size, mean.shape)
    return rng.poisson(mean).astype(float)
