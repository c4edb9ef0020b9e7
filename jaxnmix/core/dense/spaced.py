"""A sum over 0…K from about 2√K/spacing of its terms, where those are smooth in N.

Poisson gains blur N by √N at every step. So unless the counts are sharper still, nodes a share of
√N apart give the sum to rounding, by the trapezoidal rule after a smooth change of variable
(Trefethen and Weideman 2014). The first nodes are the whole numbers themselves. This is how
dynamics without survivors, and presence data, reach a large K at a bounded cost.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxnmix.core.distributions import Range
from jaxnmix.core.factorials import clipped_size, log_scaled_rising
from jaxnmix.core.logscale import LOG_ZERO, LogScaled

Nodes = Float[np.ndarray, " nodes"]

# The distances between nodes that are on offer, as shares of √N. The first resolves any step.
SPACINGS = (0.7, 0.45, 0.3, 0.2, 0.125)
# The node at which they begin to spread, and the standard deviation of that bend. They are whole
# numbers to rounding up to the last.
_BEND, _WIDTH, _WHOLE = 34, 3.0, 16
# The rule errs by about exp(-2π² v), where v is the variance of N in units of the nodes' distance.
_LEAST_VARIANCE = 1.15
# N cannot fall below a count, and that edge is not smooth. This much mass may lie beside it.
_AT_EDGE = 1e-8


class _Rule(NamedTuple):
    n: Nodes
    weight: Nodes


@functools.lru_cache(maxsize=256)
def _rule(K: int, spacing: float) -> _Rule:
    """n(j) = j + (spacing²/4) E (j - bend + width · Z)₊² for a normal Z, with the weights n′(j)."""
    j = np.arange(_BEND + 2 * math.sqrt(K) / spacing + 1)
    z = (j - _BEND) / _WIDTH
    below = np.array([math.erfc(-one / math.sqrt(2)) / 2 for one in z]) * (j > _WHOLE / 2)
    density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) * (j > _WHOLE / 2)
    n = j + (spacing * _WIDTH) ** 2 / 4 * ((z**2 + 1) * below + z * density)
    weight = 1 + spacing**2 * _WIDTH / 2 * (z * below + density)
    count = np.searchsorted(n, K) + 1
    return _Rule(n[:count], weight[:count])


def count_nodes(K: int, spacing: float) -> int:
    return len(_rule(K, spacing).n) if spacing else K + 1


@dataclass(frozen=True)
class Spaced:
    """Nodes from 0 to about K, as `distributions.States`. Each mass includes its node's weight."""

    K: int
    dtype: DTypeLike
    spacing: float

    @property
    def n(self) -> Float[Array, " states"]:
        return jnp.asarray(_rule(self.K, self.spacing).n, self.dtype)

    def log_n_factorial(self) -> Float[Array, " states"]:
        n, weight = _rule(self.K, self.spacing)
        return jnp.asarray([math.lgamma(one + 1) for one in n] - np.log(weight), self.dtype)

    def log_factorial(self, count: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return Range(self.K, self.dtype).log_factorial(count)

    def log_falling(self, count: Float[Array, "..."]) -> Float[Array, "... states"]:
        factors = _rule(self.K, self.spacing).n - np.arange(self.K)[:, None]
        logs = np.where(factors > 0, np.log(np.maximum(factors, 1e-300)), LOG_ZERO)
        table = np.maximum(np.cumsum(np.pad(logs, ((1, 0), (0, 0))), 0), LOG_ZERO)
        return jnp.take(jnp.asarray(table, self.dtype), count.astype(jnp.int32), 0, mode="clip")

    def log_rising(self, size: LogScaled) -> Float[Array, "... states"]:
        return log_scaled_rising(clipped_size(size).value, self.n)


def states_of(K: int, dtype: DTypeLike, spacing: float) -> Range | Spaced:
    return Spaced(K, dtype, spacing) if spacing else Range(K, dtype)


def widest_spacing(
    posterior: Float[Array, "sites times states"],
    n: Float[Array, " states"],
    least: Float[Array, "sites times"],
) -> Float[Array, "sites times"]:
    """The widest spacing that resolves each posterior of N, where N is at least `least`."""
    mean = posterior @ n
    variance = posterior @ n**2 - mean**2
    at_edge = jnp.where(n < least[..., None] + 3, posterior, 0).sum(-1) * (least > _WHOLE)
    widest = jnp.sqrt(abs(variance) / (_LEAST_VARIANCE * jnp.maximum(mean, _WHOLE)))
    return jnp.where(at_edge > _AT_EDGE, 0, jnp.where(mean < _WHOLE, jnp.inf, widest))
