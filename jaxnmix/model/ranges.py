"""The range of N that a sum needs."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnmix.core.dense import is_static
from jaxnmix.core.engines import ClosedForm, Dense, Engine
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Survey
from jaxnmix.errors import InputError
from jaxnmix.model.guards import array_module, check_suits, checked_bound, is_traced
from jaxnmix.model.likelihood import Likelihood, Params, as_arrays, inputs, over_sites

# Posterior mass beyond K that is of no account. It is also the error in the log-likelihood.
NEGLIGIBLE = 1e-9
# Mass beyond K at which it holds the estimates down, and standard errors begin to move.
DISTORTING = 1e-4

_MEMORY_LIMIT = 8e9
# Arrays alive at once while a Hessian is computed, for each one that the value needs.
_COPIES = 12


def bucket(K: float) -> int:
    """The next bound in a short list, so that similar problems share compiled programs."""
    states = max(K + 1, 16)
    step = 2 ** (int(math.log2(states)) - (1 if states < 64 else 2))
    return step * math.ceil(states / step) - 1


def first_bound(likelihood: Likelihood) -> int:
    """A bound that usually suffices, since a second compilation costs more than spare states."""
    most = 2 * float(likelihood.structure.protocol.least(np.asarray(likelihood.survey.y)).max())
    return bucket(most + 5 * math.sqrt(most) + 15)


def tail_mass(occupancy: Float[np.ndarray, " states"]) -> float:
    """The posterior mass beyond K, if it goes on falling as it does just below K."""
    xp, last, before = array_module(occupancy), occupancy[-1], occupancy[-2]
    return last / (1 - xp.minimum(last / xp.maximum(before, 1e-30), 0.999))


def enlarged(K: int, occupancy: Float[np.ndarray, " states"]) -> int:
    """A bound at which the tail should be negligible, and at most about double."""
    last, before = occupancy[-1], occupancy[-2]
    extra = math.inf
    if 0 < last < 1e-4 and last < before:
        extra = 1.5 * math.log(NEGLIGIBLE / 100 / tail_mass(occupancy)) / math.log(last / before)
    return bucket(K + min(max(extra, K / 4), K + 1))


def is_costly(likelihood: Likelihood, K: int) -> bool:
    """Whether sums over 0…K take longer than compiling a program that avoids them."""
    structure = likelihood.structure
    linear_in_K = is_static(structure, likelihood.survey) and not structure.availability
    return (20_000 if linear_in_K else 640) <= K


def suits_windows(likelihood: Likelihood, K: int) -> bool:
    """Whether windows can serve this model, and would be quicker than the range 0…K."""
    if not is_costly(likelihood, K):
        return False
    from jaxnmix.core import windows

    return windows.serves(likelihood.structure)


def site_work(likelihood: Likelihood) -> int:
    """How many numbers the engine holds for one site."""
    values = {name: predictor.offset for name, predictor in likelihood.predictors.items()}
    return likelihood.engine.work(likelihood.structure, values, likelihood.survey)


def check_memory(likelihood: Likelihood) -> None:
    """Refuse a sum that would not fit, even with one site at a time."""
    numbers, K = site_work(likelihood), likelihood.K
    if K is not None and not is_static(likelihood.structure, likelihood.survey):
        rates = [p.name for p in likelihood.structure.parameters if p.level == "step"]
        steps = max([1, *(likelihood.predictors[name].offset.shape[1] for name in rates)])
        numbers += (K + 1) ** 2 * (1 if likelihood.structure.poisson_arrivals else steps * 4)
    if (size := 8 * _COPIES * numbers) > _MEMORY_LIMIT:
        what = "The windows on N" if K is None else f"Summing over N = 0…{K:,}"
        raise InputError(
            f"{what} would need about {size / 1e9:,.0f} GB of memory, and the limit is "
            f"{_MEMORY_LIMIT / 1e9:.0f} GB. Check the largest counts, leave K out so that windows "
            "can be used, or try method='mvn'."
        )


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
    engine = engine_near(likelihood, near)
    return Dense(bucket(1.25 * engine.K)) if isinstance(engine, Dense) else engine


def engine_near(likelihood: Likelihood, params: Params, K: int | None = None) -> Engine:
    """An engine that holds the posterior of N in every period, searching up from K."""
    K = K or first_bound(likelihood)
    # The answer shapes a program, so it is needed now, even if the caller is being traced.
    with jax.enable_x64(True), jax.core.eval_context():
        params = jax.tree.map(lambda part: np.asarray(part, float), dict(params))
        params = as_arrays(likelihood, params)
        while not suits_windows(likelihood, K):
            occupancy = np.asarray(_occupancy(with_bound(likelihood, K), params))
            if not np.isfinite(occupancy).all():
                raise InputError("The counts are impossible at these parameters. Give others.")
            if tail_mass(occupancy) < NEGLIGIBLE:
                return Dense(K)
            K = enlarged(K, occupancy)
        return _windows_near(likelihood, params)


def _windows_near(likelihood: Likelihood, params: Params) -> Engine:
    """Planned windows, widened until they pass their own check, if they can."""
    from jaxnmix.core import windows

    engine = windows.plan_windows(likelihood.structure, *inputs(likelihood, params))
    while True:
        likelihood = replace(likelihood, engine=engine)
        check_memory(likelihood)
        is_final = engine.is_widest or windows.is_regular(likelihood.structure)
        if is_final or not np.isnan(likelihood.per_site(params)).any():
            return engine
        engine = engine.widened()


@jax.jit
def _occupancy(likelihood: Likelihood, params: Params) -> Float[Array, " states"]:
    structure, engine = likelihood.structure, likelihood.engine

    def last_states(values: Values, survey: Survey) -> Float[Array, "sites 2"]:
        return engine.posterior(structure, values, survey)[1][..., -2:].sum(1)

    return jnp.sum(over_sites(last_states, structure, engine, *inputs(likelihood, params)), 0)
