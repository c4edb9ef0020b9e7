"""The chance that an animal shows in a count, and the counts corrected by it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxnmix.core.multinomial import Multinomial
from jaxnmix.core.parameters import Values
from jaxnmix.core.protocols import Presence
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.errors import InputError
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.sitewise import Sitewise
from jaxnmix.inference.tables import critical_value, crossed, estimates, level_axes
from jaxnmix.model.options import choose
from jaxnmix.model.problem import Problem


def detection_work(problem: Problem) -> int:
    _, periods, cells = problem.y.shape
    return periods * problem.structure.protocol.work(cells, 1, False)


def cell_chances(
    structure: Structure, values: Values, survey: Survey
) -> Float[Array, "sites periods cells"]:
    """For any animal of N, whether it is available or not. NaN where there was no survey."""
    decoded = structure.decode(values)
    chances = structure.protocol.chances(survey.y, decoded)
    available = decoded["phi"].yes.value[..., None] if structure.availability else 1.0
    return jnp.where(jnp.isnan(survey.y), jnp.nan, chances * available)


def _count_chances(structure: Structure, values: Values, survey: Survey) -> Array:
    """A multinomial protocol's cells add up to one binomial count."""
    chances = cell_chances(structure, values, survey)
    return jnp.nansum(chances, -1) if isinstance(structure.protocol, Multinomial) else chances


def corrected_counts(estimate: Estimate, method: str, level: float) -> pd.DataFrame:
    """Equations 10 and 11 of Dail and Madsen (2011): y/p, and (y + 1)/p - 1."""
    problem, z = estimate.problem, critical_value(level)
    extra = choose("method", method, {"ratio": 0, "flat_prior": 1})
    if isinstance(problem.structure.protocol, Presence):
        raise InputError("Presence data hold no counts to correct. Use site_abundance.")
    y, pooled = problem.y, isinstance(problem.structure.protocol, Multinomial)
    if pooled:
        y = np.where(np.isnan(y).all(-1), np.nan, np.nansum(y, -1))
    chances = Sitewise(_count_chances, problem.likelihood, detection_work(problem), slopes=True)
    parts = [
        (chance, estimate.covariance.standard_errors(slopes))
        for _, (chance, slopes) in chances.chunks(estimate.coefficients)
    ]
    p, p_se = map(np.concatenate, zip(*parts, strict=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        unseen = (y + extra) * (1 - p) / p
        # A count of 0 gives the ratio 0 whatever p is, which is no evidence of precision.
        se = np.where(y + extra > 0, np.sqrt(unseen / p + ((y + extra) * p_se / p**2) ** 2), np.nan)
        # The animals that were not seen are taken as lognormal, so no interval falls below y.
        factor = np.exp(z * np.sqrt(np.log1p(np.where(se == 0, 0, se / unseen) ** 2)))
    index = crossed(**level_axes(problem.counts, "period" if pooled else "visit"))
    return estimates(index, y + unseen, se, y + unseen / factor, y + unseen * factor)
