"""The likelihood given the random effects, with its derivatives, and the mode of the effects."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnmix.model.effects.arrowhead import Arrowhead, Root
from jaxnmix.model.effects.layout import Effects
from jaxnmix.model.effects.marginal import by_unit, for_each_effect, shortening, sums_by_unit
from jaxnmix.model.local import Vector
from jaxnmix.model.ranges import BySite, Ranges

EffectVector = Float[np.ndarray, " effects"]

_MAX_STEPS, _MAX_RETREATS = 40, 12


class Mode(NamedTuple):
    """The standardised effects b that are likeliest, and what holds there."""

    b: EffectVector
    sites: BySite
    # log p(counts | b) - |b|²/2, for each cluster, or in all if some effects are shared.
    log_density: Float[np.ndarray, " units"]
    # ∇ℓ and -∇²ℓ in the effects u = Λb.
    score: EffectVector
    information: Arrowhead
    # Of the covariance (I + Λᵀ information Λ)⁻¹, and the log determinant of its inverse.
    root: Root
    log_determinant: Float[np.ndarray, " units"]
    # The Newton step that is left.
    step: EffectVector


@dataclass(frozen=True, eq=False)
class Joint:
    """Its points are in the optimiser's coordinates: fixed coefficients, then Cholesky entries."""

    # The conditional likelihood, and the matrix from the fixed coordinates to its coefficients.
    ranges: Ranges
    transform: Float[np.ndarray, "coefficients fixed"]
    # Which of its coefficients each slot is.
    slots: Int[np.ndarray, " slots"]
    effects: Effects

    @property
    def fixed(self) -> int:
        return self.transform.shape[1]

    @functools.cached_property
    def loadings(self) -> tuple[np.ndarray, np.ndarray]:
        """How each site's coordinates z depend on the fixed coordinates, and on the slots."""
        matrix = self.ranges.design.loadings(len(self.ranges.frequencies))
        return matrix @ self.transform, matrix[..., self.slots]

    @functools.cached_property
    def factor_slopes(self) -> Float[np.ndarray, "entries slots slots"]:
        """∂Λ in each entry."""
        count = sum(self.effects.sizes.values())
        return np.stack([self.effects.factor(unit) for unit in np.eye(count)])

    def factor(self, at: Vector) -> Float[np.ndarray, "slots slots"]:
        return np.tensordot(at[self.fixed :], self.factor_slopes, 1)

    def coefficients(self, at: Vector, b: EffectVector) -> Float[np.ndarray, "coefficients *sites"]:
        """Those that `ranges` takes."""
        by_site = self.effects.times(self.factor(at), b)[self.effects.places]
        columns = np.tile((self.transform @ at[: self.fixed])[:, None], len(by_site))
        columns[self.slots] = by_site.T
        return columns if self.effects.own else columns[:, 0]

    def given(self, at: Vector, b: EffectVector) -> tuple[BySite, Float[np.ndarray, " units"]]:
        """Each site's terms, and the log density of each unit. It is -inf where a site fails."""
        sites, effects = self.ranges.by_site(self.coefficients(at, b)), self.effects
        values = effects.by_cluster(np.where(sites.check.finite, sites.value, -np.inf))
        return sites, by_unit(effects, values, 0.0) - sums_by_unit(effects, b**2) / 2

    def to_effects(self, by_site: Float[np.ndarray, "sites local columns"]) -> Any:
        """Zᵀ times columns that are in each site's coordinates z."""
        shared, own = np.split(self.loadings[1], [self.effects.shared], 2)
        within = self.effects.by_cluster(own.mT @ by_site)
        return np.vstack([summed(shared, by_site), within.reshape(-1, by_site.shape[2])])

    def to_sites(self, columns: Float[np.ndarray, "effects columns"]) -> Any:
        """Z times columns of effects."""
        count, effects = self.effects.shared, self.effects
        shared, own = np.split(self.loadings[1], [count], 2)
        within = columns[count:].reshape(effects.clusters, effects.own, columns.shape[1])
        return shared @ columns[:count] + own @ within[effects.cluster]

    def mode(self, at: Vector, b: EffectVector, tolerance: float) -> Mode | None:
        """By Newton's method from b, to within a squared distance in standard deviations.

        Units that are independent each retreat by themselves.
        """
        effects, factor = self.effects, self.factor(at)
        sites, density = self.given(at, b)
        for _ in range(_MAX_STEPS * bool(np.isfinite(density).all())):
            score, information = self._in_effects(sites)
            gradient = effects.times(factor.T, score) - b
            root, *logs = information.standardised(factor).inverse_root()
            step = root.covariance_times(gradient[:, None])[:, 0]
            if (
                sums_by_unit(effects, step * gradient).max()
                < tolerance + 1e-13 * abs(density).max()
            ):
                return Mode(
                    b, sites, density, score, information, root, by_unit(effects, *logs), step
                )
            step *= for_each_effect(effects, shortening(effects, at[self.fixed :], step))
            for _ in range(_MAX_RETREATS):
                sites, trial = self.given(at, b + step)
                if not (worse := trial < density - 1e-6).any():
                    break
                step = np.where(for_each_effect(effects, worse), step / 3, step)
            else:
                return None
            b, density = b + step, trial
        return None

    def _in_effects(self, sites: BySite) -> tuple[EffectVector, Arrowhead]:
        count, slots = self.effects.shared, self.loadings[1]
        products = -sites.hessian @ slots
        rows = self.effects.by_cluster(slots[..., count:].mT @ products)
        shared = summed(slots[..., :count], products[..., :count])
        score = self.to_effects(sites.gradient[..., None])[:, 0]
        return score, Arrowhead(shared, rows[..., :count], rows[..., count:])


def summed(
    left: Float[np.ndarray, "sites local a"], right: Float[np.ndarray, "sites local b"]
) -> Any:
    """Σ leftᵀ right over the sites."""
    return np.tensordot(left, right, ((0, 1), (0, 1)))
