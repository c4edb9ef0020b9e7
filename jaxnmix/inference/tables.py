"""Tables of estimates, and the labels of their rows."""

from collections.abc import Sequence
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnmix.core.parameters import Level, Link
from jaxnmix.data.counts import Counts
from jaxnmix.data.labels import find_name, listing, plain
from jaxnmix.errors import InputError
from jaxnmix.model.options import choose
from jaxnmix.model.problem import Problem

Numbers = Float[np.ndarray, "..."]


def tail_of(level: Any) -> float:
    """The probability that an interval leaves out on each side."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2


def critical_value(level: float) -> float:
    return -NormalDist().inv_cdf(tail_of(level))


def estimates(index: pd.Index, *columns: Numbers) -> pd.DataFrame:
    """A table from its estimate, se, lower and upper."""
    cells = np.stack([np.ravel(column) for column in columns]).T
    return pd.DataFrame(cells, index, ["estimate", "se", "lower", "upper"], copy=False)


def inverse_link(link: Link, value: Numbers) -> tuple[Numbers, Numbers]:
    """The natural-scale value, and its slope in the link-scale one."""
    if link == "identity":
        return value, np.ones_like(value)
    with np.errstate(over="ignore"):
        if link == "log":
            return (natural := np.exp(value)), natural
        chance = 1 / (1 + np.exp(-value))
        return chance, chance / (1 + np.exp(value))


def from_link(
    index: pd.Index, value: Numbers, se: Numbers, link: Link, level: float
) -> pd.DataFrame:
    """Natural-scale estimates, with Wald intervals made on the link scale that they come on."""
    reach = critical_value(level) * se
    natural, slope = inverse_link(link, value)
    ends = (inverse_link(link, value + sign * reach)[0] for sign in (-1, 1))
    return estimates(index, natural, slope * se, *ends)


def wald(index: pd.Index, value: Numbers, se: Numbers, link: Link, level: float) -> pd.DataFrame:
    """The same for natural-scale estimates and errors."""
    with np.errstate(all="ignore"):
        centre = value
        if link != "identity":
            centre = np.log(value if link == "log" else value / (1 - value))
        reach = critical_value(level) * np.where(se == 0, 0, se / inverse_link(link, centre)[1])
        ends = [inverse_link(link, centre + sign * reach)[0] for sign in (-1, 1)]
    del centre, reach  # A map's table can be most of the memory in use.
    return estimates(index, value, se, *ends)


def coefficient_index(problem: Problem) -> pd.MultiIndex:
    return in_given_order(problem.labels, ["parameter", "term"])


def in_given_order(labels: Sequence[tuple[str, ...]], names: list[str]) -> pd.MultiIndex:
    # Levels in the model's own order keep the index sorted by parameter, as pandas wants.
    columns = (pd.Index(column).factorize() for column in zip(*labels, strict=True))
    codes, levels = zip(*columns, strict=True)
    return pd.MultiIndex(levels, codes, names=names)


def crossed(**axes: pd.Index) -> pd.Index:
    """Every combination of some labels, with the last varying fastest.

    A community's sites have two labels each, of which the first is the species.
    """
    named = [one if one.nlevels > 1 else one.rename(name) for name, one in axes.items()]
    if len(named) == 1:
        return named[0]
    grid = np.meshgrid(*(np.arange(len(one)) for one in named), indexing="ij", copy=False)
    # Levels in the survey's own order keep the index sorted, whatever the labels are.
    levels, codes = {}, []
    for labels, positions in zip(named, grid, strict=True):
        for name in labels.names:
            own, levels[name] = labels.get_level_values(name).factorize()
            codes.append(own[positions].ravel())
    return pd.MultiIndex(list(levels.values()), codes, names=list(levels))


def level_axes(counts: Counts, level: Level) -> dict[str, pd.Index]:
    """The labels of a parameter's values. A step has the label of the period that it leaves."""
    periods = counts.periods[: max(len(counts.periods) - (level == "step"), 1)]
    axes = {"site": counts.sites, "period": periods, "visit": counts.visits}
    return dict(list(axes.items())[: {"site": 1, "visit": 3}.get(level, 2)])


def site_groups(counts: Counts, name: str) -> tuple[Int[np.ndarray, " sites"], pd.Index]:
    """Each site's position among the values of a site covariate, and those values."""
    values = choose("site covariate", find_name(name, counts.site_covs) or name, counts.site_covs)
    codes, labels = pd.factorize(values, sort=True)
    if (codes < 0).any():
        raise InputError(f"{name!r} is missing at {listing(counts.sites[codes < 0])}. Fill it in.")
    return codes, pd.Index([plain(label) for label in labels])
