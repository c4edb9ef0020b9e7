"""The highest maximum from several starts, with a range of N that is checked there."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxnmix.core.engines import NEGLIGIBLE
from jaxnmix.estimation.newton import LocalMaximum, maximise
from jaxnmix.estimation.objective import Objective, Point
from jaxnmix.model.devices import map_in_threads
from jaxnmix.model.local import Vector

# Starts are compared on this many sites, and only the best go on to all of them.
_SAMPLE = 2048


class Maximum(NamedTuple):
    objective: Objective
    point: Point
    converged: bool
    # Whether the estimates rose with every enlargement of K, until the search gave up.
    unbounded: bool = False


class _Round(NamedTuple):
    """The best point under one range of N."""

    abundance: float
    value: float


@dataclass(frozen=True)
class Search:
    # A direction in which the starts may not be left, as for a profile.
    held: Vector | None = None
    watch: Callable[[Point], None] | None = None

    def __call__(self, objective: Objective, starts: Sequence[Vector]) -> Maximum:
        if len(starts) > 1 and (sample := objective.sample(_SAMPLE)) is not None:
            maxima = self.local_maxima(sample, starts)
            starts = [m.point.at for m in maxima if m.point.value >= maxima[0].point.value - 5]
        rounds: list[_Round] = []
        while True:
            maxima = self.local_maxima(objective, starts)
            best = Maximum(objective, *maxima[0])
            if not best.point.failed:
                abundance = objective.ranges.frequencies @ best.point.check.mean
                rounds.append(_Round(abundance, best.point.value))
                if _keeps_rising(rounds, best.point) and objective.ranges.ceiling is None:
                    return best._replace(converged=False, unbounded=True)
            if (wider := _wider(objective, [m.point for m in maxima])) is None:
                return best._replace(converged=best.converged and not best.point.failed)
            if math.isfinite(best.point.value):
                starts = [m.point.at for m in maxima if m is maxima[0] or _could_rise(m.point)]
            objective = wider

    def local_maxima(self, objective: Objective, starts: Sequence[Vector]) -> list[LocalMaximum]:
        """The distinct maxima above these starts, highest first."""

        def evaluate(at: Vector) -> Point:
            point = objective(at)
            if self.watch is not None:
                self.watch(point)
            return point if self.held is None else point.holding(self.held)

        # The first goes alone, so that the others can stop once they are on their way to it.
        first = [m for start in starts[:1] if (m := maximise(evaluate, start))]
        spread: Callable = map if objective.ranges.fills_every_core else map_in_threads
        others = spread(lambda start: maximise(evaluate, start, first), starts[1:])
        return _ranked([*first, *filter(None, others)])


def _wider(objective: Objective, maxima: list[Point]) -> Objective | None:
    """Better engines, if the best point or a close rival needs them."""
    best = maxima[0]
    rivals = [point for point in maxima if point.value > best.value - 1 and point.reaches_bound]
    wider = objective.widened(best if best.failed or not rivals else rivals[0])
    if wider is not None or best.failed or (other := objective.ranges.cross_check()) is None:
        return wider
    wider = objective.over(other)
    return wider if wider(best.at).value > best.value + 100 * NEGLIGIBLE else None


def _ranked(maxima: Sequence[LocalMaximum]) -> list[LocalMaximum]:
    """Of two that are level, one that converged is kept."""
    distinct: list[LocalMaximum] = []
    for maximum in sorted(maxima, key=lambda maximum: not maximum.converged):
        if not any(abs(maximum.point.value - other.point.value) < 1e-6 for other in distinct):
            distinct.append(maximum)
    return sorted(distinct, key=lambda maximum: -maximum.point.value)


def _could_rise(point: Point) -> bool:
    """Whether a better engine could raise this point above the best."""
    return math.isfinite(point.value) and (point.failed or point.reaches_bound)


def _keeps_rising(rounds: list[_Round], point: Point) -> bool:
    """Whether abundance grows with K while the likelihood levels off.

    On such a ridge the likelihood falls short of its limit by c/N, so doubling K halves the gain.
    """
    if len(rounds) < 3 or not point.reaches_bound:
        return False
    abundance, value = np.array(rounds).T
    grew, gains = abundance[1:] > 1.4 * abundance[:-1], np.diff(value)
    if not grew[-2:].all():
        return False
    halving = len(gains) > 2 and grew[-3] and gains[-1] > gains[-2] / 3 > gains[-3] / 9
    return bool(gains[-1] < 0.05 or (halving and gains[-1] < 0.75 * gains[-2]))
