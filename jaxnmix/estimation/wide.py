"""Large counts during a search: where to start, the windows' size, and widening them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnmix.core.engines import Dense
from jaxnmix.errors import InputError
from jaxnmix.estimation.newton import Summit, climb_from_each, run
from jaxnmix.estimation.objective import Objective, Point, Vector
from jaxnmix.model.likelihood import link_values
from jaxnmix.model.ranges import site_work

if TYPE_CHECKING:
    from jaxnmix.core.windows import Windows

# Evaluations that an ascent takes from a rough start, and from the normal approximation's summit.
_LONG_ASCENT, _SHORT_ASCENT = 25, 6
# Evaluations × coefficients × numbers held, below which optimising a program costs more than it
# saves.
_BRIEF = 5e7
# The approximation describes the data if each count's log-likelihood is this near the exact one.
_AGREEMENT = 0.1
# Its summits that are this far below the best are not worth an exact ascent.
_MARGIN = 5.0


def begin(
    objective: Objective, starts: Sequence[Vector], K: int | None = None
) -> tuple[Objective, Sequence[Vector]]:
    """The objective and starts for large counts, with windows, or else with the range 0…K.

    Large counts are nearly normal, so the long way from each start is climbed on that cheap
    surface. Where the two surfaces turn out to differ, the rough starts are kept as well.
    """

    def ranged(at: Vector, evaluations: int) -> Objective:
        return windowed(objective, at, evaluations) if K is None else objective

    # A range that cannot fit in memory is refused before any search.
    objective = objective if K is None else objective.with_engine(Dense(K))
    summits = _normal_summits(objective, starts)
    if not summits:
        return ranged(starts[0], _LONG_ASCENT * len(starts)), starts
    best = summits[0].point
    near = [summit.point.at for summit in summits if summit.point.value > best.value - _MARGIN]
    try:
        exact = ranged(best.at, _SHORT_ASCENT * len(near))
    except InputError:
        # A summit far out on a ridge can ask for windows that the data do not need.
        return ranged(starts[0], _LONG_ASCENT * len(starts)), starts
    counts = ~np.isnan(objective.likelihood.survey.y)
    allowed = _AGREEMENT * counts.sum((1, 2)) @ objective.copies
    if abs(exact(best.at).value - best.value) < allowed:
        return exact, near
    return exact, [*near, *starts]


def _normal_summits(objective: Objective, starts: Sequence[Vector]) -> list[Summit]:
    """The distinct maxima of the normal approximation, highest first, if it serves this model."""
    from jaxnmix.core import mvn

    if not objective.likelihood.structure.dynamics.linear:
        return []
    normal = _sized(objective.with_engine(mvn.Normal()), _LONG_ASCENT * len(starts))
    reached = sorted(run(climb_from_each(starts), normal), key=lambda end: -end.point.value)
    summits: list[Summit] = []
    for end in reached:
        if end.converged and (not summits or summits[-1].point.value - end.point.value > 1e-5):
            summits.append(end)
    return summits


def _sized(objective: Objective, evaluations: int) -> Objective:
    likelihood = objective.likelihood
    work = len(objective.copies) * site_work(likelihood) * sum(likelihood.sizes.values())
    return replace(objective, brief=evaluations * work < _BRIEF)


def _planned(objective: Objective, at: Vector) -> "Windows":
    from jaxnmix.core.windows import plan_windows

    likelihood = objective.likelihood
    values: Any = link_values(likelihood, at)
    return plan_windows(likelihood.structure, values, likelihood.survey)


def windowed(objective: Objective, at: Vector, evaluations: int = _LONG_ASCENT) -> Objective:
    """The same objective, with windows that suit this point."""
    return _sized(objective.with_engine(_planned(objective, at)), evaluations)


def widened(objective: Objective, point: Point) -> Objective | None:
    """The objective with wider windows, or None if that cannot help."""
    from jaxnmix.core.windows import Windows

    engine = objective.likelihood.engine
    if not isinstance(engine, Windows) or not math.isfinite(point.value):
        return None
    # If the point has moved to where more nodes are needed, that alone may be the cure.
    wider = engine.covering(_planned(objective, point.at))
    if wider == engine:
        if engine.is_widest:
            return None
        wider = engine.widened()
    try:
        return _sized(objective.with_engine(wider), _SHORT_ASCENT)
    except InputError:
        return None
