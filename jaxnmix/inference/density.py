"""What a distance survey adds: density, and the chance and reach of detection."""

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxnmix.core.parameters import Values
from jaxnmix.core.protocols.base import Transect
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.data.formulas.values import as_number
from jaxnmix.data.formulas.variables import from_counts
from jaxnmix.errors import InputError
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.abundance import Quantity
from jaxnmix.inference.delta import site_errors, summed_over_sites
from jaxnmix.inference.marginals import AvailableMarginals, Marginals
from jaxnmix.inference.tables import crossed, level_axes, tail_of, wald
from jaxnmix.model.options import choose
from jaxnmix.model.problem import Problem
from jaxnmix.model.sitewise import Sitewise

_SQUARE_METRES = {"ha": 1e4, "km2": 1e6, "m2": 1.0}


def transect_of(problem: Problem) -> Transect:
    if (transect := problem.structure.protocol.transect) is None:
        raise InputError("This needs a distance survey. Fit a model with protocol=nm.Distance(…).")
    return transect


def density(estimate: Estimate, unit: str, by: str, present: bool, level: float) -> pd.DataFrame:
    """Expected abundance over the area that it covers."""
    tail_of(level)
    problem, per = estimate.problem, choose("unit of area", unit, _SQUARE_METRES)
    choose("grouping", by, dict.fromkeys(("period", "site")))
    areas = np.full((len(problem.y), 1), transect_of(problem).square_metres() / per)
    if (effort := problem.structure.protocol.effort) is not None:
        areas *= as_number(from_counts(effort, problem.counts, "site"))[:, None]
    is_thinned = present and problem.structure.availability
    quantity = Quantity(problem, False, by, AvailableMarginals if is_thinned else Marginals)
    value, se = quantity.delta(estimate)
    if by == "period":
        areas = areas[quantity.whole_sites].sum()
    return wald(quantity.index, value / areas, se / areas, "log", level)


def _probability(
    structure: Structure, values: Values, survey: Survey
) -> Float[Array, "sites periods"]:
    assert structure.protocol.transect is not None
    seen = structure.protocol.transect.bands(structure.to_natural(values)).yes.value.sum(-1)
    return seen + 0 * survey.surveyed


def band_probability(estimate: Estimate) -> Float[np.ndarray, "sites periods"]:
    likelihood = estimate.problem.conditional.likelihood
    work = likelihood.structure.detection_work(likelihood.survey)
    return Sitewise(_probability, likelihood, work)(estimate.conditional)


def detection(estimate: Estimate, by: str, level: float) -> pd.DataFrame:
    problem, transect = estimate.problem, transect_of(estimate.problem)
    choose("grouping", by, dict.fromkeys(("study", "site")))
    likelihood, surveyed = problem.conditional.likelihood, ~np.isnan(problem.y).all(-1)
    work, sites = problem.structure.detection_work(likelihood.survey), np.arange(len(surveyed))
    chance, jacobian = Sitewise(_probability, likelihood, work, jacobian=True)(estimate.conditional)
    if by == "site":
        chance, se = np.where(surveyed, chance, np.nan), site_errors(estimate, sites, jacobian)
    else:
        slopes = jacobian.sum(1, where=surveyed[..., None], keepdims=True) / surveyed.sum()
        chance = chance[surveyed].mean(keepdims=True)
        se = estimate.standard_errors(summed_over_sites(estimate, sites, slopes))
    axes = level_axes(problem.counts, "period") if by == "site" else {"row": pd.RangeIndex(1)}
    table = wald(crossed(**axes), np.minimum(chance, 1), se + 0 * chance, "logit", level)
    name, reach, slope = transect.reach(table.to_numpy())
    distances = table.copy()
    distances[:] = reach
    distances["se"] = table["se"] * slope[:, 0]
    both = pd.concat({"probability": table, name: distances}, names=["quantity"])
    return both if by == "site" else both.droplevel("row")
