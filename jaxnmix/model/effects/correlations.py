"""Stationary correlation between effects in space or time, as glmmTMB's `exp` and `ar1` have it.

A Gaussian field has exp(-distance/range), and an autoregression rho^|time apart|. Each has one
parameter θ, which is log range or Fisher's z of rho.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxnmix.core.compiling import AnyArray, array_module
from jaxnmix.data.formulas.random import RandomTerm

Points = Float[np.ndarray, "points dimensions"]

# Correlations that are all this near to 0, or to ±1, put θ on its boundary.
_AT_END = 1e-3


@dataclass(frozen=True)
class Correlation:
    """That of the effects at some points. It is part of a program's identity, so it is hashable."""

    # "range" or "rho".
    parameter: str
    points: tuple[tuple[float, ...], ...]

    @staticmethod
    def of(term: RandomTerm) -> "Correlation | None":
        if term.points is None:
            return None
        return Correlation(term.correlation_parameter, tuple(map(tuple, term.points.tolist())))

    @functools.cached_property
    def distances(self) -> Float[np.ndarray, "points points"]:
        return distances(np.array(self.points), np.array(self.points))

    @functools.cached_property
    def start(self) -> float:
        """θ at which effects a usual distance apart are nearly independent, and neighbours not."""
        if self.parameter == "range":
            return math.log(self.distances.mean() / 5)
        return math.atanh(0.3 ** (1 / self.distances[self.distances > 0].min()))

    def at(self, theta: AnyArray, apart: Float[np.ndarray, "*shape"]) -> Float[AnyArray, "*shape"]:
        xp = array_module(theta)
        if self.parameter == "range":
            return xp.exp(apart.astype(theta.dtype) * -xp.exp(-theta))
        return xp.tanh(theta) ** np.rint(apart).astype(np.int32)

    def root(self, theta: AnyArray) -> Float[AnyArray, "points points"]:
        """The Cholesky factor. A search asks for the same one many times."""
        return _kept_root(self, theta[()]) if array_module(theta) is np else _root(self, theta)

    def on_boundary(self, theta: np.float64) -> bool:
        sizes = abs(self.at(theta, self.distances[self.distances > 0]))
        return bool(
            sizes.min() > 1 - _AT_END or (self.parameter == "range" and sizes.max() < _AT_END)
        )


def distances(first: Points, second: Points) -> Float[np.ndarray, "first second"]:
    from scipy.spatial.distance import cdist

    return cdist(first, second)


def _root(correlation: Correlation, theta: AnyArray) -> Float[AnyArray, "points points"]:
    xp, matrix = array_module(theta), correlation.at(theta, correlation.distances)
    # Rounding must not make the matrix singular where every correlation is near 1.
    jitter = np.sqrt(xp.finfo(theta.dtype).eps) / 100
    return xp.linalg.cholesky(matrix + jitter * xp.eye(len(matrix), dtype=theta.dtype))


_kept_root = functools.lru_cache(maxsize=6)(_root)
