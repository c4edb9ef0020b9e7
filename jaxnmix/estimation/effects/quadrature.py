"""Adaptive Gauss–Hermite quadrature over each cluster's effects (Liu and Pierce 1994).

The nodes are centred on the mode and scaled by the curvature there. Over the posterior that they
give, the gradient is the mean of the scores, and the Hessian is the mean of the Hessians plus the
covariance of the scores (Louis 1982).
"""

from typing import Any

import numpy as np

from jaxnmix.core.engines import RangeCheck
from jaxnmix.estimation.effects.joint import Joint, Mode
from jaxnmix.estimation.effects.laplace import Integral
from jaxnmix.model.effects.rules import gauss_hermite
from jaxnmix.model.local import Vector

# A node with less than this share of its cluster's integral may be inaccurate at no cost.
_NO_WEIGHT = 1e-8


def quadrature(joint: Joint, at: Vector, mode: Mode) -> Integral:
    effects, cluster = joint.effects, joint.effects.cluster
    points, log_weights = gauss_hermite(effects.nodes, effects.own)
    fixed, slots = joint.loadings
    by_entry = np.einsum("slu,euv->slev", slots, joint.factor_slopes)
    weights, sums = [], [0.0] * 7
    for point, log_weight in zip(points, log_weights, strict=True):
        b = mode.b + mode.step + mode.root.times(point[:0], point)
        sites, density = joint.given(at, b)
        # Relative to the mode, so that the sums can be gathered in one pass.
        weight = np.exp(np.minimum(density - mode.log_density + log_weight, 300))
        own, kept = b.reshape(effects.clusters, -1), weight[cluster] > 0
        jacobian = np.concatenate([fixed, np.einsum("slev,sv->sle", by_entry, own[cluster])], 2)
        gradient = np.where(kept[:, None], sites.gradient, 0)
        score = effects.by_cluster(np.einsum("sl,slx->sx", gradient, jacobian))
        products = np.where(kept[:, None, None], sites.hessian, 0) @ jacobian
        second = effects.by_cluster(jacobian.mT @ products) + score[..., None] * score[:, None]
        parts = [
            weighted(weight, part) for part in (score, second, own, own[..., None] * score[:, None])
        ]
        parts += [weighted(weight[cluster], part) for part in sites.check[1:]]
        sums = [total + part for total, part in zip(sums, parts, strict=True)]
        weights.append(weight)

    total = np.sum(weights, 0)
    score, second, mean, cross = (weighted(1 / total, part) for part in sums[:4])
    inaccurate, last_states, abundance = (weighted(1 / total[cluster], part) for part in sums[4:])
    return Integral(
        float((mode.log_density - mode.log_determinant / 2 + np.log(total)).sum()),
        score.sum(0),
        second.sum(0) - score.T @ score,
        RangeCheck(mode.sites.check.finite, inaccurate > _NO_WEIGHT, last_states, abundance),
        mode,
        mean.ravel(),
        (cross - mean[..., None] * score[:, None]).reshape(effects.count, -1),
        np.array(weights) / total,
    )


def weighted(weights: np.ndarray, rows: Any) -> Any:
    """A row with no weight may hold NaN."""
    weights = weights.reshape(-1, *(1,) * (rows.ndim - 1))
    return np.where(weights > 0, rows, 0) * weights
