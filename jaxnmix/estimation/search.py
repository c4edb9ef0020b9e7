"""The highest maximum from several starts, with a range of N that is checked there."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxnmix.core.dense import is_static
from jaxnmix.core.engines import Dense
from jaxnmix.estimation import wide
from jaxnmix.estimation.newton import Summit, climb_from_each, run, run_together
from jaxnmix.estimation.objective import Objective, Point, Square, Vector
from jaxnmix.estimation.programs import Care
from jaxnmix.model.ranges import DISTORTING, NEGLIGIBLE, bucket, enlarged, suits_windows, tail_mass

# Starts are compared on about this many sites, and only the best go on to all of them.
_SAMPLE = 2000


class Maximum(NamedTuple):
    objective: Objective
    point: Point
    converged: bool
    # Whether the estimates rose with every enlargement of K, until the search gave up.
    climbing: bool = False


class _Round(NamedTuple):
    """The best point under one K."""

    abundance: float
    value: float


@dataclass(frozen=True)
class Search:
    # The user's K. Sums may stop short of it where the rest is negligible, and never pass it.
    ceiling: int | None = None
    # Only these directions may be moved in from a start, as for a profile. They are orthonormal.
    free: Square | None = None
    watch: Callable[[Point], None] | None = None

    def __call__(
        self, objective: Objective, starts: Sequence[Vector], reached: Sequence[Summit] = ()
    ) -> Maximum:
        """`reached` holds the ends of the ascents from these starts, if they have been made."""
        if (
            len(starts) > 1
            and not reached
            and (sample := objective.sample(_SAMPLE)) is not objective
        ):
            summits = self._summits(sample, starts)
            starts = [s.point.at for s in summits if s.point.value >= summits[0].point.value - 5]
        rounds: list[_Round] = []
        while True:
            summits, reached = _ranked(reached) or self._summits(objective, starts), ()
            best = Maximum(objective, *summits[0])
            if best.point.doubtful or not math.isfinite(best.point.value):
                better = _more_careful(objective, best.point)
                if better is None:
                    return best._replace(converged=False)
            else:
                rivals = [s.point for s in summits if s.point.value > best.point.value - 1]
                rounds.append(_Round(_mean_abundance(best.point), best.point.value))
                if _keeps_climbing(rounds, best.point) and self.ceiling is None:
                    return best._replace(converged=False, climbing=True)
                if (better := self._wider(objective, rivals)) is None:
                    return best
            if math.isfinite(best.point.value):
                starts = [s.point.at for s in summits if s is summits[0] or _is_suspect(s.point)]
            objective = better

    def _summits(self, objective: Objective, starts: Sequence[Vector]) -> list[Summit]:
        if self.free is not None:
            return _ranked([self._restricted(objective, start, self.free) for start in starts])

        def evaluate(requests: dict[int, Vector]) -> dict[int, Point]:
            points = objective.at_each(list(requests.values()))
            if self.watch is not None:
                for point in points:
                    self.watch(point)
            return dict(zip(requests, points, strict=True))

        # The first goes alone, so that the others can stop once they are on their way to it.
        (first,) = run_together([climb_from_each(starts[:1])], evaluate)
        others = run_together([climb_from_each([start], first) for start in starts[1:]], evaluate)
        return _ranked([*first, *itertools.chain(*others)])

    def _restricted(self, objective: Objective, start: Vector, free: Square) -> Summit:
        def evaluate(shift: Vector) -> Point:
            point = objective(start + free @ shift)
            gradient, hessian = point.gradient @ free, free.T @ point.hessian @ free
            return point._replace(at=shift, gradient=gradient, hessian=hessian)

        (summit,) = run(climb_from_each([np.zeros(free.shape[1])]), evaluate)
        return summit._replace(point=summit.point._replace(at=start + free @ summit.point.at))

    def _wider(self, objective: Objective, rivals: list[Point]) -> Objective | None:
        """A wider range of N, if the best point or a close rival needs one."""
        likelihood, best = objective.likelihood, rivals[0]
        if not isinstance(likelihood.engine, Dense) or self.ceiling == likelihood.engine.K:
            return None
        K = likelihood.engine.K
        short = [point for point in rivals if _is_pressed(point)]
        if short or tail_mass(best.occupancy) > NEGLIGIBLE:
            K = enlarged(K, (short or rivals)[0].occupancy)
            if self.ceiling is None and suits_windows(likelihood, K):
                return wide.windowed(objective, best.at)
            return objective.with_engine(Dense(min(K, self.ceiling or K)))
        if likelihood.survey.gap_bits > 1 and not likelihood.structure.poisson_arrivals:
            # N inside a gap has no posterior to look at, so the value itself is compared.
            wider = objective.with_engine(Dense(min(bucket(1.25 * K), self.ceiling or 2 * K)))
            return wider if wider(best.at).value > best.value + 100 * NEGLIGIBLE else None
        return None


def _more_careful(objective: Objective, point: Point) -> Objective | None:
    likelihood = objective.likelihood
    if not isinstance(likelihood.engine, Dense):
        return wide.widened(objective, point)
    if objective.care == Care.LOGARITHMIC or is_static(likelihood.structure, likelihood.survey):
        return None
    structure = likelihood.structure
    rates = structure.rates({name: p.offset for name, p in likelihood.predictors.items()})
    by_site = any(len(part) > 1 for part in (*rates.values(), likelihood.survey.gaps))
    scaled = objective.care == Care.SCALED and structure.poisson_arrivals and by_site
    return replace(objective, care=Care.PLAIN if scaled else Care.LOGARITHMIC)


def _ranked(summits: Sequence[Summit]) -> list[Summit]:
    """The distinct summits, highest first. Of two that are level, one that converged is kept."""
    distinct: list[Summit] = []
    for summit in sorted(summits, key=lambda summit: not summit.converged):
        if not any(abs(summit.point.value - other.point.value) < 1e-6 for other in distinct):
            distinct.append(summit)
    return sorted(distinct, key=lambda summit: -summit.point.value)


def _is_pressed(point: Point) -> bool:
    return len(point.occupancy) > 0 and tail_mass(point.occupancy) > DISTORTING


def _is_suspect(point: Point) -> bool:
    """Whether a better computation could raise this point above the best."""
    return math.isfinite(point.value) and (point.doubtful or _is_pressed(point))


def _mean_abundance(point: Point) -> float:
    mass = point.occupancy
    return float(mass @ np.arange(len(mass)) / mass.sum()) if len(mass) else math.nan


def _keeps_climbing(rounds: list[_Round], point: Point) -> bool:
    """Whether abundance grows with K while the likelihood levels off.

    On such a ridge the likelihood falls short of its limit by c/N, so doubling K halves the gain.
    """
    if len(rounds) < 3 or not _is_pressed(point):
        return False
    abundance, value = np.array(rounds).T
    grew, gains = abundance[1:] > 1.4 * abundance[:-1], np.diff(value)
    if not grew[-2:].all():
        return False
    halving = len(gains) > 2 and grew[-3] and gains[-1] > gains[-2] / 3 > gains[-3] / 9
    return bool(gains[-1] < 0.05 or (halving and gains[-1] < 0.75 * gains[-2]))
