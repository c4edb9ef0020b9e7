"""What the optimiser sees: the log-likelihood and its derivatives, in whitened coordinates."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxnmix.core.engines import DISTORTING, RangeCheck
from jaxnmix.estimation import coordinates
from jaxnmix.model.likelihood import Likelihood
from jaxnmix.model.local import Square, Vector
from jaxnmix.model.ranges import Ranges

# Below this many sites, looking for repeats takes longer than computing them.
_FEW_SITES = 128
# Where rounding hides any further gain in log-likelihood, this much may be left.
ROUNDING = 1e-5


class Point(NamedTuple):
    at: Vector
    # It is -inf unless the derivatives are finite too.
    value: float
    gradient: Vector
    hessian: Square
    check: RangeCheck
    # The posterior mass beyond the range of N, over all sites.
    tail: float

    @staticmethod
    def failure(at: Vector, check: RangeCheck) -> "Point":
        return Point(at, -math.inf, np.nan * at, np.nan * np.outer(at, at), check, math.nan)

    @property
    def failed(self) -> bool:
        """Whether some site's value is not finite, or may have lost accuracy."""
        return bool(self.check.failed.any())

    @property
    def reaches_bound(self) -> bool:
        """Whether the range of N holds the estimates down."""
        return self.tail > DISTORTING

    def holding(self, direction: Vector) -> "Point":
        """With no slope along a direction, and curvature there, so that Newton steps avoid it."""
        along = np.outer(direction, direction) / (direction @ direction)
        across = np.eye(len(direction)) - along
        hessian = across @ self.hessian @ across - along
        return self._replace(gradient=across @ self.gradient, hessian=hessian)


@dataclass(frozen=True, eq=False)
class Objective:
    """A weighted sum of site terms, each a function of that site's linear predictors."""

    ranges: Ranges
    # From the optimiser's coordinates to the coefficients that `ranges` takes.
    transform: Float[np.ndarray, "coefficients rank"]

    # Whether each evaluation builds on the last, so that searches cannot run side by side.
    is_sequential: ClassVar[bool] = False

    @staticmethod
    def of(
        likelihood: Likelihood, frequencies: np.ndarray | None = None, **more: Any
    ) -> "Objective":
        """By default, sites with the same counts and covariates are computed once."""
        working, transform = coordinates.working_basis(likelihood)
        frequencies = _distinct(likelihood) if frequencies is None else frequencies
        return Objective(Ranges.of(working, frequencies, **more), transform)

    def __call__(self, at: Vector) -> Point:
        transform = self.transform
        value, gradient, hessian, check = self.ranges.total(transform @ at)
        if not (check.finite.all() and np.isfinite(hessian).all()):
            return Point.failure(at, check)
        hessian = transform.T @ hessian @ transform
        return Point(at, value, gradient @ transform, hessian, check, self.ranges.tail(check))

    @property
    def value_error(self) -> float:
        """Below this, two values say less about which point is higher than their gradients do."""
        return ROUNDING

    def coefficients(self, at: Vector) -> Vector:
        """Those that `ranges` takes."""
        return self.transform @ at

    def rough(self) -> "Objective":
        """A cheaper version, if there is one, that is good to a few tenths."""
        return self

    def over(self, ranges: Ranges) -> "Objective":
        return replace(self, ranges=ranges)

    def widened(self, point: Point) -> "Objective | None":
        """With better engines for the sites that need them at this point, if there are any."""
        ranges = self.ranges.widened(self.coefficients(point.at), point.check)
        return None if ranges is None else self.over(ranges)

    def sample(self, size: int) -> "Objective | None":
        """This many of the sites, drawn at random, unless that is most of them."""
        counted = np.flatnonzero(self.ranges.frequencies)
        if 2 * size > len(counted):
            return None
        kept = np.zeros(len(self.ranges.frequencies), bool)
        kept[np.random.default_rng(0).choice(counted, size, replace=False)] = True
        return self.over(self.ranges.only(kept))


def _distinct(likelihood: Likelihood) -> Float[np.ndarray, " sites"]:
    """Frequency weights that give all of a kind of site to the first of that kind."""
    sites = len(likelihood.survey.y)
    if sites < _FEW_SITES:
        return np.ones(sites)
    designs = [(p.matrix, p.offset) for p in likelihood.predictors.values()]
    leaves = jax.tree.leaves((designs, likelihood.survey))
    rows = np.hstack([part.reshape(sites, -1) for part in leaves if len(part) == sites])
    keys = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    _, first, repeats = np.unique(keys, return_index=True, return_counts=True)
    return np.bincount(first, repeats, sites)
