"""What a model of many species says of each one, and of them together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.community import SPECIES, each_species, is_community
from jaxnmix.errors import InputError
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.abundance import Quantity, without_rounding
from jaxnmix.inference.extents import Extent
from jaxnmix.inference.marginals import PresenceMarginals
from jaxnmix.inference.tables import Numbers, crossed, wald
from jaxnmix.model.likelihood import Likelihood, at_sites
from jaxnmix.model.options import choose


def species_estimates(estimate: Estimate) -> Iterator[tuple[str, Estimate]]:
    """Each species' part of an estimate, with the coefficients and effects of the whole.

    It serves results, and cannot be fitted again.
    """
    problem = estimate.problem
    for name, rows, counts in each_species(problem.counts):

        def part(whole: Likelihood, rows: np.ndarray = rows) -> Likelihood:
            # The clusters keep their numbers, by which their effects are found.
            effects = replace(whole.effects, clusters_are_sites=False)
            return at_sites(replace(whole, effects=effects), rows)

        designs: Any = {
            field: {key: one.take(rows) for key, one in getattr(problem, field).items()}
            for field in ("designs", "offsets")
        }
        own = replace(problem, counts=counts, likelihood=part(problem.likelihood), **designs)
        likelihood = part(estimate.likelihood)
        effects = replace(estimate.effects, effects=likelihood.effects)
        yield name, replace(estimate, problem=own, likelihood=likelihood, effects=effects)


def _check_community(estimate: Estimate, what: str) -> None:
    if not is_community(estimate.problem.counts):
        raise InputError(f"{what} needs a fit to many species: fit(model, {{name: counts}}).")


def richness(estimate: Estimate, by: str, level: float) -> pd.DataFrame:
    """Σ P(N > 0) over the species. Its interval is made for the logit of their share."""
    from scipy.sparse import coo_array

    _check_community(estimate, "Richness")
    problem, counts = estimate.problem, estimate.problem.counts
    place, labels = counts.sites.get_level_values("site").factorize()
    group = choose("grouping", by, {"site": place, "period": 0 * place})
    periods, width = len(counts.periods), len(estimate.coefficients) + len(estimate.effects.mode)
    cells = group[:, None] * periods + np.arange(periods)
    # A mean over sites must cover the same ones in every period, and all of the species there.
    is_whole = pd.Series(Quantity(problem, False, by).whole_sites).groupby(place).transform("all")
    weights = np.where(problem.defined, 1.0, np.nan)
    weights = weights if by == "site" else np.where(is_whole.to_numpy()[:, None], weights, 0)
    weights /= np.bincount(group, (weights != 0).any(1))[group, None]
    share, slopes = np.zeros(cells.max() + 1), coo_array((cells.max() + 1, width))
    for rows, (chance, own) in PresenceMarginals(problem).averaged_jacobian(estimate.nodes()):
        np.add.at(share, cells[rows], chance * weights[rows])
        columns = problem.columns[rows % len(problem.columns), None]
        entries = np.nan_to_num(own * weights[rows, :, None])
        where = (part.ravel() for part in np.broadcast_arrays(cells[rows, :, None], columns))
        slopes += coo_array((entries.ravel(), tuple(where)), slopes.shape)
    se = estimate.standard_errors(slopes.tocsr())
    share[np.isnan(se) | (estimate.covariance.ridge is not None)] = np.nan
    index = crossed(**({"site": labels} if by == "site" else {}), period=counts.periods)
    return len(counts.levels[SPECIES]) * wald(
        index, share.clip(0, 1), se + 0 * share, "logit", level
    )


@dataclass(frozen=True)
class _Indicator(Quantity):
    def _of(self, mean: Numbers, jacobian: Numbers) -> tuple[Numbers, Numbers]:
        with np.errstate(divide="ignore", invalid="ignore"):
            value = np.exp(np.log(mean / mean[:, :1]).mean(0, keepdims=True))
            relative = (jacobian / mean[..., None]).mean(0, keepdims=True)
        return value, value[..., None] * without_rounding(relative - relative[:, :1], relative)


def indicator(estimate: Estimate, level: float) -> pd.DataFrame:
    """The geometric mean over the species of each period's total, divided by the first period's."""
    _check_community(estimate, "An indicator")
    if not estimate.problem.has_trend:
        raise InputError(
            "An indicator needs several periods, and a model in which abundance can change, such "
            "as dynamics='stacked' with lam='~ period + (period || species)'."
        )
    # The weights of a trend hold effort constant.
    (trend,) = Extent().quantities([estimate], True, SPECIES)
    value, se = _Indicator(estimate.problem, True, SPECIES, weights=trend.weights).delta(estimate)
    return wald(crossed(period=estimate.problem.counts.periods), value, se, "log", level)
