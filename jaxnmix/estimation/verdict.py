"""Whether the data bound abundance.

They do if the 95% profile interval of total abundance has an upper end. That end is missing when
the likelihood at infinite abundance is within 1.92 of the maximum. Where only some sites' abundance
runs off, or the limit cannot be computed, the likelihood's curvature at its maximum decides.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxnmix.core.structure import by_period
from jaxnmix.data.labels import listing
from jaxnmix.errors import IdentifiabilityWarning, JaxnmixWarning
from jaxnmix.estimation.covariance import EXTREME, Covariance
from jaxnmix.estimation.multistart import Maximum
from jaxnmix.estimation.objective import Point
from jaxnmix.estimation.ridge import Ridge
from jaxnmix.estimation.search import Search
from jaxnmix.model.likelihood import Likelihood, link_values, split
from jaxnmix.model.local import Vector
from jaxnmix.model.problem import Problem

# Half of the 95% point of χ²(1).
_DROP = 1.92
# The standard error of a logarithm whose 95% interval spans a thousandfold.
_WIDE = 1.76
# With an error below this in log abundance, a quadratic in 1/N puts the limit 8 lower.
PRECISE = 0.25
# The limit is the maximum if it is no lower than this.
_LEVEL = 1e-5

_CURE = (
    "Abundance and detection are left unestimated, and trends and effects are kept where they do "
    "not depend on them. Add visits or detection covariates, try another mixture, or fix p."
)


class Verdict(NamedTuple):
    maximum: Maximum
    # Why abundance has no upper bound at any site, or None.
    reason: str | None = None


def judged(search: Search, ridge: Ridge, maximum: Maximum) -> Verdict:
    """The better of a search's maximum and the limit, and whether the data tell them apart."""
    point, K = maximum.point, maximum.objective.ranges.ceiling
    if maximum.at_limit:
        return Verdict(maximum, _at_limit(maximum))
    total = _total_error(ridge.whitened, point)
    if ridge.has_limit and _could_reach_limit(ridge, maximum, total):
        limit = ridge.limit(maximum.objective, point.at, point.value)
        if K and point.reaches_bound:
            # The maximum is then not known, unless it is the limit.
            reason = f"its estimate would rise with any K, so it stops at K = {K} by chance"
            return Verdict(maximum, reason if ridge.rises_to(limit, point) else None)
        if limit.point.value > point.value + _LEVEL and not K:
            maximum = _or_rival(search, ridge, maximum, limit)
        gap = maximum.point.value - limit.point.value
        if abs(gap) < _LEVEL and np.isnan(total) and ridge.detection(point.at) > 0.01:
            # The whole ridge is level, and shows as a flat direction.
            return Verdict(maximum)
        if maximum.at_limit or (gap < _LEVEL and not K):
            return Verdict(limit, _at_limit(limit))
        if gap < _DROP:
            reason = (
                f"infinite abundance fits about as well (the log-likelihoods differ by "
                f"{abs(gap):.2f}), so its 95% interval has no upper end"
            )
            return Verdict(maximum, reason)
        total = _total_error(ridge.whitened, maximum.point)
    if np.isnan(total) and ridge.has_run_off(maximum.point):
        return Verdict(maximum._replace(at_limit=True), _at_limit(maximum))
    wide = "the 95% interval of the total spans more than a thousandfold"
    return Verdict(maximum, wide if total > _WIDE else None)


def _at_limit(maximum: Maximum) -> str:
    if maximum.converged:
        return "the likelihood is highest as abundance goes to infinity and detection to 0"
    return "its estimate kept rising while detection fell"


def _could_reach_limit(ridge: Ridge, maximum: Maximum, total_error: float) -> bool:
    """Most fits are far too precise, or far above the limit, and are spared a search there."""
    point = maximum.point
    if point.reaches_bound or not maximum.converged:
        return True
    covariance = _covariance(point)
    logit_error = covariance.standard_errors(ridge.held / (ridge.held @ ridge.direction))
    if total_error < PRECISE and logit_error < 2 * PRECISE and not covariance.flat.any():
        return False
    return ridge.is_near_limit(maximum)


def _or_rival(search: Search, ridge: Ridge, maximum: Maximum, limit: Maximum) -> Maximum:
    """The limit is higher than this maximum, so it may end a ridge that the search missed."""
    start = ridge.level_with(maximum.point.at, limit.point.at)
    rival = search(maximum.objective, [start])
    return max(maximum, rival, key=lambda one: one.point.value)


def _covariance(point: Point) -> Covariance:
    size = len(point.at)
    return Covariance.of(point.hessian, np.eye(size), np.zeros((size, 0)))


def _total_error(whitened: Likelihood, point: Point) -> float:
    """The standard error of log(1 + Σ lam), which is NaN along a flat direction."""
    if "lam" not in whitened.sizes:
        return 0.0
    log_lam, gradients = _log_lam(whitened, point.at)
    lam = np.exp(np.minimum(log_lam, 300))
    return float(
        _covariance(point).standard_errors(np.tensordot(lam, gradients, 2) / (1 + lam.sum()))
    )


def _log_lam(likelihood: Likelihood, coefficients: Vector) -> tuple[np.ndarray, np.ndarray]:
    """By site and period, with its gradient in the coefficients. Most models share the periods."""
    log_lam = by_period(link_values(likelihood, coefficients)["lam"])
    places = split(likelihood, np.eye(len(coefficients)))["lam"]
    gradients = (np.asarray(likelihood.predictors["lam"].matrix) @ places).reshape(
        *log_lam.shape, -1
    )
    sites = len(likelihood.survey.y)
    return log_lam.repeat(sites // len(log_lam), 0), gradients.repeat(sites // len(log_lam), 0)


def unbounded_abundance(
    likelihood: Likelihood, coefficients: Vector, covariance: Covariance
) -> Bool[np.ndarray, "sites #periods"]:
    """Where the data leave abundance undetermined, and have not put it at 0."""
    sites = len(likelihood.survey.y)
    if "lam" not in likelihood.sizes or covariance.ridge is not None or not covariance.flat.any():
        return np.full((sites, 1), covariance.ridge is not None)
    log_lam, gradients = _log_lam(likelihood, coefficients)
    return np.isnan(covariance.standard_errors(gradients)) & (log_lam > -EXTREME)


def abundance_warnings(
    problem: Problem, reason: str | None, unbounded: Bool[np.ndarray, "sites #periods"]
) -> Iterator[JaxnmixWarning]:
    if not np.nansum(problem.y):
        yield IdentifiabilityWarning(
            "No animal was counted. The sites may be empty or the animals undetectable, and these "
            "data cannot say which."
        )
    elif reason is not None:
        yield IdentifiabilityWarning(f"Abundance is not identified: {reason}. {_CURE}")
    elif unbounded.any():
        sites, periods = unbounded.any(1), unbounded.any(0)
        where = "" if sites.all() else f" at {listing(problem.counts.sites[sites])}"
        where += "" if periods.all() else f" in {listing(problem.counts.periods[periods])}"
        yield IdentifiabilityWarning(
            f"Abundance is not identified{where}: the likelihood is flat in it, so it is left "
            "unestimated, and so are the totals. Simplify the formulas of lam and of detection."
        )
