"""Further maxima near an estimate: for other counts, and under a constraint."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnmix.errors import InputError
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.effects.objective import objective_of
from jaxnmix.estimation.estimate import Estimate, estimate_at, with_first_engine
from jaxnmix.estimation.objective import Objective
from jaxnmix.estimation.ridge import Ridge
from jaxnmix.estimation.search import Search
from jaxnmix.estimation.starts import SPREAD, default_starts
from jaxnmix.estimation.verdict import Verdict
from jaxnmix.model.bounds import first_engine, snug_range
from jaxnmix.model.devices import map_in_threads, worker_count
from jaxnmix.model.effects.variances import positions
from jaxnmix.model.likelihood import Likelihood, holding, split
from jaxnmix.model.local import Vector
from jaxnmix.model.ranges import Ranges

# Replicates that a thread takes between reports of progress.
_BATCH = 16
# Evaluations that a refit takes, from the original's estimates.
_EVALUATIONS = 6
# From this many replicates, a narrower range than the original's repays its compilation.
_MANY = 300
# Below this detection, a fit that does not bound abundance differs little from its limit.
_FAINT = 0.1


class Replicate(NamedTuple):
    """Counts from the estimate's own surveys, and how many times each site counts."""

    y: Float[np.ndarray, "sites periods cells"]
    frequencies: Float[np.ndarray, " sites"] | None = None
    # The random effects that the counts were drawn from.
    effects: Float[np.ndarray, " effects"] | None = None


def refit(
    original: Estimate, replicates: Iterable[Replicate], count: int, thorough: bool = False
) -> Iterator[Estimate | None]:
    """An estimate for each of `count` replicates, or None where its counts cannot be fitted.

    A refit starts from the original's coefficients, and if `thorough` from the default starts too.
    Unless `thorough`, an estimate at or near infinite abundance is refitted in that limit.
    Its `problem.counts` are still the original's, and `problem.y` is its own.
    """
    white, sites = coordinates.whitened(original.likelihood), len(original.problem.y)
    start, ridge = _off_boundaries(original, white), Ridge(white)
    objective = objective_of(
        original.likelihood,
        np.ones(sites),
        ceiling=original.ceiling,
        evaluations=count * _EVALUATIONS,
    )
    is_unbounded = original.covariance.ridge is not None or original.at_limit
    is_at_limit = is_unbounded and ridge.has_limit and ridge.detection(start) < _FAINT
    if count >= _MANY and not is_at_limit and original.effects is None:
        objective = _narrowed(objective, position(original))

    def one(replicate: Replicate) -> Estimate | None:
        y = np.where(np.isnan(original.problem.y), np.nan, replicate.y)
        if np.isnan(y).all():
            return None
        defaults = default_starts(holding(white, y)) if thorough else []
        try:
            own = objective.over(
                _for_counts(
                    objective.ranges, y, replicate.frequencies, objective.coefficients(start)
                )
            )
            if not is_at_limit:
                maximum = Search(ridge)(own, [start, *defaults])
            elif thorough:
                starts = [ridge.level_with(defaults[0], start), *defaults]
                maximum = Search(ridge)(*with_first_engine(own, starts, original.method))
            else:
                maximum = ridge.limit(own, start)
            problem = replace(original.problem, likelihood=holding(original.problem.likelihood, y))
            likelihood = holding(original.likelihood, y)
            return estimate_at(problem, likelihood, Verdict(maximum), ridge, original.method)
        except InputError:
            return None

    # One large data set keeps every thread busy by itself.
    size = 1 if objective.ranges.fills_every_core else _BATCH * worker_count()
    remaining = iter(replicates)
    while batch := list(itertools.islice(remaining, size)):
        yield from map_in_threads(one, batch)


def _narrowed(objective: Objective, at: Vector) -> Objective:
    """With the range that the estimate turned out to need, which most replicates also fit in."""
    ranges = objective.ranges
    if (K := ranges.widest.bound) is None:
        return objective
    narrow = snug_range(ranges, objective.coefficients(at))
    return objective.over(ranges.with_engine(narrow)) if narrow.K <= 0.75 * K else objective


def _for_counts(
    ranges: Ranges, y: np.ndarray, frequencies: np.ndarray | None, coefficients: Vector
) -> Ranges:
    """The same design with other counts, and a range that at least holds them."""
    likelihood, engine = holding(ranges.likelihood, y), ranges.widest
    most = likelihood.structure.protocol.min_abundance(y).max()
    if most > (ranges.ceiling or most):
        raise InputError("A count exceeds K.")
    if most > (engine.bound or most):
        engine = first_engine(likelihood, coefficients, ranges.ceiling)
    frequencies = np.ones(len(y)) if frequencies is None else frequencies
    groups = {engine: np.flatnonzero(frequencies)}
    return replace(ranges, likelihood=likelihood, frequencies=frequencies, groups=groups)


def position(original: Estimate) -> Vector:
    """An estimate in the optimiser's coordinates."""
    likelihood = original.likelihood
    return coordinates.of(likelihood, coordinates.whitened(likelihood), original.params)


def _off_boundaries(original: Estimate, white: Likelihood) -> Vector:
    """The estimate, drawn back from any boundary, where the likelihood has no slope to follow."""
    parts = split(white, position(original))
    for parameter in white.structure.parameters:
        if (name := parameter.name) in original.boundaries:
            inside = np.clip(original.values[name], parameter.centre - 3, parameter.centre + 3)
            parts[name] = coordinates.projected(white.predictors[name], inside)
    if "sd" in parts:
        parts["sd"] = np.maximum(parts["sd"], SPREAD / 4)
    return np.concatenate(list(parts.values()))


class Constrained(NamedTuple):
    loglik: float
    converged: bool
    # In the optimiser's coordinates, to pass on as a later point's neighbour.
    at: Vector


class Profiler:
    """The maximum where a weighted sum of the coefficients is held at a value."""

    def __init__(self, original: Estimate, weights: Vector) -> None:
        white = coordinates.whitened(original.likelihood)
        self._held = weights @ coordinates.effective_directions(original.likelihood)
        self._objective = objective_of(original.likelihood, ceiling=original.ceiling)
        self._inside, self._defaults = _off_boundaries(original, white), default_starts(white)
        self._scale = _scale_of_sd(original, weights)

    def __call__(self, value: float, neighbours: list[Vector], thorough: bool) -> Constrained:
        """From neighbouring points and the estimate, and if `thorough` the default starts too."""
        held = self._held
        if self._scale is not None:
            value = held.sum() * self._scale * math.exp(value / held.sum())
        starts = [*neighbours, self._inside, *(self._defaults if thorough else [])]
        starts = [at + held * (value - held @ at) / (held @ held) for at in starts]
        maximum = Search(held=held)(self._objective, starts)
        self._objective = maximum.objective
        return Constrained(maximum.point.value, maximum.converged, maximum.point.at)


def _scale_of_sd(original: Estimate, weights: Vector) -> float | None:
    """If a log standard deviation is held, its coordinate as a multiple of that deviation."""
    if (effects := original.likelihood.effects) is None:
        return None
    own = weights[-sum(effects.sizes.values()) :]
    for term, (diagonal, _) in zip(effects.terms, positions(effects.terms), strict=True):
        if len(diagonal) == 1 == np.count_nonzero(weights) and own[diagonal].any():
            return term.scales[0]
    if own.any():
        raise InputError(
            "Correlated random effects have no profile, nor has a sum that includes a standard "
            "deviation. Use Wald intervals or the bootstrap for those."
        )
    return None
