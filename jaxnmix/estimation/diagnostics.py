"""The reasons why a maximum may not be trusted."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from jaxnmix.core.parameters import Parameter
from jaxnmix.data.community import SPECIES, is_community
from jaxnmix.data.labels import listing
from jaxnmix.errors import (
    BoundaryWarning,
    CollinearityWarning,
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    JaxnmixWarning,
    SingularHessianWarning,
    TruncationWarning,
)
from jaxnmix.estimation.covariance import EXTREME, Covariance
from jaxnmix.estimation.effects.estimates import held_on_boundary
from jaxnmix.estimation.search import Result
from jaxnmix.model.likelihood import Likelihood, LinkValues, split
from jaxnmix.model.local import Vector
from jaxnmix.model.predictors import Basis
from jaxnmix.model.problem import Problem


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
    formulas = " ".join(design.formula for design in problem.designs.values())
    if is_community(problem.counts) and SPECIES not in formulas.lower():
        yield DataWarning(
            "No formula has species in it, so they all share their abundance and detection. Add a "
            "term such as (1 | species) to each, or fit them one by one with fit_all."
        )
    yield from _degrees(problem)
    yield from _too_few_periods(problem)
    yield from _late_starts(problem)
    yield from _mixture_of_one_period(problem)


def _degrees(problem: Problem) -> Iterator[JaxnmixWarning]:
    """Coordinates that could be degrees, and are named so or lie far from their origin."""
    for _, term in problem.random:
        if term.points is None or term.points.shape[1] == 1:
            continue
        could_be = (np.sort(abs(term.points).max(0)) <= (90, 360)).all()
        is_far = (np.ptp(term.points, axis=0) < abs(term.points.mean(0)) / 2).any()
        is_named = re.fullmatch(r"gp\((lon|lng|lat)\w*, (lon|lng|lat)\w*\)", term.group.lower())
        if could_be and (is_far or is_named):
            yield DataWarning(
                f"The coordinates in {term.group} look like degrees. A degree of longitude is "
                "shorter than one of latitude, so the distances would be wrong. Project them to "
                "metres or kilometres."
            )


def _mixture_of_one_period(problem: Problem) -> Iterator[JaxnmixWarning]:
    dynamics = problem.structure.dynamics
    is_first_alone = dynamics.redraws and not dynamics.uses_mixture and problem.y.shape[1] > 1
    if is_first_alone and "psi" in problem.likelihood.predictors:
        yield IdentifiabilityWarning(
            "Under reshuffle the mixture holds for the first period alone, so zip empties sites "
            "only then, and even a steady population shows a rise. Use dynamics='stacked', which "
            "draws from the mixture in every period."
        )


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
    elif single and periods == 1 and _has_own_covariates(problem):
        yield IdentifiabilityWarning(
            "With one count at each site, the split between abundance and detection rests on their "
            "covariates and on the shape of the link. It fails if detection levels off below 1. "
            "Repeat visits to some sites would test it."
        )
    elif single and not structure.protocol.cells_are_exclusive and periods <= len(rates):
        yield IdentifiabilityWarning(
            f"Too few periods: with one visit in each of {periods} periods, detection cannot be "
            "told from survival and abundance. Add periods or visits, or fix a parameter."
        )
    elif single and periods == 1:
        yield IdentifiabilityWarning(
            "Too few periods and visits: one count at each site cannot tell detection from "
            "abundance. Add visits, or fix detection."
        )


def _has_own_covariates(problem: Problem) -> bool:
    """Whether lam and detection each have a covariate that the other lacks."""
    designs, parameters = problem.designs, problem.structure.protocol.parameters
    abundance = set(designs["lam"].variables) if "lam" in designs else set()
    detection = {v for p in parameters if p.name in designs for v in designs[p.name].variables}
    return bool(abundance - detection and detection - abundance)


def _late_starts(problem: Problem) -> Iterator[JaxnmixWarning]:
    """Terms of lam that rest only on sites which were first counted after the study began."""
    dynamics, design = problem.structure.dynamics, problem.designs.get("lam")
    if design is None or dynamics.closed or dynamics.uses_lam or len(design.matrix) == 1:
        return
    counted = ~np.isnan(problem.y).all(-1)
    times = np.broadcast_to(problem.counts.times, problem.y.shape[:2])
    early = (counted & (times == times[counted].min())).any(1)
    lam = problem.likelihood.predictors["lam"]
    unseen = np.asarray(Basis.of(replace(lam, used=early)).aliased)
    if unseen.shape[1] > problem.likelihood.bases["lam"].aliased.shape[1]:
        late = counted.any(1) & (abs(design.matrix @ unseen) > 1e-6 * abs(unseen).max()).any(1)
        yield IdentifiabilityWarning(
            f"The terms {', '.join(np.array(design.terms)[unseen.any(1)])} of lam rest on sites "
            f"with no count at the study's first time ({listing(problem.counts.sites[late])}). "
            "Their first abundance is projected back through the dynamics, so early totals and the "
            "trend can be far out. Put the same terms on gamma, or analyse those sites apart."
        )


def search_warnings(result: Result) -> Iterator[JaxnmixWarning]:
    point, evaluator = result.point, result.objective.evaluator
    K = evaluator.widest.bound
    if point.is_inaccurate:
        yield TruncationWarning(
            "The sum over N could not be made accurate at these estimates, so they may be wrong. "
            "Try a simpler model, or give K."
        )
    elif point.is_truncated and not evaluator.ceiling:
        yield TruncationWarning(
            f"Abundance has real probability beyond K = {K}, and no wider sum could be computed. "
            "These estimates are the best that were found, and are distorted. Try a simpler model."
        )
    elif not result.ending.converged:
        yield ConvergenceWarning(
            "The optimiser stopped short of a maximum, so the estimates and their errors are "
            "unreliable. Try a simpler model, or other values in start=."
        )
    if point.is_truncated and evaluator.ceiling:
        yield TruncationWarning(
            f"K = {K} is too small: abundance has real probability beyond it, which distorts the "
            "fit. Raise K, or leave it out so that it is chosen and checked."
        )


def boundaries(
    likelihood: Likelihood, values: LinkValues, covariance: Covariance
) -> dict[str, str]:
    """The parameters that have reached an end of their range, and which end."""
    flat = split(likelihood, covariance.directions[:, covariance.flat])
    found, on_ridge = {}, _on_ridge(likelihood, covariance)
    for parameter in likelihood.structure.parameters:
        if (
            parameter.name not in flat
            or not flat[parameter.name].size
            or parameter.name in on_ridge
        ):
            continue
        predictor = likelihood.predictors[parameter.name]
        used = np.asarray(predictor.used)
        moved = np.linalg.norm(np.asarray(predictor.matrix)[used] @ flat[parameter.name], axis=-1)
        link = values[parameter.name][used] - parameter.centre
        extreme = (moved > 0.05) & (abs(link) > EXTREME)
        if extreme.any():
            where = "" if extreme.all() else " for some covariate values"
            ends = [_end(parameter, sign) for sign in np.unique(np.sign(link[extreme]))]
            found[parameter.name] = " and ".join(ends) + where
    return found


def _on_ridge(likelihood: Likelihood, covariance: Covariance) -> set[str]:
    """The parameters that are undetermined because abundance is."""
    if covariance.ridge is None:
        return set()
    return {name for name, part in split(likelihood, covariance.ridge).items() if part.any()}


def _end(parameter: Parameter, sign: float) -> str:
    if sign < 0:
        return "minus infinity" if parameter.link == "identity" else "0"
    return "1" if parameter.link == "logit" else "infinity"


def curvature_warnings(
    problem: Problem, coefficients: Vector, covariance: Covariance, edges: Mapping[str, str]
) -> Iterator[JaxnmixWarning]:
    for name, end in edges.items():
        yield BoundaryWarning(
            f"The estimate of {name} is on the boundary, at {end}, so it has no standard error. "
            "The other errors hold with it there. A profile interval shows how far it could move."
        )
    rank = sum(basis.effective.shape[1] for basis in problem.likelihood.bases.values())
    without_aliases = covariance._replace(variances=covariance.variances.copy())
    without_aliases.variances[rank:] = 0
    unknown = np.isnan(without_aliases.standard_errors(np.eye(len(covariance.variances))))
    explained = {*edges, *_on_ridge(problem.likelihood, covariance)}
    held = held_on_boundary(problem, coefficients)
    terms = [
        f"{n} ({t})"
        for (n, t), bad in zip(problem.labels, unknown, strict=True)
        if bad and n not in explained and (n, t) not in held
    ]
    if terms:
        yield SingularHessianWarning(
            f"The Hessian is singular: the likelihood is flat along {', '.join(terms)}. These "
            "data do not determine them, and they have no standard errors. Simplify the model."
        )
