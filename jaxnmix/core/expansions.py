"""Derivatives of one step in its own few rates, which the Hessian's recursion is built from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnmix.core.arrivals import shift_down, shift_up
from jaxnmix.core.forward import Chain
from jaxnmix.core.kernels import Kernel, arrivals_of, hoisted
from jaxnmix.core.parameters import Values
from jaxnmix.core.steps import Rows

Row = Float[Array, "sites states"]


class Pulled(NamedTuple):
    """A function of the next N averaged over the step, with its derivatives in the rates."""

    value: Row
    first: list[Row]
    second: list[list[Row]]


class StepExpansion(NamedTuple):
    # The rates that the derivatives are taken in, each (sites, periods).
    coordinates: Callable[[Values], list[Array]]
    # (inputs, gaps, row) -> what `unpack` needs, stacked, with the pulled row first.
    pull: Callable[[Any, Array, Row], Rows]
    unpack: Callable[[Rows], Pulled]
    # (inputs, gaps, row, more rows) -> all of them pushed, and the first one's derivatives.
    push: Callable[[Any, Array, Row, Rows], tuple[Row, Rows, list[Row]]]


def expand_step(chain: Chain, kernel: Kernel) -> StepExpansion:
    return (_by_differences if chain.structure.poisson_arrivals else _by_tangents)(chain, kernel)


def _transposed(kernel: Kernel, operands: Any, gaps: Array, rows: Rows) -> Rows:
    return jax.linear_transpose(lambda x: kernel.push(operands, gaps, x), rows)(rows)[0]


def _by_differences(chain: Chain, kernel: Kernel) -> StepExpansion:
    """With Poisson arrivals, no matrix needs differentiating.

    A little more γ adds an animal after the step. A little more ω sets one of the N animals aside
    before the step, and adds it afterwards. Both hold at γ = 0 and ω = 1 too.
    """
    build, n = hoisted(kernel.build, kernel.inputs), chain.states.n

    def coordinates(values: Values) -> list[Array]:
        survival, gains = arrivals_of(chain.structure, values, chain.survey)
        return [gains.value, survival.yes.value]

    def pull(inputs: Any, gaps: Array, row: Row) -> Rows:
        once = shift_down(row) - row
        return _transposed(
            kernel, build(inputs), gaps, jnp.stack([row, once, shift_down(once) - once])
        )

    def unpack(pulled: Rows) -> Pulled:
        value, once, twice = pulled
        mixed = n * shift_up(twice)
        return Pulled(
            value, [once, n * shift_up(once)], [[twice, mixed], [mixed, n * shift_up(mixed)]]
        )

    def push(inputs: Any, gaps: Array, row: Row, rows: Rows) -> tuple[Row, Rows, list[Row]]:
        stacked = jnp.concatenate([row[None], shift_down(n * row)[None], rows])
        pushed = kernel.push(build(inputs), gaps, stacked)
        return pushed[0], pushed[2:], [shift_up(part) - part for part in (pushed[0], pushed[1])]

    return StepExpansion(coordinates, pull, unpack, push)


def _by_tangents(chain: Chain, kernel: Kernel) -> StepExpansion:
    """Any other step: differentiate its matrices in each rate, and not in each coefficient."""
    names = list(kernel.inputs)
    count = len(names)

    def matrices(rates: Values) -> tuple[Any, Any, Any]:
        def nudged(nudge: Array) -> Any:
            return kernel.build({name: rates[name] + nudge[i] for i, name in enumerate(names)})

        return expand(nudged, count, chain.states.dtype)

    build = hoisted(matrices, kernel.inputs)

    def pull(inputs: Any, gaps: Array, row: Row) -> Rows:
        def slope(at: Any, direction: Any) -> Row:
            return jax.jvp(lambda m: _transposed(kernel, m, gaps, row), (at,), (direction,))[1]

        def bend(one: Any, other: Any, both: Any) -> Row:
            return jax.jvp(slope, (value, one), (other, both))[1]

        value, first, second = build(inputs)
        bends = jax.vmap(jax.vmap(bend, (None, 0, 0)), (0, None, 0))(first, first, second)
        slopes = jax.vmap(slope, (None, 0))(value, first)
        pulled = _transposed(kernel, value, gaps, row)
        return jnp.concatenate([pulled[None], slopes, bends.reshape(-1, *row.shape)])

    def unpack(pulled: Rows) -> Pulled:
        blocks = [list(pulled[1 + count * i : 1 + count * (i + 1)]) for i in range(count + 1)]
        return Pulled(pulled[0], blocks[0], blocks[1:])

    def push(inputs: Any, gaps: Array, row: Row, rows: Rows) -> tuple[Row, Rows, list[Row]]:
        def slope(direction: Any) -> Row:
            return jax.jvp(lambda m: kernel.push(m, gaps, row), (value,), (direction,))[1]

        value, first, _ = build(inputs)
        pushed = kernel.push(value, gaps, jnp.concatenate([row[None], rows]))
        return pushed[0], pushed[1:], list(jax.vmap(slope)(first))

    def coordinates(values: Values) -> list[Array]:
        rates = chain.structure.rates(values)
        return [rates[name] for name in names]

    return StepExpansion(coordinates, pull, unpack, push)


def expand(function: Callable[[Array], Any], count: int, dtype: Any) -> tuple[Any, Any, Any]:
    """A function of `count` numbers at 0, and two derivatives with their axes in front."""

    def with_slopes(inner: Callable[[Array], Any]) -> Callable[[Array], tuple[Any, Any]]:
        return lambda at: jax.vmap(lambda way: jax.jvp(inner, (at,), (way,)), out_axes=(None, 0))(
            basis
        )

    basis = jnp.eye(count, dtype=dtype)
    (value, first), (_, second) = with_slopes(with_slopes(function))(jnp.zeros(count, dtype))
    return value, first, second
