"""The likelihood as a function of natural-scale arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnmix.core.compiling import is_traced
from jaxnmix.core.dense import Dense
from jaxnmix.core.engines import Engine
from jaxnmix.core.finite_sum import FiniteSum
from jaxnmix.core.parameters import AXES, Parameter, Values
from jaxnmix.core.protocols import Protocol
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.data.arrays import time_array
from jaxnmix.errors import InputError
from jaxnmix.model.guards import checked_bound, checked_counts
from jaxnmix.model.likelihood import site_values
from jaxnmix.model.options import structure_of, unused


def log_likelihood(
    y: Float[ArrayLike, "sites periods *visits"],
    *,
    K: int | None = None,
    mixture: str = "poisson",
    dynamics: str = "constant",
    gains: str = "poisson",
    protocol: str | Protocol = "count",
    times: Int[ArrayLike, "*sites periods"] | None = None,
    **parameters: ArrayLike | None,
) -> Float[Array, " sites"]:
    """log P(each site's counts), summed over N = 0…K (Royle 2004; Dail and Madsen 2011).

    The counts and the parameters may be traced, and the result has their precision. A traced
    count or parameter that is out of range gives NaN. NaN in y means not surveyed.

    Args:
        y: Counts shaped (sites, periods) or (sites, periods, visits).
        K: The largest N in the sums. It is not needed for one period of a multinomial protocol with
            closed dynamics.
        mixture: The mixture, as for `Model`.
        dynamics: The dynamics, as for `Model`.
        gains: The distribution of the gains, as for `Model`.
        protocol: The protocol, as for `Model`.
        times: Whole numbers, (periods,) or (sites, periods). They cannot be traced.
        **parameters: Natural-scale values of all that the model uses. Scalars broadcast. Otherwise
            `lam`, `alpha` and `psi` are (sites,); `gamma`, `omega`, `iota`, `exponent` and
            `gain_alpha` are (sites, periods - 1); `phi` is (sites, periods); and `p` is shaped like
            y, with occasions in place of a multinomial protocol's cells. An axis of length 1 is
            shared, which is faster. Under "stacked" and "reshuffle", `lam` may also be (sites,
            periods). Giving `iota` or `phi` turns it on.

    Returns:
        Each site's log-likelihood, shaped (sites,).

    Examples:
        >>> per_site = nm.log_likelihood([[0]], lam=6.0, p=0.5, dynamics="closed", K=60)
        >>> round(per_site.item(), 3)
        -3.0
    """
    return _compiled(*natural_inputs(y, K, mixture, dynamics, gains, protocol, times, parameters))


def natural_inputs(
    y: Any,
    K: int | None,
    mixture: str,
    dynamics: str,
    gains: str,
    protocol: str | Protocol,
    times: Any,
    parameters: Mapping[str, Any],
) -> tuple[Structure, Engine, Values, Survey]:
    """The arguments of `log_likelihood`, checked and shaped for an engine."""
    given = {name: value for name, value in parameters.items() if value is not None}
    structure = structure_of(mixture, dynamics, gains, protocol, "iota" in given, "phi" in given)
    _check_names(structure, given)
    by_period = structure.dynamics.redraws and np.ndim(given["lam"]) == 2
    structure = replace(structure, lam_by_period=by_period)
    counts = checked_counts(y, structure.protocol, K)
    sites, periods, cells = counts.shape
    floats = [a for a in jax.tree.leaves((y, given)) if isinstance(a, jax.Array | np.float32)]
    dtype = jnp.result_type(float, *floats)
    occasions = structure.protocol.occasions(cells) or _given_occasions(structure, given, cells)
    values = {
        p.name: _shaped(p, given[p.name], (sites, periods, occasions), dtype)
        for p in structure.parameters
    }
    structure.protocol.check_definition({}, cells, occasions)
    if structure.protocol.occasions(cells) is None:
        by_visit = [p.name for p in structure.parameters if p.level == "visit"]
        values |= {n: jnp.broadcast_to(values[n], (sites, periods, occasions)) for n in by_visit}
    survey = Survey.of(jnp.asarray(counts, dtype), _times(times, counts))
    engine: Engine = FiniteSum() if K is None else Dense(checked_bound(K))
    if K is None and not structure.has_closed_form(periods):
        raise InputError("This model sums over N = 0…K. Give K, well above the largest abundance.")
    return replace(structure, natural=frozenset(values)), engine, values, survey


def _check_names(structure: Structure, given: dict[str, Any]) -> None:
    names = [parameter.name for parameter in structure.parameters]
    for name in given:
        if name not in names:
            raise unused(name, structure)
    if absent := [name for name in names if name not in given]:
        raise InputError(f"This model also needs a value for {', '.join(absent)}.")


def _given_occasions(structure: Structure, given: Mapping[str, Any], cells: int) -> int:
    shapes = [jnp.asarray(given[p.name]).shape for p in structure.parameters if p.level == "visit"]
    return next((shape[2] for shape in shapes if len(shape) == 3 and shape[2] > 1), cells)


def _times(times: Any, y: Any) -> Int[np.ndarray, "#sites periods"]:
    if times is None:
        return np.arange(y.shape[1])[None]
    if is_traced(times):
        raise InputError("times cannot be traced, since they shape the program. Pass NumPy values.")
    surveyed = np.ones(y.shape[:2], bool) if is_traced(y) else ~np.isnan(y).all(-1)
    return time_array(times, surveyed, lambda index: f"times{list(index)}")


def _shaped(
    parameter: Parameter, value: Any, shape: tuple[int, int, int], dtype: Any
) -> Float[Array, "..."]:
    """With one axis for each of the parameter's level."""
    sites, periods, occasions = shape
    steps = max(periods - 1, 1) if parameter.level == "step" else periods
    full = (sites, steps, occasions)[: AXES[parameter.level]]
    array = jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)
    given = array.shape
    if array.ndim == 0 or array.size == 0:
        array = array.reshape((1,) * len(full)) if array.size else np.full((1, 1), 0.5, dtype)
    elif parameter.level == "visit" and array.ndim == 2:
        array = array[..., None]
    if array.ndim != len(full) or any(a not in (1, b) for a, b in zip(array.shape, full)):  # noqa: B905
        raise InputError(
            f"{parameter.name} has shape {given}, but it must be a scalar or have shape {full}, "
            "with length 1 on any axis that is shared."
        )
    if isinstance(array, np.ndarray) and (known := array[~np.isnan(array)]).size:
        fault = parameter.range_fault(known.min(), known.max())
        if fault is not None:
            raise InputError(f"{parameter.name} is out of range: {fault}. Use the natural scale.")
    return jnp.asarray(array)


def _unneeded_made_safe(structure: Structure, values: Values, survey: Survey) -> Values:
    """A value that no count depends on may be NaN, which must not reach the derivatives."""
    recorded, relevant = ~jnp.isnan(survey.y), survey.relevant
    occasions = structure.protocol.occasions_in(values, recorded.shape[-1])
    steps = relevant[:, 1:] if relevant.shape[1] > 1 else jnp.zeros_like(relevant)
    used: dict[str, Any] = {
        "site": relevant[:, 0],
        "step": steps.at[:, 0].max(relevant[:, 0] & survey.moves[:, 0]),
        "period": survey.surveyed,
        "visit": structure.protocol.surveyed_occasions(recorded, occasions),  # type: ignore[arg-type]
    }

    def safe(parameter: Parameter) -> Float[Array, "..."]:
        value = values[parameter.name]
        shared = tuple(axis for axis, size in enumerate(value.shape) if size == 1)
        needed = used[parameter.level].any(shared, keepdims=True)
        return jnp.where(needed | ~jnp.isnan(value), value, 0.5)

    return {parameter.name: safe(parameter) for parameter in structure.parameters}


@jax.jit(static_argnums=(0, 1))
def _compiled(
    structure: Structure, engine: Engine, values: Values, survey: Survey
) -> Float[Array, " sites"]:
    return site_values(structure, engine, _unneeded_made_safe(structure, values, survey), survey)
