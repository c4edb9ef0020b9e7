"""The tests of a check, each on residuals that are independent and standard normal under the model.

Estimating the coefficients only shrinks such statistics (Pierce 1982), so the tests are on the safe
side.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betainc, chdtr, chdtrc, ndtr

from jaxnmix.data.counts import Counts, place
from jaxnmix.data.labels import label_text
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.checks.one_step import OneStep

# The degree of the curve along a covariate.
_DEGREE = 3


class Finding(NamedTuple):
    pvalue: float
    # What was seen, as a clause.
    seen: str
    # False if the counts vary less than the model allows.
    is_excess: bool = True


def worst(*findings: Finding) -> Finding:
    """By Bonferroni's rule."""
    least = min(findings)
    return least._replace(pvalue=min(least.pvalue * len(findings), 1.0))


def _spread(z: np.ndarray, rank: int, what: str) -> Finding:
    """Both tails of Σ z². The lower allows for the coefficients that were fitted."""
    total, count = np.nansum(z**2), np.isfinite(z).sum()
    tails = chdtrc(count, total), chdtr(count - rank, total) if count > rank else 1
    seen = f"{what} vary {total / count:.2f} times as much as expected"
    return Finding(min(2 * min(tails), 1), seen, total > count)


def _group_sums(z: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each group's standardised sum, or NaN if it has no residual."""
    z, groups = np.broadcast_arrays(z, groups)
    known = np.isfinite(z) & (groups >= 0)
    sums, sizes = (np.bincount(groups[known], w, groups.max() + 1) for w in (z[known], None))
    return sums / np.sqrt(np.where(sizes > 0, sizes, np.nan))


def _between(z: np.ndarray, groups: np.ndarray, what: str, labels: pd.Index) -> Finding:
    sums = _group_sums(z, groups)
    furthest = np.nanargmax(abs(sums))
    side = "above" if sums[furthest] > 0 else "below"
    seen = f"counts are furthest {side} expectation for {what} {label_text(labels[furthest])}"
    return Finding(chdtrc(np.isfinite(sums).sum(), np.nansum(sums**2)), seen)


def _along_axis(z: np.ndarray, axis: int) -> np.ndarray:
    return np.indices(z.shape, sparse=True)[axis]


def _is_first(z: np.ndarray, axis: int) -> np.ndarray:
    return np.isfinite(z) & (np.isfinite(z).cumsum(axis) == 1)


def _openings(z: np.ndarray) -> np.ndarray:
    """The residual of each period's first count, as (sites, periods)."""
    return np.where(np.isfinite(z).any(-1), np.where(_is_first(z, 2), z, 0).sum(-1), np.nan)


def dispersion(estimate: Estimate, residuals: OneStep) -> Finding:
    z = residuals.counts
    findings = [_spread(z, estimate.rank, "counts")]
    if np.isfinite(z).sum((1, 2)).max() > 1:
        sums = _group_sums(z, _along_axis(z, 0))
        findings.append(_spread(sums, estimate.rank, "sites"))
    return worst(*findings)


def zeros(estimate: Estimate, residuals: OneStep) -> Finding:
    empty = np.nansum(estimate.problem.y, -1) == 0

    def excess(chance: np.ndarray, is_empty: np.ndarray, what: str) -> Finding:
        """Against the binomial with the same mean and variance."""
        count, mean = is_empty[np.isfinite(chance)].sum(), np.nansum(chance) + 1e-300
        share = np.clip(np.nansum(chance**2) / mean, 1e-9, 1 - 1e-9)
        pvalue = betainc(count, max(mean / share - count + 1, 1e-9), share) if count else 1.0
        return Finding(pvalue, f"{count:,} {what} had no animal, against {mean:,.1f} expected")

    sites = excess(residuals.empty_site, empty.all(1), "sites")
    if empty.shape[1] == 1:
        return sites
    return worst(sites, excess(residuals.empty_period, empty, "periods at a site"))


def outlying_counts(estimate: Estimate, residuals: OneStep) -> Finding:
    z = residuals.counts
    where = tuple(map(int, np.unravel_index(np.nanargmax(abs(z)), z.shape)))
    at = place(estimate.problem.counts, where if residuals.shares is None else where[:2])
    pvalue = min(2 * ndtr(-abs(z[where])) * np.isfinite(z).sum(), 1)
    return Finding(pvalue, f"the largest residual is {z[where]:+.1f}, at {at}")


def outlying_sites(estimate: Estimate, residuals: OneStep) -> Finding:
    z, sites = residuals.counts, estimate.problem.counts.sites
    sizes, squares = np.isfinite(z).sum((1, 2)), np.nansum(z**2, (1, 2))
    pvalues = np.where(sizes > 0, chdtrc(np.maximum(sizes, 1), squares), 1)
    site = pvalues.argmin()
    ratio = squares[site] / sizes[site]
    seen = f"site {label_text(sites[site])} varies {ratio:.1f} times as much as expected"
    return Finding(min(pvalues[site] * (sizes > 0).sum(), 1), seen)


def periods(estimate: Estimate, residuals: OneStep) -> Finding | None:
    if (z := residuals.counts).shape[1] == 1:
        return None
    # A later visit says little more about the period, and would dilute the first.
    groups, labels = _along_axis(z, 1), estimate.problem.counts.periods
    first = _between(_openings(z), groups[..., 0], "period", labels)
    return first if z.shape[2] == 1 else worst(first, _between(z, groups, "period", labels))


def repeat_visits(estimate: Estimate, residuals: OneStep) -> Finding | None:
    z = residuals.counts
    if not np.isfinite(later := np.where(_is_first(z, 2), np.nan, z)).any():
        return None
    by_visit = _between(z, _along_axis(z, 2), "visit", estimate.problem.counts.visits)
    return worst(_spread(later, estimate.rank, "repeat counts"), by_visit)


def cells(estimate: Estimate, residuals: OneStep) -> Finding | None:
    if (z := residuals.shares) is None or not np.isfinite(z).any():
        return None
    by_cell = _between(z, _along_axis(z, 2), "cell", pd.RangeIndex(1, z.shape[2] + 1))
    return worst(_spread(z, estimate.rank, "the cells' shares"), by_cell)


def dynamics(estimate: Estimate, residuals: OneStep) -> Finding | None:
    """Whether a period's first residual could have been foreseen from the site's earlier ones."""
    z = _openings(residuals.counts)
    if not np.isfinite(later := np.where(_is_first(z, 1), np.nan, z)).any():
        return None
    known = np.nan_to_num(z)
    last = np.pad(known, ((0, 0), (1, 0)))[:, :-1]
    level = np.pad(
        np.log1p(estimate.problem.structure.protocol.abundance_index(estimate.problem.y)),
        ((0, 0), (1, 0)),
    )[:, :-1]
    is_later = np.isfinite(later)
    curve = _regression(
        z[is_later], [last[is_later], (known.cumsum(1) - known)[is_later], level[is_later]]
    )
    # Changes that are too large at some abundances and too small at others.
    widths = (
        _regression((z[is_later] ** 2 - 1) / np.sqrt(2), [level[is_later]])
        if is_later.sum() > 200
        else 1.0
    )
    return worst(
        # Changes that are too small are a fault of the dynamics too.
        _spread(later, estimate.rank, "changes between periods")._replace(is_excess=True),
        Finding(curve, "the strongest pattern is of errors that follow a site's earlier counts"),
        Finding(widths, "the strongest pattern is of errors whose size follows abundance"),
    )


def _regression(z: np.ndarray, columns: list[np.ndarray]) -> float:
    """The p-value of the sum of squares that some centred columns explain."""
    matrix = np.column_stack(columns)
    axes, sizes, _ = np.linalg.svd(matrix - matrix.mean(0), full_matrices=False)
    kept = axes[:, sizes > 1e-8]
    return float(chdtrc(kept.shape[1], ((z @ kept) ** 2).sum())) if kept.size else 1.0


def covariates(counts: Counts, residuals: OneStep) -> Iterator[tuple[str, Finding]]:
    """Those in the model or not. One that only numbers the periods or visits has its own test."""
    z, known = residuals.counts, np.isfinite(residuals.counts)
    for name, values in {**counts.site_covs, **counts.period_covs, **counts.visit_covs}.items():
        values = np.expand_dims(values, tuple(range(values.ndim, 3)))[..., : z.shape[2]]
        codes, labels = pd.factorize(
            np.broadcast_to(values, z.shape).ravel(), sort=name not in counts.levels
        )
        codes = codes.reshape(z.shape)
        is_axis = any((codes == _along_axis(z, axis))[known].all() for axis in (1, 2))
        is_faulty = name in counts._readings and counts._readings[name].fault
        if is_axis or is_faulty or len(np.unique(codes[(used := known & (codes >= 0))])) < 2:
            continue
        if name in counts.levels:
            yield name, _between(z, codes, name, pd.Index(labels))
            continue
        ranks = pd.Series(codes[used]).rank(pct=True).to_numpy() - 0.5
        curve = _regression(z[used], [ranks**power for power in range(1, _DEGREE + 1)])
        low, high = (
            z[used][side * ranks >= np.quantile(side * ranks, 0.75)].mean() for side in (-1, 1)
        )
        yield (
            name,
            Finding(
                curve,
                f"the mean residual is {low:+z.2f} at low values, and {high:+z.2f} at high ones",
            ),
        )


# Each gives None where the design has nothing for it to test.
GENERAL = {
    "dispersion": dispersion,
    "zeros": zeros,
    "outlying counts": outlying_counts,
    "outlying sites": outlying_sites,
    "totals by period": periods,
    "repeat visits": repeat_visits,
    "shares of the cells": cells,
    "dynamics": dynamics,
}
