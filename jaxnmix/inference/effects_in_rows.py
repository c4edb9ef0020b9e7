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

from jaxnmix.data.formulas.random import RandomTerm, as_complex
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.effects import covariance_roots, variance_parameters
from jaxnmix.model.effects.correlations import Points, cholesky, distances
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

    def loadings(self, rows: Rows) -> Any:
        """The sparse matrix Z of these rows, on all of the fitted effects."""
        level = self._level[rows]
        return self._sparse(
            np.where(level[:, None] < 0, 0, self._matrix[rows]), self._places[level]
        )

    def _sparse(self, entries: Float[np.ndarray, "chosen width"], places: np.ndarray) -> Any:
        from scipy.sparse import csr_array

        firsts = np.arange(0, entries.size + 1, entries.shape[1])
        return csr_array((entries.ravel(), places.ravel(), firsts), (len(entries), len(self._mode)))

    def _in_parts(self) -> list[Rows]:
        return np.array_split(np.arange(len(self._codes)), self._matrix.size // _MOST_NUMBERS + 1)

    @functools.cached_property
    def mean(self) -> ByRow:
        """Each row's effect, or NaN if it lacks a covariate."""
        parts = [self.loadings(rows) @ self._mode for rows in self._in_parts()]
        return np.where(self._codes < 0, np.nan, np.concatenate(parts))

    def gradient(self, weights: Weights) -> Float[np.ndarray, "sums effects"]:
        """Of weighted sums of the rows' effects, in the fitted effects."""
        return np.sum([weights[..., rows] @ self.loadings(rows) for rows in self._in_parts()], 0)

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
    """Under gp and ar1, z = C⁻¹c for a row's correlations c with the fitted points.

    In a large field those are the knots and the nearest block, as in its likelihood.
    """

    def __init__(
        self, estimate: Estimate, number: int, term: RandomTerm, shape: tuple[int, ...]
    ) -> None:
        super().__init__(estimate, number, term, shape)
        terms = estimate.effects.effects.terms
        correlation, theta = terms[number].correlation, positions(terms)[number][-1]
        assert correlation is not None
        self._correlation, self._theta = correlation, variance_parameters(estimate)[theta]
        self._block = correlation.block_of(np.nan_to_num(self._matrix))
        self._points = np.array([np.r_[correlation.knots, own] for own in correlation.blocks])
        self._whitening = functools.cache(self._inverse_root)

    def _between(self, first: Points, second: Points) -> Float[np.ndarray, "first second"]:
        return self._correlation.at(self._theta, distances(first, second))

    def _inverse_root(self, block: int) -> Float[np.ndarray, "points points"]:
        points = self._correlation.points[self._points[block]]
        return np.linalg.inv(cholesky(self._between(points, points))).T

    def _with_points(self, block: int, places: Points) -> Float[np.ndarray, "places points"]:
        return self._between(places, self._correlation.points[self._points[block]])

    def _by_block(self, rows: Rows) -> Iterator[tuple[int, Rows, Float[np.ndarray, "own points"]]]:
        """A block, the positions of some of these rows that lie in it, and their c."""
        for block, own in _grouped(np.where(self._level[rows] < 0, -1, self._block[rows])):
            for part in np.array_split(own, len(own) * self._points.shape[1] // _MOST_NUMBERS + 1):
                yield block, part, self._with_points(block, self._matrix[rows[part]])

    def loadings(self, rows: Rows) -> Any:
        entries = np.zeros((len(rows), self._points.shape[1]))
        for block, own, c in self._by_block(rows):
            entries[own] = c @ self._whitening(block) @ self._whitening(block).T
        return self._sparse(
            entries, self._places[self._level[rows, None], self._points[self._block[rows]]]
        )

    @functools.cached_property
    def mean(self) -> ByRow:
        mean = np.where(self._codes < 0, np.nan, 0)
        for block, own, c in self._by_block(np.arange(len(mean))):
            effects, root = self._mode[self._places[:, self._points[block]]], self._whitening(block)
            mean[own] = np.einsum("rp,rp->r", c, (effects @ root @ root.T)[self._level[own]])
        return mean

    def gradient(self, weights: Weights) -> Float[np.ndarray, "sums effects"]:
        gradient = np.zeros((*weights.shape[:-1], len(self._mode)))
        for level, rows in _grouped(self._level):
            for block, own, c in self._by_block(rows):
                places, root = self._places[level, self._points[block]], self._whitening(block)
                gradient[..., places] += weights[..., rows[own]] @ c @ root @ root.T
        return gradient

    @functools.cached_property
    def unseen(self) -> ByRow:
        left = 1.0 * (self._codes >= 0)
        for block, own, c in self._by_block(np.arange(len(left))):
            left[own] -= ((c @ self._whitening(block)) ** 2).sum(1)
        return self._root.item() ** 2 * np.maximum(left, 0)

    def unseen_variance(self, weights: Weights) -> Float[np.ndarray, " sums"]:
        """ε is independent between levels, and between blocks."""
        from scipy.sparse import csc_array, csr_array

        by_row, blocks = csc_array(weights.reshape(-1, len(self._codes))), len(self._points)
        variance = np.zeros(by_row.shape[0])
        for _, rows in _grouped(self._codes * blocks + self._block):
            places, place = _representatives(self._matrix[rows], _MOST_PLACES / math.sqrt(blocks))
            covariance, block = self._between(places, places), self._block[rows[0]]
            if self._level[rows[0]] >= 0:
                whitened = self._with_points(block, places) @ self._whitening(block)
                covariance -= whitened @ whitened.T
            summed = by_row[:, rows] @ csr_array(
                (np.ones(len(rows)), (np.arange(len(rows)), place))
            )
            variance += (summed * (summed @ covariance)).sum(1)
        return self._root.item() ** 2 * np.maximum(variance, 0).reshape(weights.shape[:-1])


def _grouped(codes: Rows) -> Iterator[tuple[int, Rows]]:
    """Each code that is not negative, with its positions."""
    groups = pd.Series(codes).groupby(codes).indices.items()
    return ((int(code), rows) for code, rows in groups if code >= 0)


def _representatives(coordinates: Points, most: float) -> tuple[Points, Rows]:
    """The distinct places and each row's among them, or if there are many, one in each square."""
    keys, side = coordinates, np.ptp(coordinates, axis=0).max() / math.sqrt(most) / 2
    while True:
        _, first, place = np.unique(as_complex(keys), return_index=True, return_inverse=True)
        if len(first) <= most:
            return coordinates[first], place
        keys = np.floor(coordinates / (side := 1.25 * side))
