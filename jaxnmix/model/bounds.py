"""The range of N to begin with: for a search, and for a likelihood that is bound to counts."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxnmix.core.compiling import is_traced
from jaxnmix.core.dense import Dense
from jaxnmix.core.engines import NEGLIGIBLE, ClosedForm, Engine, RangeCheck
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.errors import InputError
from jaxnmix.model.guards import check_suits, checked_bound
from jaxnmix.model.likelihood import (
    Likelihood,
    Params,
    check_params,
    join,
    link_values,
    shapes_of,
    without_effects,
)
from jaxnmix.model.local import Vector
from jaxnmix.model.ranges import Ranges, check_memory
from jaxnmix.model.sitewise import Sitewise

# A range of N needs room for the parameters to move. Windows follow them.
_ROOM = 1.25


def first_range(likelihood: Likelihood, ceiling: int | None = None, spare: bool = True) -> Dense:
    """A bound that usually suffices. Where `spare` states are cheap, they save a compilation."""
    structure, y = likelihood.structure, np.asarray(likelihood.survey.y)
    most = 2 * float(structure.protocol.min_abundance(y).max())
    usual = Dense.reaching(most + 5 * math.sqrt(most) + 15, ceiling)
    is_cheap = structure.is_static(likelihood.survey) and not structure.shares_available
    if spare and is_cheap and y[..., 0].size * usual.K < 100_000 and 4 * usual.K < 20_000:
        return Dense.reaching(4 * usual.K, ceiling)
    return usual


def snug_range(ranges: Ranges, coefficients: Vector) -> Dense:
    """The least range that holds the posterior of N, with a little room."""
    mass: Any = sum(part.sum((0, 1)) for _, _, part, _ in ranges.posteriors(coefficients))
    return Dense.reaching(_ROOM * np.count_nonzero(~(np.cumsum(mass[::-1]) < NEGLIGIBLE)))


def with_bound(likelihood: Likelihood, K: int) -> Likelihood:
    bounded = replace(likelihood, engine=Dense(K))
    check_memory(bounded)
    return bounded


def bound_engine(likelihood: Likelihood, K: int | None, near: Params | None) -> Engine:
    """The engine for `Model.bind`."""
    if K is not None and near is not None:
        raise InputError("Give either K or near, since each sets the range of N.")
    if K is not None:
        check_suits(np.asarray(likelihood.survey.y), likelihood.structure.protocol, K)
        return with_bound(likelihood, checked_bound(K)).engine
    if likelihood.structure.has_closed_form(likelihood.survey.y.shape[1]):
        return ClosedForm()
    if near is None or is_traced(near):
        raise InputError(
            "This model needs a range of N. Give K=, or near= with concrete parameters "
            "(such as fit.params) for the range to suit."
        )
    check_params(likelihood.sizes, near)
    # The answer shapes a program, so it is needed now, even if the caller is being traced.
    with jax.enable_x64(True), jax.core.eval_context():
        plain = without_effects(likelihood)
        engine = engine_near(plain, join(plain, near).astype(float))
        if likelihood.effects is None or engine.bound is None:
            return engine
        return _engine_near_effects(likelihood, near, engine)


def _engine_near_effects(likelihood: Likelihood, near: Params, engine: Engine) -> Engine:
    """The counts decide where the effects put N, so the range grows until the value settles."""
    params = {name: np.asarray(value, float) for name, value in near.items()}
    value = replace(likelihood, engine=engine)(params)
    while True:
        wider = with_bound(likelihood, 2 * (engine.bound or 0) + 1)
        before, value = value, wider(params)
        if not abs(value - before) > 100 * NEGLIGIBLE:
            return engine
        engine = wider.engine


def engine_near(likelihood: Likelihood, coefficients: Vector) -> Engine:
    """An engine that holds the posterior of N in every period."""
    followed = replace(likelihood, survey=likelihood.survey.followed_to_the_end())
    engine = first_engine(likelihood, coefficients, spare=False)
    wider: Ranges | None = Ranges.of(replace(followed, engine=engine))
    while (ranges := wider) is not None:
        if (engine := ranges.widest).bound is None:
            check = Sitewise(_evaluation, likelihood, engine.work(*shapes_of(likelihood)), engine)(
                coefficients
            )
        else:
            check = ranges.total(coefficients).check
        if (wider := ranges.widened(coefficients, check)) is None and engine.bound is not None:
            if not check.finite.all():
                raise InputError("The counts are impossible at these parameters. Give others.")
            if ranges.tail(check) > NEGLIGIBLE:
                check_memory(replace(likelihood, engine=Dense(2 * engine.bound + 1)))
    return engine if engine.bound is None else Dense.reaching(_ROOM * engine.bound)


def first_engine(
    likelihood: Likelihood, coefficients: Vector, ceiling: int | None = None, spare: bool = True
) -> Engine:
    """The first range, or windows that suit these coefficients if that would be costly."""
    usual = first_range(likelihood, ceiling, spare)
    if ceiling is not None:
        return usual
    with jax.enable_x64(True):
        values: Any = link_values(likelihood, coefficients)
        return usual.or_windows(likelihood.structure, values, likelihood.survey)


def _evaluation(structure: Structure, values: Values, survey: Survey, engine: Engine) -> RangeCheck:
    return RangeCheck.unbounded(engine.evaluate(structure, values, survey))
