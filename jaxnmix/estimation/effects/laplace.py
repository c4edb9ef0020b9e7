"""Laplace's approximation, with its exact gradient (Kristensen et al. 2016).

With f(x, b) = log p(counts | b) - |b|²/2, its mode b̂ and H = -∇²f in b there,

    ℓ(x) = f(x, b̂) - ½ log det H.

H depends on x directly, through the linear predictors, and through b̂. The last two need third
derivatives of the site terms, but only contracted with H⁻¹, which takes one reverse pass.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnmix.core.engines import RangeCheck
from jaxnmix.estimation.effects.joint import EffectVector, Joint, Mode, summed
from jaxnmix.model.effects.arrowhead import Arrowhead, Root
from jaxnmix.model.effects.rules import gauss_hermite
from jaxnmix.model.local import Square, Vector

# The error is gauged along at most this many directions among a cluster's effects, and the shared.
_MOST_AXES = 3


class Integral(NamedTuple):
    """The marginal log-likelihood at a point, and what it shows of the standardised effects b."""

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


def laplace(joint: Joint, at: Vector, mode: Mode) -> Integral:
    """Its Hessian leaves out the terms in the third and fourth derivatives of the site terms."""
    effects, factor, fixed = joint.effects, joint.factor(at), joint.fixed
    sites, root = mode.sites, mode.root
    # How each site's coordinates z change with x, and the cross derivatives of f in b and x.
    by_entry = np.stack([effects.times(slope, mode.b) for slope in joint.factor_slopes], 1)
    jacobian = np.concatenate([joint.loadings[0], joint.to_sites(by_entry)], 2)
    products = sites.hessian @ jacobian
    cross = effects.times(factor.T, joint.to_effects(products))
    cross[:, fixed:] += np.stack([effects.times(s.T, mode.score) for s in joint.factor_slopes], 1)
    slopes = root.covariance_times(cross)

    # The gradient of -½ log det H in z, and in b.
    directions = _directions(joint, root.mapped(factor))
    third = joint.ranges.third_derivatives(joint.coefficients(at, mode.b), directions) / 2
    skew = effects.times(factor.T, joint.to_effects(third[..., None]))

    gradient = summed((sites.gradient + third)[..., None], jacobian)[0]
    gradient += skew[:, 0] @ slopes + mode.step @ cross
    hessian = summed(jacobian, products) + cross.T @ slopes
    first, second = _determinant_derivatives(joint, at, mode.information)
    gradient[fixed:] += first
    hessian[fixed:, fixed:] += second
    value = (mode.log_density - mode.log_determinant / 2).sum() + mode.step @ skew[:, 0]
    mean = mode.b + root.covariance_times(skew)[:, 0]
    return Integral(float(value), gradient, hessian, sites.check, mode, mean, slopes)


def _directions(joint: Joint, root: Root) -> Float[np.ndarray, "sites count local"]:
    """For each site, few directions d whose Σ d dᵀ is the covariance of its coordinates z."""
    slots = joint.loadings[1]
    own = slots[..., joint.effects.shared :] @ root.own[joint.effects.cluster]
    columns = np.concatenate([joint.to_sites(root.shared), own], 2)
    random = np.flatnonzero(slots.any((0, 2)))
    if columns.shape[2] <= len(random):
        return columns.mT
    directions = np.zeros((len(slots), len(random), slots.shape[1]))
    directions[..., random] = np.linalg.qr(columns[:, random].mT, mode="r")
    return directions


def _determinant_derivatives(
    joint: Joint, at: Vector, information: Arrowhead
) -> tuple[Vector, Square]:
    """Of -½ log det(I + Λᵀ W Λ) in Λ's entries, at a fixed W. The second is by differences."""

    def gradient(factor: np.ndarray) -> Vector:
        root = information.standardised(factor).inverse_root()[0]
        left = root.mapped(factor)
        return -np.array([information.trace(left, root.mapped(s)) for s in joint.factor_slopes])

    factor, step = joint.factor(at), 1e-6
    first = gradient(factor)
    second = np.array([gradient(factor + step * slope) - first for slope in joint.factor_slopes])
    return first, (second + second.T) / (2 * step)


def laplace_error(joint: Joint, at: Vector, mode: Mode) -> float:
    """Roughly how far its value is out, by five-point quadrature along axes of the posterior."""
    effects, (points, log_weights) = joint.effects, gauss_hermite(5, 1)
    count, error = effects.shared, 0.0

    def gain(axis: int) -> float:
        unit = np.arange(count + effects.own) == axis
        direction = mode.root.times(1.0 * unit[:count], 1.0 * unit[count:])
        terms = np.array(
            [by_cluster(mode.b + point * direction) if point else peak for point in points[:, 0]]
        )
        # Given the shared effects, clusters are independent.
        terms = terms[:, :-1] if axis >= count else terms.sum(1, keepdims=True)
        terms = terms - terms[len(points) // 2]
        return float(np.log(np.exp(terms + log_weights[:, None]).sum(0)).sum())

    def by_cluster(b: EffectVector) -> np.ndarray:
        """Each cluster's log density, and last that of the shared effects."""
        sites = joint.given(at, b)[0]
        own = (b[count:] ** 2).reshape(effects.clusters, effects.own).sum(1)
        counts = effects.by_cluster(np.where(sites.check.finite, sites.value, -np.inf))
        return np.append(counts - own / 2, -b[:count] @ b[:count] / 2)

    peak = by_cluster(mode.b)
    for first, size in ((0, count), (count, effects.own)):
        shown = min(size, _MOST_AXES)
        axes = first + ((np.arange(shown) + 0.5) * size / max(shown, 1)).astype(int)
        error -= sum(gain(axis) for axis in axes) * size / max(shown, 1)
    return error
