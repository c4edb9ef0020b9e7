"""Where a search begins when the counts are large, and so each exact evaluation is costly."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxnmix.core.dense import Dense
from jaxnmix.errors import InputError
from jaxnmix.estimation.multistart import local_maxima
from jaxnmix.estimation.objective import Objective
from jaxnmix.model.local import Vector

# Evaluations that a search takes from a rough start, and from the normal approximation's maximum.
_FROM_AFAR, _FROM_NEARBY = 25, 6
# The approximation describes the data if each count's log-likelihood is this near the exact one.
_AGREEMENT = 0.1
# Its maxima that are this far below the best are not worth an exact search.
_MARGIN = 5.0
# With fewer periods than this at all sites together, compiling it takes longer than it saves.
_FEW_PERIODS = 40


def from_normal_approximation(
    objective: Objective, starts: Sequence[Vector], dense: Dense
) -> tuple[Objective, Sequence[Vector]]:
    """The objective and the starts, with windows or else with this range of N.

    Large counts are nearly normal, so the long way from each start is taken on that cheap
    likelihood. Where the two turn out to differ, the rough starts are kept as well.
    """
    ranges = objective.ranges
    structure, survey = ranges.likelihood.structure, ranges.likelihood.survey

    def exact_near(at: Vector, evaluations: int) -> Objective:
        values = ranges.values(objective.coefficients(at))
        engine = dense if ranges.ceiling else dense.or_windows(structure, values, survey)
        return objective.over(replace(ranges.with_engine(engine), evaluations=evaluations))

    if ranges.ceiling or not dense.suits_windows(structure, survey):
        # A range that cannot fit in memory is refused before any search.
        ranges.with_engine(dense)
    near = _normal_maxima(objective, starts)
    if not near:
        return exact_near(starts[0], _FROM_AFAR * len(starts)), starts
    points, best = [at for at, _ in near], near[0][1]
    try:
        exact = exact_near(points[0], _FROM_NEARBY * len(points))
    except InputError:
        # A maximum far out on a ridge can ask for windows that the data do not need.
        return exact_near(starts[0], _FROM_AFAR * len(starts)), starts
    counts = (~np.isnan(survey.y)).sum((1, 2)) @ ranges.frequencies
    agrees = abs(exact(points[0]).value - best) < _AGREEMENT * counts
    return exact, points if agrees else [*points, *starts]


def _normal_maxima(objective: Objective, starts: Sequence[Vector]) -> list[tuple[Vector, float]]:
    """The normal approximation's leading maxima, highest first, if it serves this model."""
    from jaxnmix.core.mvn import Normal

    likelihood = objective.ranges.likelihood
    is_short = likelihood.survey.y[..., 0].size < _FEW_PERIODS and not objective.ranges.ceiling
    if not likelihood.structure.dynamics.linear or (
        is_short and likelihood.structure.allows_windows
    ):
        return []
    ranges = replace(objective.ranges.with_engine(Normal()), evaluations=_FROM_AFAR * len(starts))
    found = [m.point for m in local_maxima(objective.over(ranges), starts) if m.converged]
    return [(point.at, point.value) for point in found if point.value > found[0].value - _MARGIN]
