"""Further maxima near an estimate: for other counts, and under a constraint."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxnmix.core.engines import Dense
from jaxnmix.errors import InputError
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.estimate import Estimate, concluded
from jaxnmix.estimation.newton import Summit, climb_from_each, run, run_together
from jaxnmix.estimation.objective import Objective, Point, Vector, bare
from jaxnmix.estimation.programs import batch_program
from jaxnmix.estimation.search import Search
from jaxnmix.estimation.starts import default_starts
from jaxnmix.estimation.threads import map_in_threads, worker_count
from jaxnmix.model.likelihood import Likelihood, split
from jaxnmix.model.ranges import NEGLIGIBLE, bucket, tail_mass

_BATCH = 16
# A replicate's range of N, over the least that holds the estimate's own posterior.
_ROOM = 1.25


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
    white = _narrowed(coordinates.whitened(original.likelihood), position(original))
    refit_batch = functools.partial(
        _refit_batch, original, white, _inside(original, white), thorough
    )
    sites = len(original.problem.y)
    size = _BATCH if Objective(white, np.ones(sites)).chunk_size >= sites else 1
    remaining = iter(replicates)
    # One large data set keeps every thread busy by itself.
    workers = worker_count() if size > 1 else 1
    while batches := [b for _ in range(workers) if (b := list(itertools.islice(remaining, size)))]:
        for estimates in map_in_threads(functools.partial(refit_batch, size), batches):
            yield from estimates


def _narrowed(white: Likelihood, at: Vector) -> Likelihood:
    """With the range that the estimate turned out to need, which most replicates also fit in."""
    if white.K is None:
        return white
    with jax.enable_x64(True):
        occupancy = Objective(white, np.ones(len(white.survey.y))).distinct()(at).occupancy
    K = bucket(_ROOM * np.count_nonzero(~(np.cumsum(occupancy[::-1]) < NEGLIGIBLE)))
    return replace(white, engine=Dense(K)) if 0.75 * white.K >= K else white


def _refit_batch(
    original: Estimate,
    white: Likelihood,
    start: Vector,
    thorough: bool,
    size: int,
    replicates: list[Replicate],
) -> list[Estimate | None]:
    objectives = [_objective(white, *replicate) for replicate in replicates]
    starts = [[start, *(default_starts(o.likelihood) if thorough else [])] for o in objectives]
    ascents = [climb_from_each(own) for own in starts]
    if size > 1:
        reached = run_together(ascents, _batched(objectives, size))
    else:
        reached = [run(ascents[0], objectives[0])]
    return [_finished(original, *parts) for parts in zip(objectives, starts, reached, strict=True)]


def _batched(
    objectives: list[Objective], size: int
) -> Callable[[dict[int, Vector]], dict[int, Point]]:
    """Every batch is filled to one size, so that one program serves them all."""
    members = [objectives[min(index, len(objectives) - 1)] for index in range(size)]
    shared = jax.device_put(bare(members[0].likelihood))
    y = jax.device_put(np.stack([member.likelihood.survey.y for member in members]))

    def evaluate(requests: dict[int, Vector]) -> dict[int, Point]:
        copies = np.zeros(y.shape[:2])
        at = np.zeros((size, sum(shared.sizes.values())))
        for index, request in requests.items():
            copies[index], at[index] = members[index].copies, request
        numbers = np.asarray(batch_program(shared, y, copies, at))
        return {index: Point.unpacked(at[index], numbers[index]) for index in requests}

    return evaluate


def _finished(
    original: Estimate, objective: Objective, starts: list[Vector], reached: list[Summit]
) -> Estimate | None:
    """The checks of an ordinary fit, and its remedies where they are needed."""
    y, K = np.asarray(objective.likelihood.survey.y), original.likelihood.K
    least = objective.likelihood.structure.protocol.least(y).max()
    if np.isnan(y).all() or least > (original.ceiling or least):
        return None
    try:
        if objective.likelihood.K != K and not all(map(_has_room, reached)):
            starts = [s.point.at for s in reached if np.isfinite(s.point.value)] or starts
            objective, reached = objective.with_engine(original.likelihood.engine), []
        if K is not None and least > K:
            K = bucket(2 * least)
            objective, reached = objective.with_engine(Dense(min(K, original.ceiling or K))), []
        maximum = Search(original.ceiling)(objective, starts, reached)
    except InputError:
        return None
    problem = replace(original.problem, likelihood=_holding(original.problem.likelihood, y))
    likelihood = _holding(original.likelihood, y)
    return concluded(problem, likelihood, maximum, original.method, original.ceiling)


def _has_room(summit: Summit) -> bool:
    return bool(np.isfinite(summit.point.value) and tail_mass(summit.point.occupancy) < NEGLIGIBLE)


def _holding(likelihood: Likelihood, y: np.ndarray) -> Likelihood:
    y = np.where(np.isnan(likelihood.survey.y), np.nan, y)
    return replace(likelihood, survey=replace(likelihood.survey, y=y))  # type: ignore[arg-type]


def _objective(white: Likelihood, y: np.ndarray, copies: np.ndarray | None) -> Objective:
    return Objective(_holding(white, y), np.ones(len(y)) if copies is None else 1.0 * copies)


def position(original: Estimate) -> Vector:
    """An estimate in the optimiser's coordinates."""
    likelihood = original.likelihood
    return coordinates.of(likelihood, coordinates.whitened(likelihood), original.params)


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
    # In the optimiser's coordinates, to pass on as a later point's neighbour.
    at: Vector


class Profiler:
    """The maximum where a weighted sum of the coefficients is held at a value."""

    def __init__(self, original: Estimate, weights: Vector) -> None:
        white = coordinates.whitened(original.likelihood)
        self._normal = weights @ coordinates.effective_directions(original.likelihood)
        free = np.linalg.svd(self._normal[None])[2][1:].T
        self._search = Search(original.ceiling, free)
        self._objective = Objective(white, np.ones(len(original.problem.y))).distinct()
        self._inside, self._defaults = _inside(original, white), default_starts(white)

    def __call__(self, value: float, neighbours: list[Vector], thorough: bool) -> Constrained:
        """From neighbouring points and the estimate, and if `thorough` the default starts too."""
        normal = self._normal
        starts = [*neighbours, self._inside, *(self._defaults if thorough else [])]
        starts = [at + normal * (value - normal @ at) / (normal @ normal) for at in starts]
        with jax.enable_x64(True):
            maximum = self._search(self._objective, starts)
        self._objective = maximum.objective
        return Constrained(maximum.point.value, maximum.converged, maximum.point.at)
