"""Expected abundance and its trend over a region's rows, in place of the surveyed sites."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnmix.core.chunks import chunk_size
from jaxnmix.data.formulas.random import RandomTerm
from jaxnmix.estimation.effects.integrand import EffectVector
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.abundance import GROUPINGS, Groups, Quantity
from jaxnmix.inference.cells import Cells, Fitted, known_estimate, sums_by
from jaxnmix.inference.effects_in_rows import effects_in_rows
from jaxnmix.inference.marginals import NewSiteMarginals
from jaxnmix.inference.regions import Region, Rows, column_of
from jaxnmix.inference.tables import Numbers
from jaxnmix.model.local import Vector

# The designs of this many chunks of rows are kept, for the next replicate.
_KEPT = 16
# About how many values a cell holds for the nodes of a random term.
_NODES = 16


@dataclass(frozen=True, kw_only=True)
class RegionalQuantity(Quantity):
    """A function of the expected abundance in every row of a region.

    Its `weights` are NaN in the rows that are left out.
    """

    region: Region
    # The mean size of a group in each period, and the covariance of its relative error.
    size: Float[np.ndarray, " periods"]
    size_covariance: Float[np.ndarray, "periods periods"]

    @functools.cached_property
    def by_row(self) -> Float[np.ndarray, " rows"]:
        """Each row's abundance, summed over the periods and over every fit computed so far."""
        return np.zeros(len(self.weights))

    @functools.cached_property
    def groups(self) -> Groups:
        table = self.region.table
        if self.by in GROUPINGS:
            return Groups.whole(self.by, table.index.to_flat_index())
        column = column_of(table, self.by, "by")
        codes, labels = pd.factorize(column, sort=True)
        return Groups(codes, {str(column.name): pd.Index(list(labels))})

    def at_estimates(self, estimates: Iterable[Estimate]) -> Numbers:
        return np.array([self._values(Fitted.of(one), False)[0].ravel() for one in estimates])

    def at_draws(self, draws: Iterable[tuple[Vector, EffectVector]]) -> Numbers:
        """The unseen effects and group sizes are drawn too, as a lognormal factor of each value."""
        rng, rows = np.random.default_rng(0), []
        for draw in draws:
            fitted = Fitted.of(known_estimate(self.problem, *draw), is_known=True)
            value, se = self._values(fitted, False)
            with np.errstate(invalid="ignore"):
                sd = np.where(se > 0, se / value, 0)
            rows.append((value * np.exp(sd * rng.standard_normal() - sd**2 / 2)).ravel())
        return np.array(rows)

    def _delta(self, estimate: Estimate) -> tuple[Numbers, Numbers]:
        return self._values(Fitted.of(estimate), True)

    def _values(self, fitted: Fitted, with_errors: bool) -> tuple[Numbers, Numbers]:
        """Unless `with_errors`, theirs are those of the unseen effects and group sizes alone."""
        compute = self._by_row if self.by == "site" else self._by_group
        # A row far outside the surveyed range can overflow, and has a warning of its own.
        with np.errstate(over="ignore", invalid="ignore"):
            value, variance = compute(fitted, self._chunks(fitted, with_errors), with_errors)
        return value, np.sqrt(variance.clip(0, out=variance), out=variance)

    def _chunks(self, fitted: Fitted, with_slopes: bool) -> Iterator["_Chunk"]:
        for number, (rows, count) in enumerate(self._rows):
            cells = Cells(fitted, self._predictors(number), self._marginals)
            mean, slopes = cells.expected(with_slopes)
            is_first = np.arange(len(rows))[:, None] < count
            weights = self.weights[rows] * is_first * self.region.defined * self.size
            mean[weights == 0], slopes[weights == 0] = 0, 0
            mean, slopes = mean * weights, np.multiply(slopes, weights[..., None], out=slopes)
            self.by_row[rows[:count]] += mean[:count].sum(1)
            # A row that stands for several new sites has the mean of their effects.
            yield _Chunk(rows, count, cells, mean, slopes, np.maximum(self.weights[rows, :1], 1))

    def _by_row(
        self, fitted: Fitted, chunks: Iterable["_Chunk"], with_errors: bool
    ) -> tuple[Numbers, Numbers]:
        shape = (2, len(self.weights), len(self.region.defined) - self.is_trend)
        results, unknown = np.full(shape, np.nan), np.where(self.region.defined, 0, np.nan)
        for rows, count, cells, mean, slopes, sites in chunks:
            value, slopes = self._of(mean + unknown, slopes)
            variance = value**2 * (0 if self.is_trend else self.size_covariance.diagonal())
            if with_errors:
                gradients = cells.gradients(slopes, np.arange(len(rows)), len(rows))
                variance += fitted.estimate.standard_errors(gradients).reshape(value.shape) ** 2
            for term in (term for term in cells.terms if term.is_unseen and slopes.size):
                own = (cells.unseen_errors(term, slopes) ** 2).sum(2)
                variance += own / sites if self.region.is_of_new_sites(term.number) else own
            results[:, rows[:count]] = value[:count], variance[:count]
        return results[0], results[1]

    def _by_group(
        self, fitted: Fitted, chunks: Iterable["_Chunk"], with_errors: bool
    ) -> tuple[Numbers, Numbers]:
        from scipy.sparse import block_diag, csr_array, hstack

        estimate, periods = fitted.estimate, len(self.region.defined)
        total = self._empty_totals(np.where(self.region.defined, self.weights, np.nan))
        count, width = len(total), len(estimate.coefficients) + len(estimate.effects.mode)
        gradients = np.zeros((count * periods, width * with_errors))
        # Of the totals in each pair of periods, from the effects of new sites.
        covariance = np.zeros((count, periods, periods))
        # The effects that rows may share: each chunk's term, and the Jacobian of the totals in it.
        shared: dict[int, list[tuple[RandomTerm, Any]]] = {}
        for rows, _, cells, mean, slopes, sites in chunks:
            groups = self.groups.codes[rows]
            total += sums_by(groups, count, mean)
            if with_errors:
                gradients += cells.gradients(slopes, groups, count)
            for term in (term for term in cells.terms if term.is_unseen and slopes.size):
                if self.region.is_of_new_sites(term.number):
                    errors = cells.unseen_errors(term, slopes)
                    covariance += sums_by(groups, count, errors / sites[..., None] @ errors.mT)
                else:
                    weights = term.weights(slopes[..., cells.places[term.name]], groups, count)
                    shared.setdefault(term.number, []).append((term.term, weights))
        known = np.nan_to_num(total)
        covariance += known[..., None] * self.size_covariance * known[:, None]
        value, jacobian = self._of(total, gradients.reshape(count, periods, -1))
        in_totals = self._of(total, np.broadcast_to(np.eye(periods), covariance.shape))[1]
        variance = (in_totals @ covariance * in_totals).sum(2) + 0 * value
        for number, parts in shared.items():
            terms, jacobians = zip(*parts, strict=True)
            whole = _joined(terms)
            blocks = block_diag([csr_array(one) for one in np.nan_to_num(in_totals)], "csr")
            own = effects_in_rows(estimate, number, whole, whole.codes.shape)
            variance += own.unseen_variance(blocks @ hstack(jacobians, "csr")).reshape(value.shape)
        if with_errors:
            variance += np.array([estimate.standard_errors(own) for own in jacobian]) ** 2
        return value, variance

    @functools.cached_property
    def _rows(self) -> list[tuple[Rows, int]]:
        """Chunks of one size, filled with repeats, and how many of their rows are not repeats."""
        kept, problem = np.flatnonzero(~np.isnan(self.weights[:, 0])), self.problem
        local = sum(periods for _, periods in self.region.shapes.values())
        slots = problem.likelihood.effects.shared + problem.likelihood.effects.own
        effects = sum(min(places.shape[1], slots) + _NODES for places in problem.places)
        size = chunk_size(len(kept), problem.y.shape[1] * (local + len(problem.labels) + effects))
        return [
            (kept.take(np.arange(first, first + size), mode="clip"), min(size, len(kept) - first))
            for first in range(0, len(kept), size)
        ]

    @functools.cached_property
    def _predictors(self) -> Any:
        region, rows = self.region, self._rows
        kept = _KEPT * (len(rows) <= _KEPT)
        return functools.lru_cache(kept)(lambda number: region.predictors(rows[number][0]))

    @functools.cached_property
    def _marginals(self) -> NewSiteMarginals:
        sites = len(self._rows[0][0])
        return NewSiteMarginals(self.problem, sites, self._times, self.region.shapes)

    @property
    def _times(self) -> Int[np.ndarray, "1 periods"]:
        """Where the sites' times differ, a new one has each period's earliest."""
        return self.problem.counts.times.min(0, keepdims=True)


class _Chunk(NamedTuple):
    rows: Rows
    unrepeated: int
    cells: Cells
    # Both are weighted.
    mean: Float[np.ndarray, "cells periods"]
    slopes: Float[np.ndarray, "cells periods local"]
    sites: Float[np.ndarray, "cells 1"]


def _joined(terms: Sequence[RandomTerm]) -> RandomTerm:
    """One term with the flattened rows of them all."""
    levels = pd.Index(dict.fromkeys(level for term in terms for level in term.levels))
    codes = [levels.get_indexer(term.levels)[term.codes.ravel()] for term in terms]
    matrix = np.concatenate([term.matrix.reshape(term.codes.size, -1) for term in terms])
    return terms[0]._replace(levels=tuple(levels), codes=np.concatenate(codes), matrix=matrix)
