"""The density that the random effects are integrated out of, and its mode.

With u = Λb, it is exp f(b) for f(b) = log p(counts | b) - |b|²/2. Row r has the coordinates
z = A x + B u, where x is the fixed part of the optimiser's point. The rest are the entries of Λ.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnmix.model.effects.arrowhead import Arrowhead, Root
from jaxnmix.model.effects.layout import Effects, Factor
from jaxnmix.model.effects.marginal import by_unit, for_each_effect, shortened, sums_by_unit
from jaxnmix.model.effects.variances import positions
from jaxnmix.model.evaluator import Evaluator, RowTerms
from jaxnmix.model.local import Coordinates, LocalDesign, Vector

EffectVector = Float[np.ndarray, " effects"]
Columns = Float[np.ndarray, "effects columns"]
ByRow = Float[np.ndarray, "rows local columns"]
# How a row's coordinates depend on the effects in its slots.
Loadings = Float[np.ndarray, "rows local slots"]

_MAX_STEPS, _MAX_RETREATS = 40, 12
# The step for differences of Λ, and the rows times own effects that make a cluster large.
_DIFFERENCE, _LARGE_CLUSTER = 2.0**-10, 500


class Mode(NamedTuple):
    """The standardised effects b that are likeliest, and what holds there."""

    b: EffectVector
    terms: RowTerms
    # f(b), for each cluster, or in all if some effects are shared.
    log_density: Float[np.ndarray, " units"]
    # A root of (-∇²f)⁻¹, and the log determinant of -∇²f.
    root: Root
    log_determinant: Float[np.ndarray, " units"]
    # The gradient that is left, and the Newton step that it gives.
    gradient: EffectVector
    step: EffectVector


class Integrand:
    """Its evaluator holds the likelihood given the effects, whose slots are some of its columns."""

    def __init__(
        self,
        evaluator: Evaluator,
        transform: Float[np.ndarray, "coefficients fixed"],
        slots: Int[np.ndarray, " slots"],
        effects: Effects,
    ) -> None:
        design: LocalDesign = evaluator.design
        matrix = design.loadings(len(evaluator.frequencies))
        self.fixed_loadings: ByRow = times(matrix, transform)
        self.loadings: Loadings = matrix[..., slots]
        self.evaluator, self.effects, self.fixed = evaluator, effects, transform.shape[1]
        self.cluster = evaluator.for_each_row(np.asarray(effects.cluster))
        self._kept_factor = functools.lru_cache(maxsize=2)(
            lambda own: effects.factor(np.array(own))
        )
        self._kept_slopes = functools.lru_cache(maxsize=1)(functools.partial(_slopes, effects))

    @functools.cached_property
    def ranks(self) -> tuple[int, int]:
        """The most dimensions that the effects move in a row: in all, and of shared coordinates."""
        loadings = self.loadings / np.maximum(abs(self.loadings).max((0, 1)), 1e-300)

        def rank(part: Loadings) -> int:
            values = np.linalg.eigvalsh(part @ part.mT)
            return int((values > 1e-12 * values.max(initial=0)).sum(1).max())

        moved, shared = loadings.any((0, 2)), self.evaluator.design.is_shared
        return rank(loadings[:, moved]), rank(loadings[:1, moved & shared])

    def factor(self, at: Vector) -> Factor:
        return self._kept_factor(tuple(at[self.fixed :]))

    def factor_slopes(self, at: Vector) -> list[Factor]:
        """∂Λ in each of its entries."""
        is_linear = not any(term.correlation for term in self.effects.terms)
        return self._kept_slopes(tuple(at[self.fixed :] * (not is_linear)))

    def factor_curvatures(self, at: Vector) -> dict[tuple[int, int], Factor]:
        """∂²Λ in the pairs of the optimiser's coordinates where it is not 0."""
        effects, entries, found = self.effects, at[self.fixed :], {}
        for term, places in zip(effects.terms, positions(effects.terms), strict=True):
            if term.correlation is not None:
                (sd, theta), (by_sd, by_theta) = self.fixed + places, np.eye(len(entries))[places]
                step = _DIFFERENCE * by_theta
                above, below = effects.factor(entries + step), effects.factor(entries - step)
                found[theta, theta] = (above + below - 2 * self.factor(at)) / _DIFFERENCE**2
                found[sd, theta] = _slope(effects, np.where(by_sd, 1, entries), by_theta)
        return found

    def coordinates(self, at: Vector, b: EffectVector) -> Coordinates:
        u = self.effects.times(self.factor(at), b[:, None])
        fixed = times(self.fixed_loadings, at[: self.fixed, None])
        return (fixed + self.to_rows(self.loadings, u))[..., 0]

    def given(
        self,
        at: Vector,
        b: EffectVector,
        near: RowTerms | None,
        kept: Bool[np.ndarray, " clusters"] | None = None,
    ) -> tuple[RowTerms, Float[np.ndarray, " units"]]:
        """Each row's terms, and f(b) for each unit that is kept. It is -inf where a row fails."""
        evaluator = self.evaluator if kept is None else self.evaluator.only(kept[self.cluster])
        terms = evaluator(self.coordinates(at, b), near)
        values = self.by_cluster(np.where(terms.check.finite, terms.value, -np.inf))
        return terms, by_unit(self.effects, values, 0.0) - sums_by_unit(self.effects, b**2) / 2

    def mode(
        self, at: Vector, b: EffectVector, near: RowTerms | None, tolerance: float
    ) -> Mode | RowTerms:
        """By Newton's method from b, to within a squared distance in standard deviations.

        Units that are independent each retreat by themselves. If it fails, its last terms say why.
        """
        effects, loadings = self.effects, self.loadings_times(self.factor(at))
        terms, density = self.given(at, b, near)
        for _ in range(_MAX_STEPS * bool(np.isfinite(density).all())):
            score = self.to_effects(loadings, terms.gradient[..., None])[:, 0]
            information = self.crossproduct(loadings, -terms.hessian @ loadings)
            root, *logs = information.plus_identity().inverse_root()
            gradient = score - b
            step = root.covariance_times(gradient[:, None])[:, 0]
            left = sums_by_unit(effects, step * gradient).max()
            if left < tolerance + 1e-13 * abs(density).max():
                return Mode(b, terms, density, root, by_unit(effects, *logs), gradient, step)
            step = shortened(effects, at[self.fixed :], step)
            for _ in range(_MAX_RETREATS):
                terms, trial = self.given(at, b + step, terms)
                if not (worse := trial < density - 1e-6).any():
                    break
                step = np.where(for_each_effect(effects, worse), step / 3, step)
            else:
                break
            b, density = b + step, trial
        return terms

    # Sums and products over the rows

    def by_cluster(self, by_row: np.ndarray) -> np.ndarray:
        by_site = by_row.reshape(self.evaluator.sites, -1, *by_row.shape[1:]).sum(1)
        return self.effects.by_cluster(by_site)

    def to_rows(self, loadings: Loadings, columns: Columns) -> ByRow:
        """B times columns of effects."""
        count, effects = self.effects.shared, self.effects
        product = times(loadings[..., :count], columns[:count])
        if effects.own:
            within = columns[count:].reshape(effects.clusters, effects.own, columns.shape[1])
            product += self._times_own(loadings[..., count:], within)
        return product

    def loadings_times(self, factor: Factor) -> Loadings:
        """BΛ, the loadings on the standardised effects, or with a derivative of Λ, theirs."""
        count, size = self.effects.shared, self.effects.own
        if len(factor) == count + size:
            return times(self.loadings, factor)
        own = self._times_own(
            self.loadings[..., count:], factor[count:].reshape(-1, size, count + size)
        )
        return times(self.loadings[..., :count], factor[:count]) + own

    def to_effects(self, loadings: Loadings, columns: ByRow) -> Columns:
        """Bᵀ times columns of coordinates."""
        count = self.effects.shared
        own = self._within(loadings[..., count:], columns).reshape(-1, columns.shape[2])
        return np.vstack([summed(loadings[..., :count], columns), own])

    def crossproduct(self, left: Loadings, right: Loadings) -> Arrowhead:
        """Σ leftᵀ right over the rows, in the blocks on and below the diagonal."""
        count = self.effects.shared
        rows = self._within(left[..., count:], right)
        return Arrowhead(summed(left[..., :count], right[..., :count]), *np.split(rows, [count], 2))

    def symmetric_product(self, left: Loadings, right: Loadings) -> Arrowhead:
        """The mean of that product and its transpose."""
        count, (shared, cross, own) = self.effects.shared, self.crossproduct(left, right)
        cross = cross + self._within(right[..., count:], left[..., :count])
        return Arrowhead((shared + shared.T) / 2, cross / 2, (own + own.mT) / 2)

    def whitened(self, loadings: Loadings, root: Root) -> Loadings:
        """The loadings on independent standard normal values, for effects with this root."""
        own = self._times_own(loadings[..., self.effects.shared :], root.own)
        return np.concatenate([self.to_rows(loadings, root.shared), own], 2)

    @functools.cached_property
    def _rows_by_cluster(self) -> list[Int[np.ndarray, " own"]]:
        """For loops over the clusters, which pay once those are large. Otherwise it is empty."""
        if self.effects.own * len(self.cluster) < _LARGE_CLUSTER * self.effects.clusters:
            return []
        return [np.flatnonzero(self.cluster == one) for one in range(self.effects.clusters)]

    def _times_own(self, by_row: ByRow, matrices: Float[np.ndarray, "clusters own other"]) -> ByRow:
        """Every row's matrix times that of its cluster."""
        if not self._rows_by_cluster:
            return by_row @ matrices[self.cluster]
        product = np.zeros((*by_row.shape[:2], matrices.shape[2]))
        for rows, matrix in zip(self._rows_by_cluster, matrices, strict=True):
            product[rows] = times(by_row[rows], matrix)
        return product

    def _within(self, left: ByRow, right: ByRow) -> Float[np.ndarray, "clusters left right"]:
        if self._rows_by_cluster:
            return np.array([summed(left[rows], right[rows]) for rows in self._rows_by_cluster])
        sites, depth = self.evaluator.sites, len(left) // self.evaluator.sites * left.shape[1]
        left, right = (part.reshape(sites, depth, part.shape[2]) for part in (left, right))
        return self.effects.by_cluster(left.mT @ right)


def _slope(effects: Effects, entries: Vector, direction: Vector) -> Factor:
    """By central differences, which are exact in every entry but a θ."""
    step = _DIFFERENCE * direction
    return (effects.factor(entries + step) - effects.factor(entries - step)) / (2 * _DIFFERENCE)


def _slopes(effects: Effects, entries: tuple[float, ...]) -> list[Factor]:
    return [_slope(effects, np.array(entries), unit) for unit in np.eye(len(entries))]


def times(by_row: ByRow, matrix: Float[np.ndarray, "columns other"]) -> ByRow:
    """Every row's matrix times this one, as a single product."""
    rows, local, columns = by_row.shape
    return (by_row.reshape(rows * local, columns) @ matrix).reshape(rows, local, matrix.shape[1])


def summed(left: ByRow, right: ByRow) -> Float[np.ndarray, "left right"]:
    """Σ leftᵀ right over the rows."""
    return np.tensordot(left, right, ((0, 1), (0, 1)))
