"""A fitted random term in rows of any kind: those that were surveyed, or new ones.

A row's effect is z·u + ε, where u is the vector of fitted effects. ε is what they leave open: the
whole effect of a level that the fit never saw, or under gp and ar1 the error of kriging.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnmix.data.formulas.random import RandomTerm
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.effects import covariance_roots, variance_parameters
from jaxnmix.model.effects.correlations import Points, distances
from jaxnmix.model.effects.variances import positions

Rows = Int[np.ndarray, " chosen"]
ByRow = Float[np.ndarray, " rows"]
Weights = Float[np.ndarray, "sums rows"]

# The most numbers that are held at once for a block of rows.
_MOST_NUMBERS = 2**22
# A sum over more places than this takes its covariances from about this many squares of a grid.
_MOST_PLACES = 4096


def effects_in_rows(
    estimate: Estimate, number: int, term: RandomTerm, shape: tuple[int, ...]
) -> "GroupEffects":
    """For the fit's random term of this number, as it is in rows of this shape, made flat."""
    kind = GroupEffects if term.points is None else KrigedEffects
    return kind(estimate, number, term, shape)


class GroupEffects:
    """Effects by level, or a smooth."""

    def __init__(
        self, estimate: Estimate, number: int, term: RandomTerm, shape: tuple[int, ...]
    ) -> None:
        problem, effects = estimate.problem, estimate.effects.effects
        self._mode, self._places = estimate.effects.mode, problem.places[number]
        self._codes = np.broadcast_to(term.codes, shape).ravel()
        width = term.matrix.shape[-1]
        self._matrix = np.broadcast_to(term.matrix, (*shape, width)).reshape(-1, width)
        known = pd.Index(problem.random[number][1].levels).get_indexer(term.levels)
        # Each row's level among those of the fit, or -1.
        self._level = np.append(known, -1)[self._codes]
        self._root = covariance_roots(effects, variance_parameters(estimate))[number]
        self._is_smooth = term.is_smooth

    def _columns(self, rows: Rows) -> Float[np.ndarray, "chosen width"]:
        """What each of its level's effects is multiplied by."""
        return self._matrix[rows]

    def _blocks(self, rows: Rows | None = None) -> Iterator[Rows]:
        rows = np.arange(len(self._codes)) if rows is None else rows
        parts = math.ceil(len(rows) * self._places.shape[1] / _MOST_NUMBERS)
        yield from np.array_split(rows, parts or 1)

    def loadings(self, rows: Rows) -> Any:
        """The sparse matrix Z of these rows, on all of the fitted effects."""
        from scipy.sparse import csr_array

        level = self._level[rows]
        entries = np.where((level >= 0)[:, None], self._columns(rows), 0)
        firsts = np.arange(0, entries.size + 1, entries.shape[1])
        parts = entries.ravel(), self._places[level].ravel(), firsts
        return csr_array(parts, (len(level), len(self._mode)))

    @functools.cached_property
    def mean(self) -> ByRow:
        """Each row's effect, or NaN if it lacks a covariate."""
        parts = [self.loadings(rows) @ self._mode for rows in self._blocks()]
        return np.where(self._codes < 0, np.nan, np.concatenate(parts))

    def gradient(self, weights: Weights) -> Float[np.ndarray, "sums effects"]:
        """Of weighted sums of the rows' effects, in the fitted effects."""
        return np.sum([weights[..., rows] @ self.loadings(rows) for rows in self._blocks()], 0)

    @functools.cached_property
    def unseen(self) -> ByRow:
        """The variance of each row's ε."""
        return (self._unseen_roots**2).sum(1)

    def unseen_variance(self, weights: Weights) -> Float[np.ndarray, " sums"]:
        """Of weighted sums of ε. The rows of one level share it."""
        from scipy.sparse import csr_array

        rows, variance = np.arange(len(self._codes)), 0.0
        for column in self._unseen_roots.T:
            by_level = weights @ csr_array((column, (rows, self._codes + 1)))
            variance = variance + (by_level * by_level).sum(-1)
        return np.asarray(variance)

    @functools.cached_property
    def _unseen_roots(self) -> Float[np.ndarray, "rows columns"]:
        if self._is_smooth:
            return np.zeros((len(self._codes), 1))
        is_new = (self._level < 0) & (self._codes >= 0)
        return np.where(is_new[:, None], self._matrix @ self._root, 0)


class KrigedEffects(GroupEffects):
    """Under gp and ar1, z = C⁻¹c for a row's correlations c with the fitted points."""

    def __init__(
        self, estimate: Estimate, number: int, term: RandomTerm, shape: tuple[int, ...]
    ) -> None:
        from scipy.linalg import solve_triangular

        super().__init__(estimate, number, term, shape)
        terms = estimate.effects.effects.terms
        correlation, theta = terms[number].correlation, positions(terms)[number][-1]
        assert correlation is not None
        self._points, theta = np.array(correlation.points), variance_parameters(estimate)[theta]
        self._correlation = functools.partial(correlation.at, theta)
        root = correlation.root(theta)
        self._whitening = solve_triangular(root, np.eye(len(root)), lower=True).T
        self._matrix = np.where((self._codes < 0)[:, None], self._points[0], self._matrix)

    def _with_points(self, places: Points) -> Float[np.ndarray, "places points"]:
        return self._correlation(distances(places, self._points))

    def _columns(self, rows: Rows) -> Float[np.ndarray, "chosen width"]:
        return self._with_points(self._matrix[rows]) @ self._whitening @ self._whitening.T

    @functools.cached_property
    def mean(self) -> ByRow:
        solved = self._mode[self._places] @ self._whitening @ self._whitening.T
        parts = [
            np.einsum("rp,rp->r", self._with_points(self._matrix[rows]), solved[self._level[rows]])
            for rows in self._blocks()
        ]
        return np.where(self._codes < 0, np.nan, np.concatenate(parts) * (self._level >= 0))

    def gradient(self, weights: Weights) -> Float[np.ndarray, "sums effects"]:
        gradient = np.zeros((*weights.shape[:-1], len(self._mode)))
        for level, rows in self._by_level(self._level):
            parts = [
                weights[..., own] @ self._with_points(self._matrix[own])
                for own in self._blocks(rows)
            ]
            gradient[..., self._places[level]] = sum(parts) @ self._whitening @ self._whitening.T
        return gradient

    @staticmethod
    def _by_level(codes: Rows) -> Iterator[tuple[int, Rows]]:
        groups = pd.Series(codes).groupby(codes).indices.items()
        return ((int(code), rows) for code, rows in groups if code >= 0)

    @functools.cached_property
    def unseen(self) -> ByRow:
        whitened = (
            self._with_points(self._matrix[rows]) @ self._whitening for rows in self._blocks()
        )
        explained = np.concatenate([(part**2).sum(1) for part in whitened]) * (self._level >= 0)
        return self._root.item() ** 2 * np.maximum(1 - explained, 0) * (self._codes >= 0)

    def unseen_variance(self, weights: Weights) -> Float[np.ndarray, " sums"]:
        from scipy.sparse import csc_array, csr_array

        variance, by_row = (
            np.zeros(np.shape(weights)[:-1]).ravel(),
            csc_array(weights.reshape(-1, len(self._codes))),
        )
        for _, rows in self._by_level(self._codes):
            places, place = _representatives(self._matrix[rows])
            covariance = self._correlation(distances(places, places))
            if self._level[rows[0]] >= 0:
                whitened = self._with_points(places) @ self._whitening
                covariance -= whitened @ whitened.T
            summed = by_row[:, rows] @ csr_array(
                (np.ones(len(rows)), (np.arange(len(rows)), place))
            )
            variance += (summed * (summed @ covariance)).sum(1)
        return self._root.item() ** 2 * np.maximum(variance, 0).reshape(np.shape(weights)[:-1])


def _representatives(coordinates: Points) -> tuple[Points, Rows]:
    """The distinct places and each row's among them, or if there are many, one in each square."""
    keys, span = coordinates, np.ptp(coordinates, axis=0).max()
    while True:
        _, first, place = np.unique(
            keys @ np.array([1, 1j])[: keys.shape[1]], return_index=True, return_inverse=True
        )
        if len(first) <= _MOST_PLACES:
            return coordinates[first], place
        span *= 1.25
        keys = np.floor(coordinates / span * 4 * math.sqrt(_MOST_PLACES))
