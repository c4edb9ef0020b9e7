"""Expected abundance and its trend: by period, by site, and over the whole study."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxnmix.data.labels import listing
from jaxnmix.errors import DataWarning, InputError, warn
from jaxnmix.estimation.covariance import EXTREME
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.delta import site_errors, summed_over_sites
from jaxnmix.inference.marginals import Marginals, Nodes
from jaxnmix.inference.tables import Numbers, crossed, tail_of, wald
from jaxnmix.model.options import choose
from jaxnmix.model.problem import Problem

# A relative slope below this is rounding, and must not look like a loading on a flat direction.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Quantity:
    """A function of every site's expected abundance."""

    problem: Problem
    is_trend: bool
    by: str
    # What gives the expectations: of N, unless it is a subclass.
    marginals: type[Marginals] = Marginals

    def __post_init__(self) -> None:
        choose("grouping", self.by, dict.fromkeys(("period", "site", "study")))
        if self.is_trend and self.by == "study" and self.problem.y.shape[1] == 1:
            raise InputError("A trend over the study needs two periods, and these counts have one.")

    @property
    def index(self) -> pd.Index:
        if self.by == "study":
            return pd.Index(["overall", "per time unit"] if self.is_trend else ["total"])
        counts = self.problem.counts
        sites = {"site": counts.sites} if self.by == "site" else {}
        return crossed(**sites, period=counts.periods[int(self.is_trend) :])

    def delta(self, estimate: Estimate) -> tuple[Numbers, Numbers]:
        """The values at an estimate and their standard errors, or NaN if it leaves them open."""
        value, se = self._delta(estimate)
        # A population on its boundary at 0 has no error, but is known.
        is_open = np.isnan(se) & ~(value < np.exp(-EXTREME))
        if not self.is_trend and estimate.covariance.ridge is not None:
            is_open[:] = True
        return np.where(is_open, np.nan, value), np.where(is_open, np.nan, se)

    def _delta(self, estimate: Estimate) -> tuple[Numbers, Numbers]:
        marginals, included = self.marginals(self.problem), self._included()
        chunks: Any = marginals.averaged_jacobian(list(estimate.nodes()))
        if self.by == "site":
            parts = ((rows, *self._of(*_masked(m, d, included[rows]))) for rows, (m, d) in chunks)
            pairs = ((value, site_errors(estimate, rows, slopes)) for rows, value, slopes in parts)
            values, se = zip(*pairs, strict=True)
            return np.concatenate(values), np.concatenate(se)
        total, slopes = np.zeros(included.shape[1]), 0.0
        for rows, (mean, jacobian) in chunks:
            total += mean.sum(0, where=included[rows])
            slopes += summed_over_sites(
                estimate, rows, np.where(included[rows, :, None], jacobian, 0)
            )
        value, jacobian = self._of(*_masked(total, np.asarray(slopes), np.asarray(included.any(0))))
        return value, estimate.standard_errors(jacobian)

    def at_each(self, replicates: Iterable[Nodes]) -> Numbers:
        """The values for each of several fits, as rows."""
        marginals, included, rows = Marginals(self.problem), self._included(), []
        known = included if self.by == "site" else np.asarray(included.any(0))
        for nodes in replicates:
            mean = marginals.averaged(nodes)
            mean = mean if self.by == "site" else mean.sum(0, where=included)
            rows.append(self._of(*_masked(mean, np.zeros((*mean.shape, 0)), known))[0].ravel())
        return np.array(rows)

    def _of(self, mean: Numbers, jacobian: Numbers) -> tuple[Numbers, Numbers]:
        """From means with the periods last, and their Jacobian with the coefficients after that."""
        if not self.is_trend:
            return (
                (mean.sum()[None], jacobian.sum(0)[None])
                if self.by == "study"
                else (mean, jacobian)
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = jacobian / mean[..., None]
            if self.by == "study":
                times = self.problem.counts.times
                powers = np.array([1, 1 / np.mean(times[:, -1] - times[:, 0])])
                ratio = (mean[-1] / mean[0]) ** powers
                change = (relative[-1] - relative[0]) * powers[:, None]
            else:
                ratio, change = mean[..., 1:] / mean[..., :-1], np.diff(relative, axis=-2)
        noise = _ROUNDING * abs(np.nan_to_num(relative)).max(-2, keepdims=True)
        return ratio, ratio[..., None] * np.where(abs(change) <= noise, 0, change)

    @property
    def whole_sites(self) -> Bool[np.ndarray, " sites"]:
        """Those that a total covers."""
        defined = self.problem.defined
        return (defined | ~defined.any(0)).all(1)

    def _included(self) -> Bool[np.ndarray, "sites periods"]:
        """Totals must cover the same sites in every period, or missing values make a trend."""
        defined, whole = self.problem.defined, self.whole_sites
        if self.by == "site":
            return defined
        if len(sites := self.problem.counts.sites[~whole]):
            warn(
                DataWarning(
                    f"The totals cover {whole.sum():,} of {len(whole):,} sites. A covariate that "
                    f"abundance depends on is missing at {listing(sites)}"
                    ", so those are left out of every period. Fill it in to include them."
                )
            )
        return defined & whole[:, None]


def _masked(mean: Numbers, jacobian: Numbers, known: np.ndarray) -> tuple[Numbers, Numbers]:
    return np.where(known, mean, np.nan), np.where(known[..., None], jacobian, np.nan)


def abundance_table(estimate: Estimate, is_trend: bool, by: str, level: float) -> pd.DataFrame:
    tail_of(level)
    quantity = Quantity(estimate.problem, is_trend, by)
    return wald(quantity.index, *quantity.delta(estimate), "log", level)
