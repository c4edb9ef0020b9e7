"""The first two derivatives of a transition, as the recursion in `derivatives.py` needs them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core.arrivals import Arrivals
from jaxnmix.core.dense.forward import Chain
from jaxnmix.core.dense.matrices import Rows, shift_down, shift_up
from jaxnmix.core.dense.transitions import Transition, built_once
from jaxnmix.core.parameters import Values, indexed

Row = Float[Array, "sites states"]


class Taylor(NamedTuple):
    """stage · β, with its first and second derivatives in the stage's coordinates."""

    value: Row
    first: list[Row]
    second: list[list[Row]]


class Step(NamedTuple):
    """How to differentiate a transition."""

    # Its coordinates θ, each (sites, periods).
    coordinates: Callable[[Values], list[Array]]
    # (inputs, gaps, β) -> P β, stacked with whatever else `taylor` needs.
    backward: Callable[[Any, Array, Row], Rows]
    taylor: Callable[[Rows], Taylor]
    # (inputs, gaps, α, ∂α) -> α P, (∂α) P, and α ∂P/∂θ for each coordinate.
    forward: Callable[[Any, Array, Row, Rows], tuple[Row, Rows, list[Row]]]


def differentiated(chain: Chain, transition: Transition) -> Step:
    if chain.structure.poisson_arrivals:
        return _arrivals_step(chain, transition)
    if chain.structure.poisson_offspring and chain.survey.gap_bits == 1:
        step = _offspring_step if chain.structure.dynamics.survives else _births_step
        return step(chain, transition)
    return _general_step(chain, transition)


def expand(function: Callable[[Array], Any], count: int, dtype: Any) -> tuple[Any, Any, Any]:
    """A function of `count` numbers at 0, and two derivatives with their axes in front."""

    def with_jacobian(inner: Callable[[Array], Any]) -> Callable[[Array], tuple[Any, Any]]:
        return lambda at: jax.vmap(lambda d: jax.jvp(inner, (at,), (d,)), out_axes=(None, 0))(unit)

    unit = jnp.eye(count, dtype=dtype)
    (value, first), (_, second) = with_jacobian(with_jacobian(function))(jnp.zeros(count, dtype))
    return value, first, second


def _arrivals_step(chain: Chain, transition: Transition) -> Step:
    """With Poisson arrivals, the derivatives in γ and ω are differences of P itself.

    With Δ for the difference in the next N, ∂P[j]/∂γ = P[j] Δ and ∂P[j]/∂ω = j P[j - 1] Δ. Both
    hold at γ = 0 and ω = 1 too.
    """
    build, n = built_once(transition.build, transition.inputs), chain.states.n

    def coordinates(values: Values) -> list[Array]:
        survival, gains = Arrivals.of(chain.structure, values, chain.survey)
        return [gains.value, survival.yes.value]

    def backward(inputs: Any, gaps: Array, row: Row) -> Rows:
        once = shift_down(row) - row
        differences = jnp.stack([row, once, shift_down(once) - once])
        return transition.apply_backward(build(inputs), gaps, differences)

    def taylor(stepped: Rows) -> Taylor:
        value, once, twice = stepped
        mixed = n * shift_up(twice)
        second = [[twice, mixed], [mixed, n * shift_up(mixed)]]
        return Taylor(value, [once, n * shift_up(once)], second)

    def forward(inputs: Any, gaps: Array, row: Row, tangents: Rows) -> tuple[Row, Rows, list[Row]]:
        stacked = jnp.concatenate([row[None], shift_down(n * row)[None], tangents])
        moved = transition.apply(build(inputs), gaps, stacked)
        return moved[0], moved[2:], [shift_up(part) - part for part in (moved[0], moved[1])]

    return Step(coordinates, backward, taylor, forward)


def _births_step(chain: Chain, transition: Transition) -> Step:
    """With no survivors P[j] is Poisson with mean m(j), so ∂P/∂ log m = (n - m) P at any n."""
    structure, names, n = chain.structure, list(transition.inputs), chain.states.n

    def parts(rates: Values) -> tuple[Any, tuple[Array, Array, Array]]:
        def log_mean(shifted: Values) -> Row:
            natural = indexed(structure.to_natural(shifted), (..., None))
            return structure.dynamics.gain_mean(natural, n).log

        return transition.build(rates), _in_rates(log_mean, rates, names)

    build = built_once(parts, transition.inputs)

    def backward(inputs: Any, gaps: Array, row: Row) -> Rows:
        matrix, (log_m, first, second) = build(inputs)
        columns, m = jnp.stack([row, n * row, n**2 * row]), jnp.exp(log_m)
        value, weighted, squared = transition.apply_backward(matrix, gaps, columns)
        once = weighted - m * value
        twice = squared - m * (weighted + once + value)
        seconds = second * once + first[:, None] * first * twice
        return jnp.concatenate([value[None], first * once, seconds.reshape(-1, *row.shape)])

    def forward(inputs: Any, gaps: Array, row: Row, tangents: Rows) -> tuple[Row, Rows, list[Row]]:
        matrix, (log_m, first, _) = build(inputs)
        rows = [row[None], first * row, jnp.exp(log_m) * first * row, tangents]
        moved = transition.apply(matrix, gaps, jnp.concatenate(rows))
        value, by_n, by_m, rest = jnp.split(moved, [1, 1 + len(names), 1 + 2 * len(names)])
        return value[0], rest, list(n * by_n - by_m)

    return _in_link_scale_rates(chain, names, backward, forward)


def _offspring_step(chain: Chain, transition: Transition) -> Step:
    """With Poisson gains of mean m(j), P is the only matrix that the derivatives need.

    In m, ∂(Pβ) = P Δβ. In the logit of survival, ∂(Pβ) = P(nβ) - jω Pβ - m P Sβ, where S shifts β
    by one. That is the mean of the binomial score, since E(gains | j, n) P[j, n] = m P[j, n - 1].
    """
    structure, names, n = chain.structure, list(transition.inputs), chain.states.n
    survival = names.index("omega")

    def parts(rates: Values) -> tuple[Any, Array, tuple[Array, Array, Array]]:
        def mean(shifted: Values) -> Row:
            natural = indexed(structure.to_natural(shifted), (..., None))
            return structure.dynamics.gain_mean(natural, n).value

        stay = lax.logistic(rates["omega"])[:, None]
        return transition.build(rates), stay, _in_rates(mean, rates, names)

    build = built_once(parts, transition.inputs)

    def backward(inputs: Any, gaps: Array, row: Row) -> Rows:
        matrix, stay, (m, m_first, m_second) = build(inputs)
        once = shift_down(row) - row
        columns = [row, once, shift_down(once) - once, n * row, n * once, n**2 * row]
        value, by_m, by_mm, *weighted = transition.apply_backward(matrix, gaps, jnp.stack(columns))
        first = m_first * by_m
        second = m_second * by_m + m_first[:, None] * m_first * by_mm
        total, by_m_weighted, squared = n * stay + m, weighted[1], weighted[2]
        by_w = weighted[0] - total * value - m * by_m
        by_mw = by_m_weighted - total * by_m - m * by_mm
        # The same derivative of nβ, in which Δ(nβ) = nΔβ + β + Δβ.
        of_weighted = squared - total * weighted[0] - m * (by_m_weighted + value + by_m)
        by_ww = of_weighted - total * by_w - m * by_mw - n * stay * (1 - stay) * value
        own = jnp.eye(len(names), dtype=row.dtype)[survival][:, None, None]
        mixed = own[:, None] * m_first * by_mw
        first += own * by_w
        second += mixed + jnp.swapaxes(mixed, 0, 1) + own[:, None] * own * by_ww
        return jnp.concatenate([value[None], first, second.reshape(-1, *row.shape)])

    def forward(inputs: Any, gaps: Array, row: Row, tangents: Rows) -> tuple[Row, Rows, list[Row]]:
        matrix, stay, (m, m_first, _) = build(inputs)
        # The gains do not depend on survival, so its row is free to carry the survivors' mean.
        weights = [*m_first, m]
        weights[survival] = n * stay
        stacked = jnp.concatenate([jnp.stack([row, *(row * w for w in weights)]), tangents])
        moved = transition.apply(matrix, gaps, stacked)
        by_rate = [shift_up(part) - part for part in moved[1 : 1 + len(names)]]
        by_rate[survival] = n * moved[0] - moved[1 + survival] - shift_up(moved[len(weights)])
        return moved[0], moved[1 + len(weights) :], by_rate

    return _in_link_scale_rates(chain, names, backward, forward)


def _general_step(chain: Chain, transition: Transition) -> Step:
    """Any other transition: its matrices are differentiated twice in each link-scale rate."""
    names = list(transition.inputs)
    build = built_once(lambda rates: _in_rates(transition.build, rates, names), transition.inputs)

    def backward(inputs: Any, gaps: Array, row: Row) -> Rows:
        def once(at: Any, change: Any) -> Row:
            return jax.jvp(lambda m: transition.apply_backward(m, gaps, row), (at,), (change,))[1]

        def twice(one: Any, other: Any, both: Any) -> Row:
            return jax.jvp(once, (value, one), (other, both))[1]

        value, first, second = build(inputs)
        seconds = jax.vmap(jax.vmap(twice, (None, 0, 0)), (0, None, 0))(first, first, second)
        firsts = jax.vmap(once, (None, 0))(value, first)
        stepped = transition.apply_backward(value, gaps, row)
        return jnp.concatenate([stepped[None], firsts, seconds.reshape(-1, *row.shape)])

    def forward(inputs: Any, gaps: Array, row: Row, tangents: Rows) -> tuple[Row, Rows, list[Row]]:
        def once(change: Any) -> Row:
            return jax.jvp(lambda m: transition.apply(m, gaps, row), (value,), (change,))[1]

        value, first, _ = build(inputs)
        moved = transition.apply(value, gaps, jnp.concatenate([row[None], tangents]))
        return moved[0], moved[1:], list(jax.vmap(once)(first))

    return _in_link_scale_rates(chain, names, backward, forward)


def _in_rates(function: Callable[[Values], Any], rates: Values, names: list[str]) -> Any:
    """A function of the rates, with two derivatives in them."""

    def shifted(by: Array) -> Any:
        return function({name: rates[name] + by[i] for i, name in enumerate(names)})

    return expand(shifted, len(names), rates[names[0]].dtype)


def _in_link_scale_rates(
    chain: Chain, names: list[str], backward: Callable[..., Rows], forward: Callable[..., Any]
) -> Step:
    """For a `backward` that stacks P β, its first derivatives, and then its second ones."""
    count = len(names)

    def coordinates(values: Values) -> list[Array]:
        rates = chain.structure.rates(values)
        return [rates[name] for name in names]

    def taylor(stepped: Rows) -> Taylor:
        blocks = [list(stepped[1 + count * i : 1 + count * (i + 1)]) for i in range(count + 1)]
        return Taylor(stepped[0], blocks[0], blocks[1:])

    return Step(coordinates, backward, taylor, forward)
