"""Windows on N during a search: choosing them, and widening them when they lose mass."""

from collections.abc import Sequence

import jax.numpy as jnp

from jaxnmix.estimation.objective import Objective, Point, Vector
from jaxnmix.model.likelihood import inputs, split


def begin(objective: Objective, starts: Sequence[Vector]) -> tuple[Objective, Sequence[Vector]]:
    """The objective and starts for counts that are too large for a range 0…K."""
    return windowed(objective, starts[0]), starts


def windowed(objective: Objective, at: Vector) -> Objective:
    """The same objective, with windows that suit this point."""
    from jaxnmix.core.windows import plan_windows

    likelihood = objective.likelihood
    values, survey = inputs(likelihood, split(likelihood, jnp.asarray(at)))
    return objective.with_engine(plan_windows(likelihood.structure, values, survey))


def widened(objective: Objective, point: Point) -> Objective | None:
    """The objective with wider windows, or None if that cannot help."""
    widen = getattr(objective.likelihood.engine, "widened", None)
    return None if widen is None else objective.with_engine(widen())
