"""The fastest way to take each step of a model, in plain numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxnmix.core import laws, steps
from jaxnmix.core.arrivals import Arrivals, Central
from jaxnmix.core.parameters import Values
from jaxnmix.core.steps import Plain, Rows
from jaxnmix.core.structure import Structure, Survey


class Kernel(NamedTuple):
    """`push(build(inputs), gaps, rows)` carries rows of probabilities across one period's gap."""

    inputs: PyTree[Array]  # each (sites, periods), with shared axes of length 1
    build: Callable[[Any], Any]
    push: Callable[[Any, Array, Rows], Rows]
    # The log of the most by which the kernel's own scaling can magnify an underflow.
    reach: Float[Array, " sites"] | float = 0.0


def choose_kernel(
    structure: Structure, values: Values, survey: Survey, states: laws.Range, scaling: bool = True
) -> Kernel:
    """Without `scaling`, rates that vary by site get a matrix for each site."""
    rates = structure.rates(values)
    if not structure.poisson_arrivals:
        return Kernel(
            rates,
            lambda now: step_matrices(structure, now, survey.gap_bits, states, Plain),
            lambda matrices, gaps, rows: steps.advance(
                rows, matrices, gaps, survey.gap_bits, Plain
            ),
        )
    arrivals = arrivals_of(structure, values, survey)
    if len(arrivals.gains.log) == 1 or not scaling:
        return Kernel(
            arrivals,
            lambda now: now.matrix(states),
            lambda matrix, _, rows: steps.multiply(rows, matrix),
        )
    central, slopes, reach = Central.of(arrivals, states)
    return Kernel(
        slopes, lambda now: now, lambda now, _, rows: central.push(now, rows, states), reach
    )


def arrivals_of(structure: Structure, values: Values, survey: Survey) -> Arrivals:
    rates = structure.decode(structure.rates(values))
    return Arrivals.across(structure.dynamics, rates, survey.gaps, survey.gap_bits)


def step_matrices(
    structure: Structure,
    rates: Values,
    gap_bits: int,
    states: laws.Range,
    arithmetic: steps.Arithmetic,
) -> tuple[Any, ...]:
    matrices = steps.factors(structure.dynamics, structure.decode(rates), states, arithmetic)
    return steps.squares(matrices, gap_bits, arithmetic)


def by_period(inputs: PyTree[Array], periods: int) -> PyTree[Array]:
    """Arrays shaped (sites, periods, …) with the periods first and in full, for a scan."""
    return jax.tree.map(
        lambda part: jnp.broadcast_to(
            jnp.swapaxes(part, 0, 1), (periods, len(part), *part.shape[2:])
        ),
        inputs,
    )


def hoisted(build: Callable[[Any], Any], inputs: PyTree[Array]) -> Callable[[Any], Any]:
    """`build`, which runs once and outside the scan if the inputs are the same in every period."""
    if any(part.shape[1] > 1 for part in jax.tree.leaves(inputs)):
        return build
    built = build(jax.tree.map(lambda part: part[:, 0], inputs))
    return lambda _: built
