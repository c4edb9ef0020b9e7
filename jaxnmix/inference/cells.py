"""Expected abundance in some cells of a region, averaged over the random effects, with its slopes.

A cell's linear predictor is η = xβ + z·u + ε. The fitted effects u are averaged over the nodes of
their posterior, and the unseen part ε, which is normal, over nodes of its own. Where the mean is
linear in lam, as it is under linear dynamics, log E exp η takes the place of both.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnmix.data.formulas.random import RandomTerm
from jaxnmix.estimation.covariance import Covariance
from jaxnmix.estimation.effects.integrand import EffectVector
from jaxnmix.estimation.effects.posterior import EffectPosterior
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.estimation.search import Ending
from jaxnmix.inference.effects import variance_parameters
from jaxnmix.inference.effects_in_rows import GroupEffects, effects_in_rows
from jaxnmix.inference.marginals import NewSiteMarginals
from jaxnmix.inference.regions import Predictors
from jaxnmix.inference.tables import Numbers, inverse_link
from jaxnmix.model.effects.rules import gauss_hermite
from jaxnmix.model.effects.variances import positions
from jaxnmix.model.likelihood import split
from jaxnmix.model.local import Vector
from jaxnmix.model.problem import Problem

# Derivatives in a cell's own predictors, and then in the coefficients of the covariances.
Slopes = Float[np.ndarray, "cells results local"]
Roots = Float[np.ndarray, "#cells #periods normals"]

# Gauss–Hermite nodes for each unseen effect, by their number. More take a Sobol sequence.
_NODES, _SOBOL_PAIRS = {0: 1, 1: 11, 2: 7, 3: 5}, 256
# Kriging leaves less than this at a fitted place or time, by rounding.
_NO_VARIANCE = 1e-8
# Of a finite difference in a coefficient of a covariance.
_STEP = 1e-5


class Fitted(NamedTuple):
    """An estimate, with weighted values of its effects."""

    estimate: Estimate
    effects: Float[np.ndarray, "effects nodes"]
    # Under quadrature each effect has the weights of its cluster.
    weights: Float[np.ndarray, "#effects nodes"]
    # Whether it is a draw, which is taken as the truth.
    is_known: bool = False

    @staticmethod
    def of(estimate: Estimate, is_known: bool = False) -> "Fitted":
        if is_known:
            return Fitted(estimate, estimate.effects.mode[:, None], np.ones((1, 1)), is_known)
        effects, by_site = map(np.column_stack, zip(*estimate.effects.nodes(), strict=True))
        if (by_site == by_site[0]).all():
            return Fitted(estimate, effects, by_site[:1])
        weights = np.zeros((len(estimate.coefficients) + len(effects), effects.shape[1]))
        weights[estimate.problem.columns] = by_site[:, None]
        return Fitted(estimate, effects, weights[len(estimate.coefficients) :])


def known_estimate(problem: Problem, coefficients: Vector, effects: EffectVector) -> Estimate:
    """A draw, in the form of an estimate with no error."""
    count, likelihood = len(coefficients), problem.likelihood
    certain = Covariance(np.eye(count), np.zeros(count))
    own = replace(EffectPosterior.none(1, count), effects=likelihood.effects, mode=effects)
    parts = likelihood, coefficients, certain, np.nan, Ending.MAXIMUM, (), own
    return Estimate(problem, "exact", None, *parts)


class CellEffects:
    """One random term in these cells."""

    def __init__(self, fitted: Fitted, number: int, term: RandomTerm, is_lognormal: bool) -> None:
        self.number, self.term, self.name = number, term, fitted.estimate.problem.random[number][0]
        self._fitted, self._shape, self._is_lognormal = fitted, term.codes.shape, is_lognormal
        self._rows = effects_in_rows(fitted.estimate, number, term, self._shape)
        loadings = self._rows.loadings(np.arange(term.codes.size))
        # Smooths and kriging fill their rows, and dense products are then many times quicker.
        is_full = 5 * loadings.nnz > np.prod(loadings.shape)
        self.loadings = loadings.toarray() if is_full else loadings
        self.is_unseen = bool(self._rows.unseen.max() > _NO_VARIANCE)

    def at_nodes(self) -> Float[np.ndarray, "#cells #periods nodes"]:
        return (self.loadings @ self._fitted.effects).reshape(*self._shape, -1)

    def clusters(self) -> Int[np.ndarray, " #cells"]:
        """An effect in each cell's cluster, whose effects are side by side, or else 0."""
        sizes = abs(self.loadings)
        middle = sizes @ np.arange(sizes.shape[1]) / np.maximum(sizes.sum(1), 1e-300)
        return np.rint(middle).astype(int).reshape(self._shape).max(1)

    @functools.cached_property
    def root(self) -> Roots:
        """R, where R Rᵀ is the covariance of a cell's ε between periods."""
        return _root(self._rows, self._shape)

    def unseen(self, rows: GroupEffects | None = None) -> Roots:
        """What ε adds to the predictor: a constant, and then a column for each standard normal."""
        if self._is_lognormal or not self.is_unseen:
            return (rows or self._rows).unseen.reshape(*self._shape, 1) / 2
        root = self.root if rows is None else _root(rows, self._shape)
        return np.concatenate([np.zeros((*self._shape, 1)), root], 2)

    def unseen_slopes(self) -> Iterator[tuple[int, Roots]]:
        """The derivative of that in each coefficient of the covariance, with that of kriging."""
        estimate, effects = self._fitted.estimate, self._fitted.estimate.effects.effects
        if self._fitted.is_known or not self.is_unseen:
            return
        places = positions(effects.terms)[self.number]
        # One on its boundary has no error, and is held there.
        is_held = effects.terms[self.number].on_boundary(variance_parameters(estimate)[places])
        for place in places[~is_held]:
            moved = estimate.coefficients.copy()
            moved[place - effects.variances] += _STEP
            nearby = replace(estimate, coefficients=moved)
            rows = effects_in_rows(nearby, self.number, self.term, self._shape)
            change = self.unseen(rows) - self.unseen()
            change[..., 0] += (rows.mean - self._rows.mean).reshape(self._shape)
            yield place, change / _STEP

    def summed_over_periods(self, slopes: Slopes) -> Slopes:
        """Its parameter's slopes, for a term that may be the same in every period."""
        return slopes if self._shape[1] > 1 else slopes.sum(2, keepdims=True)

    def weights(self, slopes: Slopes, sums: Int[np.ndarray, " cells"], count: int) -> Any:
        """The sparse Jacobian in its rows of `count` sums of cells, with the results flattened."""
        from scipy.sparse import csr_array

        own = self.summed_over_periods(slopes)
        cell, result, period = np.nonzero(own)
        places = sums[cell] * own.shape[1] + result, cell % self._shape[0] * own.shape[2] + period
        return csr_array(
            (own[cell, result, period], places), (count * own.shape[1], self.term.codes.size)
        )


def _root(rows: GroupEffects, shape: tuple[int, ...]) -> Roots:
    """The symmetric root, with covariances from Var(a + b) = Var a + Var b + 2 Cov(a, b)."""
    from scipy.sparse import eye_array, kron

    variances, (cells, periods) = rows.unseen.reshape(*shape, 1), shape
    if periods == 1:
        return np.sqrt(variances)
    pairs = (np.eye(periods)[:, None] + np.eye(periods)).reshape(-1, periods)
    of_sums = rows.unseen_variance(kron(eye_array(cells), pairs, "csr")).reshape(*shape, periods)
    values, vectors = np.linalg.eigh((of_sums - variances - variances.mT) / 2)
    return vectors * np.sqrt(values * (values > 1e-12 * abs(values[:, -1:])))[:, None] @ vectors.mT


class Cells:
    """Some cells of a region, under one estimate."""

    def __init__(
        self, fitted: Fitted, predictors: Mapping[str, Predictors], marginals: NewSiteMarginals
    ) -> None:
        self._fitted, self._predictors, self._marginals = fitted, predictors, marginals
        ends = np.cumsum([own.offset.shape[1] for own in predictors.values()])
        # Where each parameter is among a cell's own predictors.
        self.places = dict(zip(predictors, map(slice, [0, *ends], ends), strict=False))
        self._size, self._variances = ends[-1], fitted.estimate.effects.effects.variances
        self.terms = [
            CellEffects(fitted, number, term, name == "lam" and marginals.is_linear)
            for name, own in predictors.items()
            for number, term in own.random.items()
        ]

    def expected(self, with_slopes: bool) -> tuple[Float[np.ndarray, "cells periods"], Slopes]:
        """E N, and its slopes if they are asked for or if a draw's unseen effects need them."""
        with_slopes |= self._fitted.is_known and any(term.is_unseen for term in self.terms)
        unseen = [term.unseen() for term in self.terms]
        changes = [list(term.unseen_slopes()) if with_slopes else [] for term in self.terms]
        ends = np.cumsum([own.shape[2] - 1 for own in unseen], dtype=int)
        mean: Any = 0.0
        slopes: Any = 0.0
        for (centre, weight), (point, share) in itertools.product(
            self._fitted_nodes(), zip(*_normal_nodes(ends[-1] if self.terms else 0), strict=True)
        ):
            at, normals = centre.copy(), [np.append(1, own) for own in np.split(point, ends)]
            for term, own, normal in zip(self.terms, unseen, normals, strict=False):
                at[:, self.places[term.name]] += own @ normal
            own_mean, own_slopes = self._at(at, with_slopes)
            more = np.zeros((*own_mean.shape, self._variances * with_slopes))
            for term, own_changes, normal in zip(self.terms, changes, normals, strict=False):
                for place, change in own_changes:
                    own = term.summed_over_periods(own_slopes[..., self.places[term.name]])
                    more[..., place] = (own * (change @ normal)[:, None]).sum(2)
            mean += (share * weight)[:, None] * own_mean
            slopes += (share * weight)[:, None, None] * np.concatenate([own_slopes, more], 2)
        return mean, slopes

    def _at(self, predictors: Numbers, with_slopes: bool) -> tuple[Numbers, Slopes]:
        """Of the animals that are available, if phi is among the predictors."""
        mean, slopes = self._marginals.at(predictors, with_slopes)
        if (place := self.places.get("phi")) is None:
            return mean, slopes
        phi, slope = inverse_link("logit", predictors[:, place])
        slopes *= phi[..., None]
        if with_slopes:
            slopes[..., place] = (mean * slope)[..., None] * np.eye(phi.shape[1])
        return mean * phi, slopes

    def _fitted_nodes(self) -> Iterator[tuple[Float[np.ndarray, "cells local"], Numbers]]:
        """The predictors at each node of the fitted effects, with its weight at each cell."""
        fitted, fixed = self._fitted, np.zeros((self._marginals.sites, self._size))
        params = split(fitted.estimate.likelihood, fitted.estimate.coefficients)
        for name, (matrix, offset, _) in self._predictors.items():
            fixed[:, self.places[name]] = matrix @ params.get(name, np.zeros(0)) + offset
        added: dict[str, Any] = {}
        for term in self.terms:
            if (own := term.at_nodes()).any():
                added[term.name] = added.get(term.name, 0) + own
        weights = fitted.weights
        if len(weights) > 1 and added:
            weights = weights[functools.reduce(np.maximum, (t.clusters() for t in self.terms))]
        if self._marginals.is_linear and list(added) == ["lam"]:
            means = (np.exp(added.pop("lam")) * weights[:, None]).sum(2)
            fixed[:, self.places["lam"]] += np.log(means)
        for node, weight in enumerate(weights.T if added else np.ones((1, 1))):
            at = fixed.copy()
            for name, own in added.items():
                at[:, self.places[name]] += own[..., node]
            yield at, weight

    def gradients(self, slopes: Slopes, sums: Int[np.ndarray, " cells"], count: int) -> Any:
        """Of `count` sums of the cells' results, as `Estimate.standard_errors` takes them."""
        from scipy.sparse import csr_array, hstack, issparse

        estimate, added = self._fitted.estimate, functools.partial(sums_by, sums, count)
        direct: Numbers = np.zeros((len(estimate.coefficients), count, slopes.shape[1]))
        for name, own in split(estimate.likelihood, direct).items():
            if name in self._predictors:
                matrix, local = self._predictors[name].matrix, slopes[..., self.places[name]]
                chained = added(local) @ matrix if len(matrix) == 1 else added(local @ matrix)
                own[:] = np.moveaxis(chained, 2, 0)
        of_covariances = added(slopes[..., self._size :])
        direct[len(direct) - self._variances :] = np.moveaxis(of_covariances, 2, 0)
        direct = direct.reshape(len(direct), -1).T
        effects: Any = csr_array((len(direct), len(estimate.effects.mode)))
        for term in self.terms:
            weights = term.weights(slopes[..., self.places[term.name]], sums, count)
            effects += weights @ term.loadings
        if issparse(effects) and effects.shape[1]:
            return hstack([csr_array(direct), effects], format="csr")
        return np.hstack([direct, effects]) if effects.shape[1] else direct

    def unseen_errors(
        self, term: CellEffects, slopes: Slopes
    ) -> Float[np.ndarray, "cells results normals"]:
        """The independent errors that a term's ε gives each cell's results."""
        return term.summed_over_periods(slopes[..., self.places[term.name]]) @ term.root


def sums_by(groups: Int[np.ndarray, " cells"], count: int, parts: Numbers) -> Numbers:
    """The sums over the first axis within each group."""
    from scipy.sparse import csc_array

    cells = len(groups)
    adding = csc_array((np.ones(cells), groups, np.arange(cells + 1)), (count, cells))
    return (adding @ parts.reshape(cells, parts[0].size)).reshape(count, *parts.shape[1:])


@functools.cache
def _normal_nodes(dimensions: int) -> tuple[Float[np.ndarray, "nodes dimensions"], Numbers]:
    """Points and weights for a standard normal distribution, with its exact covariance."""
    if dimensions in _NODES:
        points, log_weights = gauss_hermite(_NODES[dimensions], dimensions)
        return points, np.exp(log_weights - (points**2).sum(1) / 2)
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    points = ndtri(Sobol(dimensions, seed=0).random(_SOBOL_PAIRS))
    left, _, right = np.linalg.svd(points, full_matrices=False)
    points = left @ right * np.sqrt(_SOBOL_PAIRS)
    return np.vstack([points, -points]), np.full(2 * _SOBOL_PAIRS, 0.5 / _SOBOL_PAIRS)
