"""The reasons why a maximum may not be trusted."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxnmix.core.parameters import Parameter
from jaxnmix.errors import (
    BoundaryWarning,
    CollinearityWarning,
    ConvergenceWarning,
    IdentifiabilityWarning,
    JaxnmixWarning,
    SingularHessianWarning,
    TruncationWarning,
)
from jaxnmix.estimation.covariance import Covariance
from jaxnmix.estimation.search import Maximum
from jaxnmix.model.likelihood import Likelihood, LinkValues, split
from jaxnmix.model.problem import Problem

# A link-scale value beyond this, in a direction that is flat, is on its way to a boundary.
_EXTREME = 7.0


def design_warnings(problem: Problem) -> Iterator[JaxnmixWarning]:
    """What is wrong before any search."""
    for name, design in problem.designs.items():
        aliased = np.asarray(problem.likelihood.bases[name].aliased)
        if aliased.size:
            terms = ", ".join(np.array(design.terms)[aliased.any(1)])
            yield CollinearityWarning(
                f"The terms {terms} in the formula for {name} are collinear in these data, so "
                "their separate effects are unknown and have no standard errors. Remove one."
            )
    yield from _too_few_periods(problem)


def _too_few_periods(problem: Problem) -> Iterator[JaxnmixWarning]:
    structure, recorded = problem.structure, ~np.isnan(problem.y)
    periods = int(recorded.any(-1).sum(1).max())
    estimated = any(p.name in problem.designs for p in structure.protocol.parameters)
    single = recorded.sum(-1).max() == 1 and estimated
    rates = [name for name in ("gamma", "omega") if name in problem.designs]
    if rates and periods == 1:
        yield IdentifiabilityWarning(
            f"Too few periods: no site was counted in more than one, which says nothing of "
            f"{' or '.join(rates)}. Use dynamics='closed'."
        )
    elif single and not structure.protocol.cells_are_exclusive and periods <= len(rates):
        yield IdentifiabilityWarning(
            f"Too few periods: with one visit in each of {periods} periods, detection cannot be "
            "told from survival and abundance. Add periods or visits, or fix a parameter."
        )
    elif single and periods == 1:
        yield IdentifiabilityWarning(
            "Too few periods and visits: one count at each site cannot tell detection from "
            "abundance. Add visits, or fix p."
        )


def search_warnings(maximum: Maximum) -> Iterator[JaxnmixWarning]:
    point, ranges = maximum.point, maximum.objective.ranges
    K = ranges.widest.bound
    if maximum.unbounded:
        yield IdentifiabilityWarning(
            f"Abundance is not identified by these data: its estimate kept rising with K, up to "
            f"K = {K}, while detection fell. Do not report these estimates. Add visits or "
            "detection covariates, or fix p."
        )
    elif point.failed:
        yield TruncationWarning(
            "The sum over N could not be made accurate at these estimates, so they may be wrong. "
            "Try a simpler model, or give K."
        )
    elif not maximum.converged:
        yield ConvergenceWarning(
            "The optimiser stopped short of a maximum, so the estimates and their errors are "
            "unreliable. Try a simpler model, or other values in start=."
        )
    if point.reaches_bound and not maximum.unbounded:
        yield TruncationWarning(
            f"K = {K} is too small: abundance has real probability beyond it, which distorts the "
            "fit. Raise K, or leave it out so that it is chosen and checked."
        )


def boundaries(
    likelihood: Likelihood, values: LinkValues, covariance: Covariance
) -> dict[str, str]:
    """The parameters that have reached an end of their range, and which end."""
    flat = split(likelihood, covariance.directions[:, covariance.flat])
    found = {}
    for parameter in likelihood.structure.parameters:
        if parameter.name not in flat or not flat[parameter.name].size:
            continue
        predictor = likelihood.predictors[parameter.name]
        used = np.asarray(predictor.used)
        moved = np.linalg.norm(np.asarray(predictor.matrix)[used] @ flat[parameter.name], axis=-1)
        link = values[parameter.name][used]
        extreme = (moved > 0.05) & (abs(link) > _EXTREME)
        if extreme.any():
            where = "" if extreme.all() else " for some covariate values"
            ends = [_end(parameter, sign) for sign in np.unique(np.sign(link[extreme]))]
            found[parameter.name] = " and ".join(ends) + where
    return found


def _end(parameter: Parameter, sign: float) -> str:
    if sign < 0:
        return "minus infinity" if parameter.link == "identity" else "0"
    return "1" if parameter.link == "logit" else "infinity"


def curvature_warnings(
    problem: Problem, covariance: Covariance, edges: Mapping[str, str]
) -> Iterator[JaxnmixWarning]:
    if edges.get("p") == "0" and "lam" in problem.designs and edges.get("lam") != "0":
        yield IdentifiabilityWarning(
            "Abundance is not identified by these data: detection fell to 0 as it rose. Do not "
            "report these estimates. Add visits or detection covariates, or fix p."
        )
    for name, end in edges.items():
        yield BoundaryWarning(
            f"The estimate of {name} is on the boundary, at {end}, so it has no standard error. "
            "The other errors hold with it there. A profile interval shows how far it could move."
        )
    rank = sum(basis.effective.shape[1] for basis in problem.likelihood.bases.values())
    without_aliases = covariance._replace(variances=covariance.variances.copy())
    without_aliases.variances[rank:] = 0
    unknown = np.isnan(without_aliases.standard_errors(np.eye(len(covariance.variances))))
    terms = [
        f"{n} ({t})"
        for (n, t), bad in zip(problem.labels, unknown, strict=True)
        if bad and n not in edges
    ]
    if terms:
        yield SingularHessianWarning(
            f"The Hessian is singular: the likelihood is flat along {', '.join(terms)}. These "
            "data do not determine them, and they have no standard errors. Simplify the model."
        )
