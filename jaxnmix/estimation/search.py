"""The highest maximum from several starts, with a range of N that is checked there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxnmix.core.engines import NEGLIGIBLE
from jaxnmix.estimation.multistart import Maximum, Watcher, local_maxima
from jaxnmix.estimation.newton import LocalMaximum
from jaxnmix.estimation.objective import Objective, Point
from jaxnmix.estimation.ridge import Ridge
from jaxnmix.model.local import Vector

# Starts are compared on this many sites, and only the best go on to all of them.
_SAMPLE = 2048
# Abundance that grows this much with the range of N may be climbing the ridge.
_GROWTH = 1.4


class _Round(NamedTuple):
    """The best point under a range of N that held it down."""

    abundance: float
    value: float


@dataclass(frozen=True)
class Search:
    # With a ridge, a search that climbs it goes straight to its end.
    ridge: Ridge | None = None
    # A direction in which the starts may not be left, as for a profile.
    held: Vector | None = None
    watch: Watcher = None

    def __call__(self, objective: Objective, starts: Sequence[Vector]) -> Maximum:
        if len(starts) > 1 and (sample := objective.sample(_SAMPLE)) is not None:
            maxima = self._local_maxima(sample, starts)
            starts = [m.point.at for m in maxima if m.point.value >= maxima[0].point.value - 5]
        rounds: list[_Round] = []
        last_finite: Maximum | None = None
        while True:
            maxima = self._local_maxima(objective, starts)
            best = Maximum(objective, *maxima[0])
            if best.point.reaches_bound and not (best.point.failed or objective.ranges.ceiling):
                abundance = objective.ranges.frequencies @ best.point.check.mean
                rounds.append(_Round(abundance, best.point.value))
                if (limit := self._limit(best, rounds)) is not None:
                    return limit
            if math.isfinite(best.point.value):
                if best.point.failed and self.ridge and self.ridge.has_run_off(best.point):
                    # Rounding spoils the sums at such numbers, and no wider range would help.
                    return best._replace(converged=False, at_limit=True)
                last_finite = best._replace(converged=False)
                starts = [m.point.at for m in maxima if m is maxima[0] or _could_rise(m.point)]
            if (wider := _wider(objective, [m.point for m in maxima])) is None:
                return (last_finite or best) if best.point.failed else best
            objective = wider

    def _local_maxima(self, objective: Objective, starts: Sequence[Vector]) -> list[LocalMaximum]:
        correction = self.ridge.correction if self.ridge and self.ridge.is_in_p else None
        return local_maxima(objective, starts, self.held, self.watch, correction)

    def _limit(self, best: Maximum, rounds: list[_Round]) -> Maximum | None:
        """The end of the ridge, if no wider range of N would find a maximum before it."""
        if len(rounds) < 2 or rounds[-1].abundance < _GROWTH * rounds[0].abundance:
            return None
        if self.ridge is not None and self.ridge.has_limit:
            limit = self.ridge.limit(best.objective, best.point.at, best.point.value)
            if self.ridge.rises_to(limit, best.point):
                return limit
            if limit.point.value > best.point.value:
                return None
        return best._replace(converged=False, at_limit=True) if _keeps_rising(rounds) else None


def _wider(objective: Objective, maxima: list[Point]) -> Objective | None:
    """Better engines, if the best point or a close rival needs them."""
    best = maxima[0]
    rivals = [point for point in maxima if point.value > best.value - 1 and point.reaches_bound]
    wider = objective.widened(best if best.failed or not rivals else rivals[0])
    if wider is not None or best.failed or (other := objective.ranges.cross_check()) is None:
        return wider
    wider = objective.over(other)
    return wider if wider(best.at).value > best.value + 100 * NEGLIGIBLE else None


def _could_rise(point: Point) -> bool:
    """Whether a better engine could raise this point above the best."""
    return math.isfinite(point.value) and (point.failed or point.reaches_bound)


def _keeps_rising(rounds: list[_Round]) -> bool:
    """Whether abundance grows with K while the likelihood levels off.

    On such a ridge the likelihood falls short of its limit by c/N, so doubling K halves the gain.
    This serves where the limit is unknown: under negbin gains, in a profile, or for a few sites.
    """
    if len(rounds) < 3:
        return False
    abundance, value = np.array(rounds).T
    grew, gains = abundance[1:] > _GROWTH * abundance[:-1], np.diff(value)
    if not grew[-2:].all():
        return False
    halving = len(gains) > 2 and grew[-3] and gains[-1] > gains[-2] / 3 > gains[-3] / 9
    return bool(gains[-1] < 0.05 or (halving and gains[-1] < 0.75 * gains[-2]))
