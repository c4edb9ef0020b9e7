"""The marginal log-likelihood and its two derivatives, by Laplace's method or by quadrature."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnmix.core.engines import RangeCheck
from jaxnmix.estimation.effects.integrand import (
    ByRow,
    EffectVector,
    Integrand,
    Loadings,
    Mode,
    summed,
)
from jaxnmix.model.effects.layout import Factor
from jaxnmix.model.effects.rules import gauss_hermite
from jaxnmix.model.evaluator import RowTerms
from jaxnmix.model.local import Coordinates, Square, Vector

Axes = Float[np.ndarray, "axes rows local"]

# The step on the link scale for differences of the rows' exact Hessians.
_DIFFERENCE = 2e-3
# They follow to first order for this many standard errors, or twice as many link-scale units.
_NEARBY = 0.1
# Laplace's error is gauged along at most this many axes of a cluster's effects, and of the shared.
_MOST_AXES = 3
# A node with less than this share of its cluster's integral may be inaccurate at no cost.
_NO_WEIGHT = 1e-8


class HigherDerivatives(NamedTuple):
    """The first two derivatives of each row's Hessian, along the axes that its effects move."""

    # Where they were taken: the optimiser's point, and the rows' coordinates.
    at: Vector
    coordinates: Coordinates
    # A move z of a row's coordinates has the component dᵀz along the axis whose dual is d.
    duals: Axes
    third: Float[np.ndarray, "axes rows local local"]
    fourth: Float[np.ndarray, "axes rows local local"]

    @staticmethod
    def of(
        integrand: Integrand, at: Vector, mode: Mode, loadings: Loadings, most: int | None
    ) -> "HigherDerivatives":
        """By central differences, along at most this many axes."""
        evaluator, terms = integrand.evaluator, mode.terms
        axes, duals = (part[:most] for part in _independent_axes(integrand, loadings))
        third, fourth = np.zeros((2, len(axes), *terms.hessian.shape))
        for number, axis in enumerate(axes):
            reach = abs(axis[:, None] @ evaluator.design.directions).max(2, keepdims=True)
            if axis[:, evaluator.design.is_shared].any():
                reach = reach.max(keepdims=True)
            step = _DIFFERENCE / np.where(reach > 0, reach, 1)
            above, below = (evaluator.beside(terms, side * step[:, 0] * axis) for side in (1, -1))
            third[number] = (above.hessian - below.hessian) / (2 * step)
            fourth[number] = (above.hessian + below.hessian - 2 * terms.hessian) / step**2
        return HigherDerivatives(at, terms.at, duals, third, fourth)


def _independent_axes(integrand: Integrand, loadings: Loadings) -> tuple[Axes, Axes]:
    """Axes along which each row's coordinates vary independently, and their duals.

    Rows that share a transition matrix must all move its rates alike. So those rates keep their own
    principal axes, each with what it explains of the other coordinates. These come last.
    """
    # Effects whose variance is 0 here may have some at the next point, and need their axes too.
    spread = np.concatenate([loadings, 1e-5 * integrand.loadings], 2)
    is_shared, (all_rank, shared_rank) = integrand.evaluator.design.is_shared, integrand.ranks

    def principal(spread: Loadings, among: np.ndarray, count: int) -> Loadings:
        among = among & integrand.loadings.any((0, 2))
        vectors = np.zeros((*spread.shape[:2], count))
        own = spread[:, among]
        vectors[:, among] = np.linalg.eigh(own @ own.mT)[1][..., ::-1][..., :count]
        return vectors

    shared_duals = principal(spread[:1], is_shared, shared_rank)
    sources = shared_duals[0].T @ spread[0]
    shared_axes = spread @ sources.T / (sources**2).sum(1)
    axes = principal(spread - shared_axes @ sources, ~is_shared, all_rank - shared_rank)
    duals = axes - shared_duals @ (shared_axes.mT @ axes)
    pairs = (axes, shared_axes), (duals, shared_duals.repeat(len(spread), 0))
    axes, duals = (np.concatenate(pair, 2).transpose(2, 0, 1) for pair in pairs)
    return axes, duals


class Integral(NamedTuple):
    """The marginal log-likelihood at a point, and what it shows of the standardised effects b."""

    at: Vector
    value: float
    gradient: Vector
    hessian: Square
    check: RangeCheck
    mode: Mode
    # The posterior mean of b, and how that moves with the point.
    mean: EffectVector
    slopes: Float[np.ndarray, "effects coordinates"]
    # Under quadrature, each node's share of each cluster's integral.
    weights: Float[np.ndarray, "points clusters"] | None = None
    # Under Laplace's method, these are kept for the points nearby, if they have every axis.
    higher: HigherDerivatives | None = None

    def higher_at(self, at: Vector) -> HigherDerivatives | None:
        """Those derivatives, if they were taken near enough to this point."""
        if self.higher is None:
            return None
        step = at - self.higher.at
        is_near = abs(step @ self.hessian @ step) < _NEARBY**2 and abs(step).max() < 2 * _NEARBY
        return self.higher if is_near else None


def jacobian(integrand: Integrand, factor_slopes: Sequence[Factor], b: EffectVector) -> ByRow:
    """∂z/∂x, of the rows' coordinates in the optimiser's, with b held."""
    by_entry = np.stack([integrand.effects.times(slope, b) for slope in factor_slopes], 1)
    random = integrand.to_rows(integrand.loadings, by_entry)
    return np.concatenate([integrand.fixed_loadings, random], 2)


def laplace(
    integrand: Integrand,
    at: Vector,
    mode: Mode,
    most_axes: int | None,
    near: Integral | None = None,
) -> Integral:
    """ℓ(x) = f(x, b̂) - ½ log det H, where H = -∇²f at the mode b̂ (Kristensen et al. 2016).

    The effects are written as w, in which H = I at this point, and P is the rows' loadings on w.
    With W and T for the rows' negative second and their third derivatives, and z′ for the total
    derivative of their coordinates in one element of x,

        H′ = Σ (P′ᵀ W P + Pᵀ W P′ - Pᵀ T[z′] P),    ℓ′ = ∂f - ½ tr H′.

    The Hessian differentiates that once more. It needs w″ only in a product with the gradient of
    log det H, which takes no further solve. With too few axes the derivatives are approximate.
    Where Λ is not linear in x, the Hessian also has the derivative of ℓ along each Λ″.
    """
    fixed, terms, root = integrand.fixed, mode.terms, mode.root
    curvatures = integrand.factor_curvatures(at)
    changes = [*integrand.factor_slopes(at), *curvatures.values()]
    P, *P_slopes = (
        integrand.whitened(integrand.loadings_times(matrix), root)
        for matrix in (integrand.factor(at), *changes)
    )
    W, score, J = -terms.hessian, terms.gradient[..., None], jacobian(integrand, changes, mode.b)
    w_slopes = integrand.to_effects(P, -W @ J)
    w_slopes[:, fixed:] += np.hstack([integrand.to_effects(slope, score) for slope in P_slopes])
    z_slopes = J + integrand.to_rows(P, w_slopes)

    if (higher := None if near is None else near.higher_at(at)) is None:
        higher = HigherDerivatives.of(integrand, at, mode, P, most_axes)
    # With C = P Pᵀ, these are the gradient of ½ tr(C ∇²ℓ) in z, and twice its Hessian.
    P_along = (higher.duals[:, :, None] @ P)[:, :, 0]
    fourth = np.einsum("ar,arij->rij", (P_along**2).sum(2), higher.fourth)
    skew = (higher.third @ (P @ P_along[..., None])).sum(0) / 2
    skew += fourth @ (terms.at - higher.coordinates)[..., None] / 2
    v = integrand.to_effects(P, skew)

    # The mode is not quite exact, and the step that is left corrects for that.
    left = root.transpose_times(mode.gradient[:, None])[:, 0]
    value = (mode.log_density - mode.log_determinant / 2).sum() + left @ (left / 2 + v[:, 0])
    gradient = summed(score, J)[0] + summed(skew, z_slopes)[0] + left @ w_slopes
    gradient[fixed:] -= [np.vdot(W @ slope, P) for slope in P_slopes]

    # Each Λ″ has come this far as a further slope, and only the derivative along it is needed.
    gradient, along_curvatures = np.split(gradient, [len(at)])
    P_slopes = P_slopes[: len(at) - fixed]
    J, w_slopes, z_slopes = (part[..., : len(at)] for part in (J, w_slopes, z_slopes))
    z_shift = integrand.to_rows(P, v)
    along_shift = np.einsum("ar,arij->rij", (higher.duals * z_shift[..., 0]).sum(2), higher.third)
    hessian = w_slopes.T @ w_slopes - summed(J, W @ J)
    hessian += summed(z_slopes, (fourth / 2 + along_shift) @ z_slopes)

    # H′ for each element of x, and the terms of the Hessian that its transpose completes.
    H_slopes, half = [], np.zeros_like(hessian)
    bent = higher.third @ z_slopes
    for i in range(len(at)):
        TP = bent[..., i].transpose(1, 2, 0) @ P_along.swapaxes(0, 1)
        WP = W @ P_slopes[i - fixed] if i >= fixed else 0 * TP
        shared, cross, own = integrand.symmetric_product(P, 2 * WP - TP)
        H_slopes.append(np.r_[shared.ravel(), np.sqrt(2) * cross.ravel(), own.ravel()])
        half[fixed:, i] += [np.vdot(slope, TP - WP / 2) for slope in P_slopes]
    for i, slope in enumerate(P_slopes, fixed):
        half[i] += integrand.to_effects(slope, skew - W @ z_shift)[:, 0] @ w_slopes
        half[i] -= summed(W @ integrand.to_rows(slope, v), z_slopes)[0]
    for (i, j), slope in zip(curvatures, along_curvatures, strict=True):
        half[i, j] += slope / 2 if i == j else slope
    hessian += half + half.T + np.array(H_slopes) @ np.array(H_slopes).T / 2

    mean, slopes = mode.b + mode.step + root.times(v)[:, 0], root.times(w_slopes)
    kept = higher if most_axes is None else None
    return Integral(
        at, float(value), gradient, hessian, terms.check, mode, mean, slopes, None, kept
    )


def laplace_error(integrand: Integrand, at: Vector, mode: Mode) -> float:
    """Roughly how far its value is out, by five-point quadrature along axes of the posterior."""
    effects, (points, log_weights) = integrand.effects, gauss_hermite(5, 1)
    count, error = effects.shared, 0.0

    def gain(axis: int) -> float:
        unit = np.arange(count + effects.own) == axis
        direction = mode.root.at(1.0 * unit[:count], 1.0 * unit[count:])
        terms = np.array([by_cluster(point * direction) for point in points[:, 0]])
        # Given the shared effects, clusters are independent.
        terms = terms[:, :-1] if axis >= count else terms.sum(1, keepdims=True)
        terms = terms - terms[len(points) // 2]
        return float(np.log(np.exp(terms + log_weights[:, None]).sum(0)).sum())

    def by_cluster(step: EffectVector) -> np.ndarray:
        """Each cluster's log density, and last that of the shared effects."""
        b = mode.b + step
        terms = integrand.given(at, b, mode.terms)[0] if step.any() else mode.terms
        own = (b[count:] ** 2).reshape(effects.clusters, effects.own).sum(1)
        counts = integrand.by_cluster(np.where(terms.check.finite, terms.value, -np.inf))
        return np.append(counts - own / 2, -b[:count] @ b[:count] / 2)

    for first, size in ((0, count), (count, effects.own)):
        shown = min(size, _MOST_AXES)
        axes = first + ((np.arange(shown) + 0.5) * size / max(shown, 1)).astype(int)
        error -= sum(gain(axis) for axis in axes) * size / max(shown, 1)
    return error


def quadrature(integrand: Integrand, at: Vector, mode: Mode, nodes: int) -> Integral:
    """Adaptive Gauss–Hermite quadrature over each cluster's effects (Liu and Pierce 1994).

    The nodes are centred on the mode and scaled by the curvature there. Over the posterior that
    they give, the gradient is the mean of the scores, and the Hessian is the mean of the Hessians
    plus the covariance of the scores (Louis 1982).
    """
    effects, cluster = integrand.effects, integrand.cluster
    weights = np.zeros((nodes**effects.own, effects.clusters))
    sums, extent = [np.zeros(())] * 7, mode.terms.check.extent
    for node, b, terms, weight in _nodes_with_weight(integrand, at, mode, nodes):
        own, kept = b.reshape(effects.clusters, -1), weight[cluster] > 0
        J = jacobian(integrand, integrand.factor_slopes(at), b)
        score = integrand.by_cluster((weighted(kept, terms.gradient)[..., None] * J).sum(1))
        second = integrand.by_cluster(J.mT @ weighted(kept, terms.hessian) @ J)
        moments = (
            score,
            second + score[..., None] * score[:, None],
            own,
            own[..., None] * score[:, None],
        )
        check = terms.check
        parts = [weighted(weight, part) for part in moments]
        parts += [
            weighted(weight[cluster], part) for part in (check.inaccurate, check.tail, check.mean)
        ]
        sums = [total + part for total, part in zip(sums, parts, strict=True)]
        extent = np.fmax(extent, np.where(weight[cluster] > _NO_WEIGHT**0.5, check.extent, 0))
        weights[node] = weight

    total = weights.sum(0)
    score, second, mean, cross = (weighted(1 / total, part) for part in sums[:4])
    inaccurate, tail, abundance = (weighted(1 / total[cluster], part) for part in sums[4:])
    return Integral(
        at,
        float((mode.log_density - mode.log_determinant / 2 + np.log(total)).sum()),
        score.sum(0),
        second.sum(0) - score.T @ score,
        mode.terms.check._replace(
            inaccurate=inaccurate > _NO_WEIGHT, tail=tail, extent=extent, mean=abundance
        ),
        mode,
        mean.ravel(),
        (cross - mean[..., None] * score[:, None]).reshape(effects.count, -1),
        weights / total,
    )


def _nodes_with_weight(
    integrand: Integrand, at: Vector, mode: Mode, nodes: int
) -> Iterator[tuple[int, EffectVector, RowTerms, Float[np.ndarray, " clusters"]]]:
    """Each node's number, effects, terms and weights. A weight is relative to the mode's density.

    The nodes are taken outwards from the middle, along one axis after another. A cluster is left
    out once its weight has gone, since the farthest nodes would need the widest ranges of N.
    """
    size, middle = integrand.effects.own, nodes // 2
    points, log_weights = gauss_hermite(nodes, size)
    kept, both_sides = np.ones(integrand.effects.clusters, bool), [-1, 1]
    waiting = [(len(points) // 2, 0, both_sides, mode.terms, kept)]
    while waiting:
        node, axis, sides, near, kept = waiting.pop()
        b = mode.b + mode.step + mode.root.at(points[node, :0], points[node])
        terms, density = integrand.given(at, b, near, kept)
        weight = kept * np.exp(np.minimum(density - mode.log_density + log_weights[node], 300))
        yield node, b, terms, weight
        for later in range(axis, size) if (kept := weight > _NO_WEIGHT).any() else ():
            stride = nodes**later
            for side in sides if later == axis else both_sides:
                if abs(node // stride % nodes + side - middle) <= middle:
                    waiting.append((node + side * stride, later, [side], terms, kept))


def weighted(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Rows times their weights. A row with no weight may hold NaN."""
    weights = weights.reshape(-1, *(1,) * (rows.ndim - 1))
    return np.where(weights > 0, rows, 0) * weights
