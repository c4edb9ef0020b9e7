"""Further maxima near an estimate: for other counts, and under a constraint."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxnmix.core.engines import Dense
from jaxnmix.errors import InputError
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.estimate import Estimate, concluded
from jaxnmix.estimation.objective import Objective, Vector
from jaxnmix.estimation.search import Search
from jaxnmix.estimation.starts import default_starts
from jaxnmix.model.likelihood import Likelihood, split
from jaxnmix.model.ranges import bucket


class Replicate(NamedTuple):
    """Counts from the estimate's own surveys, and how many times each site counts."""

    y: Float[np.ndarray, "sites periods cells"]
    copies: Float[np.ndarray, " sites"] | None = None


def refit(
    original: Estimate, replicates: Iterable[Replicate], thorough: bool = False
) -> Iterator[Estimate | None]:
    """An estimate for each replicate in turn, or None where its counts cannot be fitted.

    A refit starts from the original's coefficients, and if `thorough` from the default starts too.
    Its `problem.counts` are still the original's, and `problem.y` is its own.
    """
    white = coordinates.whitened(original.likelihood)
    start = _inside(original, white)
    for y, copies in replicates:
        try:
            with jax.enable_x64(True):
                objective = _objective(original, white, y, copies)
                starts = [start, *(default_starts(objective.likelihood) if thorough else [])]
                maximum = Search(original.ceiling)(objective, starts)
        except InputError:
            yield None
            continue
        problem = replace(original.problem, likelihood=_holding(original.problem.likelihood, y))
        likelihood = _holding(original.likelihood, y)
        yield concluded(problem, likelihood, maximum, original.method, original.ceiling)


def _holding(likelihood: Likelihood, y: np.ndarray) -> Likelihood:
    y = np.where(np.isnan(likelihood.survey.y), np.nan, y)
    return replace(likelihood, survey=replace(likelihood.survey, y=y))  # type: ignore[arg-type]


def _objective(
    original: Estimate, white: Likelihood, y: np.ndarray, copies: np.ndarray | None
) -> Objective:
    objective = Objective(_holding(white, y), np.ones(len(y)) if copies is None else 1.0 * copies)
    least = white.structure.protocol.least(np.asarray(objective.likelihood.survey.y)).max()
    if white.K is None or least <= white.K:
        return objective
    if least > (original.ceiling or least):
        raise InputError("A count is above K.")
    return objective.with_engine(Dense(min(bucket(2 * least), original.ceiling or 10**18)))


def position(original: Estimate) -> Vector:
    """An estimate in the optimiser's coordinates."""
    white = coordinates.whitened(original.likelihood)
    parts = [coordinates.projected(white.predictors[n], original.values[n]) for n in white.sizes]
    return np.concatenate(parts)


def _inside(original: Estimate, white: Likelihood) -> Vector:
    """The estimate, drawn back from any boundary, where the likelihood has no slope to follow."""
    parts = split(white, position(original))
    for name in original.boundaries:
        values = original.values[name]
        parts[name] = coordinates.projected(white.predictors[name], np.clip(values, -3, 3))
    return np.concatenate(list(parts.values()))


class Constrained(NamedTuple):
    loglik: float
    converged: bool
    # In the optimiser's coordinates, to pass on as the next point's `start`.
    at: Vector


class Profiler:
    """The maximum where a weighted sum of the coefficients is held at a value."""

    def __init__(self, original: Estimate, weights: Vector) -> None:
        white = coordinates.whitened(original.likelihood)
        self._normal = weights @ coordinates.effective_directions(original.likelihood)
        free = np.linalg.svd(self._normal[None])[2][1:].T
        self._search = Search(original.ceiling, free)
        self._objective = Objective(white, np.ones(len(original.problem.y))).distinct()
        self._inside = _inside(original, white)

    def __call__(self, value: float, start: Vector | None = None) -> Constrained:
        """From a neighbouring point's `at` if one is given, and from the estimate in any case."""
        normal = self._normal
        starts = [at for at in (start, self._inside) if at is not None]
        starts = [at + normal * (value - normal @ at) / (normal @ normal) for at in starts]
        with jax.enable_x64(True):
            maximum = self._search(self._objective, starts)
        self._objective = maximum.objective
        return Constrained(maximum.point.value, maximum.converged, maximum.point.at)
