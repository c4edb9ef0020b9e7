"""Many data sets of one closed design, fitted side by side as though they were further sites.

A small fit spends its time in Python between evaluations. Here one evaluation serves every data
set. Any that is not plainly at a precise, interior maximum is left for the ordinary search.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxnmix.core.engines import NEGLIGIBLE
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.verdict import PRECISE
from jaxnmix.model.bounds import finite_sum, first_range
from jaxnmix.model.evaluator import Evaluator
from jaxnmix.model.likelihood import Likelihood, split
from jaxnmix.model.local import Vector
from jaxnmix.model.problem import Problem

Rows = Float[np.ndarray, "replicates coefficients"]

_MAX_STEPS = 12
# The gain in log-likelihood that is left before a last Newton step.
_TOLERANCE = 1e-4
# The most numbers in the design matrices of one batch, and the largest K.
MOST_NUMBERS, _LARGEST_K = 2**22, 400


def suits_batches(problem: Problem) -> bool:
    structure, likelihood = problem.structure, problem.likelihood
    is_plain = not problem.random and not structure.shares_available
    has_aliases = any(basis.aliased.size for basis in likelihood.bases.values())
    return is_plain and not has_aliases and structure.dynamics.closed


def fit_batch(
    problem: Problem, y: Float[np.ndarray, "replicates sites periods cells"], start: Vector
) -> tuple[Rows, Rows]:
    """The coefficients and their errors, by Newton's method. Both are NaN where it is in doubt."""
    likelihood, (count, sites) = problem.likelihood, y.shape[:2]
    evaluator = Evaluator(_side_by_side(coordinates.whitened(likelihood), y))
    effective = coordinates.effective_directions(likelihood)
    at = np.tile(np.linalg.solve(effective, start), (count, 1))
    errors = np.full((count, len(start)), np.nan)
    if (evaluator.likelihood.K or 0) > _LARGEST_K:
        return errors, errors
    loadings = evaluator.design.take(np.arange(sites)).loadings(sites)
    active, precise = np.arange(count), _limits(likelihood)
    for _ in range(_MAX_STEPS):
        kept = np.isin(np.arange(count), active).repeat(sites)
        found = evaluator.only(kept)(evaluator.coordinates(at.repeat(sites, 0).T))
        gradient, hessian, tail, failed = (
            part[kept].reshape(len(active), sites, *part.shape[1:])
            for part in (found.gradient, found.hessian, found.check.tail, found.check.failed)
        )
        gradient = np.tensordot(gradient, loadings, 2)
        information = -np.einsum("slp,rslq->rpq", loadings, hessian @ loadings, optimize=True)
        values, vectors = np.linalg.eigh(np.nan_to_num(information))
        covariance = vectors / np.maximum(abs(values), 1e-3)[:, None] @ vectors.mT
        step = (covariance @ gradient[..., None])[..., 0]
        at[active] += step / np.maximum(abs(step).max(1, keepdims=True), 1)
        is_done = ~((step * gradient).sum(1) > 2 * _TOLERANCE) | failed.any(1)
        is_sure = is_done & ~failed.any(1) & (values[:, 0] > 0) & (tail.sum(1) < 1e3 * NEGLIGIBLE)
        is_sure &= (np.sqrt(covariance.diagonal(0, 1, 2)) < precise).all(1)
        errors[active[is_sure]] = np.sqrt((effective @ covariance[is_sure] * effective).sum(-1))
        if not len(active := active[~is_done]):
            break
    return at @ effective.T + 0 * errors, errors


def _limits(likelihood: Likelihood) -> Vector:
    """The errors within which a fit is spared the test of infinite abundance."""
    limits = np.full(sum(likelihood.sizes.values()), 2 * PRECISE)
    split(likelihood, limits).get("lam", np.zeros(0))[:1] = PRECISE
    return limits


def _side_by_side(likelihood: Likelihood, y: np.ndarray) -> Likelihood:
    count, sites = y.shape[:2]

    def repeated(part: Any) -> Any:
        return (
            np.broadcast_to(part, (count, sites, *part.shape[1:])).reshape(
                count * sites, *part.shape[1:]
            )
            if part.size
            else np.zeros((count * sites, *part.shape[1:]))
        )

    timing = {name: getattr(likelihood.survey, name) for name in ("gaps", "moves")}
    timing = {name: repeated(part) for name, part in timing.items() if len(part) > 1}
    stacked: Any = y.reshape(-1, *y.shape[2:])
    survey = replace(likelihood.survey, y=stacked, **timing)
    likelihood = replace(
        likelihood, predictors=jax.tree.map(repeated, likelihood.predictors), survey=survey
    )
    return replace(
        likelihood, engine=finite_sum(likelihood) or first_range(likelihood, spare=False)
    )
