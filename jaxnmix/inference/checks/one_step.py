"""One-step-ahead quantile residuals (Smith 1985; Thygesen et al. 2017).

Each count is set against its distribution given the same site's earlier counts. Under the model the
residuals are then independent and standard normal, which marginal ones are not. Random effects are
drawn once from their distribution given the counts, which keeps that so (Waagepetersen 2006).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import bdtr, expit, ndtri

from jaxnmix.core.structure import Structure
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.checks.forecasts import ByPeriod, binomial_mass, forecasts
from jaxnmix.model.bounds import engine_near
from jaxnmix.model.likelihood import Likelihood, link_values, with_counts
from jaxnmix.model.local import Vector
from jaxnmix.model.sitewise import Sitewise

Cells = Float[np.ndarray, "sites periods cells"]


class OneStep(NamedTuple):
    """Each array is NaN where there was no count."""

    # Of each visit's count, or of the total over a protocol's exclusive cells.
    counts: Float[np.ndarray, "sites periods counts"]
    # Of how that total divides among those cells, each given the ones before.
    shares: Cells | None
    # The chance that a period's counts are all 0 given the earlier ones, and that a site's all are.
    empty_period: ByPeriod
    empty_site: Float[np.ndarray, " sites"]


def one_step(estimate: Estimate, rng: np.random.Generator) -> OneStep:
    at, likelihood = estimate.conditional_after(rng=rng), estimate.problem.conditional.likelihood
    engine = estimate.likelihood.engine
    lacks_range = engine.bound is None and (not engine.has_range or estimate.method != "exact")
    if lacks_range and not likelihood.structure.has_closed_form(likelihood.survey.y.shape[1]):
        engine = engine_near(likelihood, at)
    likelihood, y = replace(likelihood, engine=engine), estimate.problem.y
    structure = likelihood.structure
    cells = Sitewise(Structure.detection, likelihood, structure.detection_work(likelihood.survey))(
        at
    )
    nothing = 0 * y
    (below, equal), (_, none) = _chances(likelihood, at, cells, y, nothing)
    never = _chances(with_counts(likelihood, nothing), at, cells, nothing)
    surveyed = ~np.isnan(y).all(-1)
    return OneStep(
        _randomised(below, equal, rng),
        _shares(y, cells, rng) if structure.protocol.cells_are_exclusive else None,
        np.where(surveyed, np.nanprod(none, -1), np.nan),
        np.where(surveyed.any(1), np.nanprod(never[0][1], (1, 2)), np.nan),
    )


def _chances(likelihood: Likelihood, at: Vector, cells: Cells, *each: Cells) -> list[np.ndarray]:
    """For each set of counts, P(less) and P(equal), given the likelihood's earlier periods."""
    structure, first = likelihood.structure, forecasts(likelihood, at)
    chances = np.nan_to_num(structure.protocol.binomial_counts(cells))
    if structure.shares_available:
        phi = np.broadcast_to(expit(link_values(likelihood, at)["phi"]), cells.shape[:2])
        first, chances = first.thinned(phi), chances / np.maximum(phi, 1e-300)[..., None]
    found = []
    for y in map(structure.protocol.binomial_counts, each):
        forecast, both = first, np.zeros((2, *y.shape))
        for visit in range(y.shape[-1]):
            count, chance = np.nan_to_num(y[..., visit]), np.minimum(chances[..., visit], 1)
            both[0, ..., visit], both[1, ..., visit], forecast = forecast.observe(count, chance)
        found.append(np.where(np.isnan(y), np.nan, both))
    return found


def _shares(y: Cells, cells: Cells, rng: np.random.Generator) -> Cells:
    def from_here_on(part: Cells) -> Cells:
        return np.nan_to_num(part)[..., ::-1].cumsum(-1)[..., ::-1]

    left, k = from_here_on(y), np.nan_to_num(y)
    chance = np.minimum(np.nan_to_num(cells) / np.maximum(from_here_on(cells), 1e-300), 1)
    below = np.where(k > 0, bdtr(np.maximum(k - 1, 0), left.astype(np.int64), chance), 0)
    residuals = _randomised(below, binomial_mass(k, left, chance), rng)
    return np.where((left > 0) & (chance > 0) & (chance < 1), residuals, np.nan)


def _randomised(below: np.ndarray, equal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return ndtri(np.clip(below + rng.random(below.shape) * equal, 1e-16, 1 - 1e-16))
