"""The local maxima above several starts, under one range of N."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxnmix.estimation.newton import LocalMaximum, Move, maximise
from jaxnmix.estimation.objective import Objective, Point
from jaxnmix.estimation.turnover import Turnover
from jaxnmix.model.devices import map_in_threads
from jaxnmix.model.local import Vector

Watcher = Callable[[Point], None] | None


class Maximum(NamedTuple):
    objective: Objective
    point: Point
    converged: bool
    # Whether the likelihood is highest at infinite abundance.
    at_limit: bool = False


def local_maxima(
    objective: Objective,
    starts: Sequence[Vector],
    held: Vector | None = None,
    watch: Watcher = None,
    correction: Move | None = None,
) -> list[LocalMaximum]:
    """The distinct maxima, highest first. No start is left in the direction `held`.

    `correction` is added to each step, to follow a ridge that is known to be curved.
    """

    def evaluate(at: Vector) -> Point:
        point = objective(at)
        if watch is not None:
            watch(point)
        return point if held is None else point.holding(held)

    turnover = Turnover.of(objective.ranges.likelihood)
    if turnover is not None and held is not None and held[turnover.gamma]:
        turnover = None

    def move(here: Point, step: Vector) -> Vector:
        at = here.at + step if turnover is None else turnover.moved(here, step)
        return at if correction is None else at + correction(here, step)

    def above(start: Vector, known: Sequence[LocalMaximum] = ()) -> LocalMaximum | None:
        return maximise(evaluate, start, known, move, objective.value_error)

    # The first goes alone, so that the others can stop once they are on their way to it.
    first = [maximum for start in starts[:1] if (maximum := above(start))]
    in_turn = objective.is_sequential or objective.ranges.fills_every_core
    spread: Callable = map if in_turn else map_in_threads
    others = spread(lambda start: above(start, first), starts[1:])
    return _ranked([*first, *filter(None, others)])


def _ranked(maxima: Sequence[LocalMaximum]) -> list[LocalMaximum]:
    """Of two that are level, one that converged is kept."""
    distinct: list[LocalMaximum] = []
    for maximum in sorted(maxima, key=lambda maximum: not maximum.converged):
        if not any(abs(maximum.point.value - other.point.value) < 1e-6 for other in distinct):
            distinct.append(maximum)
    return sorted(distinct, key=lambda maximum: -maximum.point.value)
