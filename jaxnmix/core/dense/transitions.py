"""The fastest way to carry a distribution of N from one period to the next, in plain numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxnmix.core import distributions
from jaxnmix.core.arrivals import Arrivals
from jaxnmix.core.compiling import is_accelerated
from jaxnmix.core.dense import matrices
from jaxnmix.core.dense.matrices import Matrix, Plain, Rows, multiply, shift_up, skew
from jaxnmix.core.distributions import Range
from jaxnmix.core.logscale import LogScaled, Probability
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey

# Beyond this K, a product of matrices takes longer than a loop over their rows, even interpreted.
_LARGEST_PRODUCT = 400


class Transition(NamedTuple):
    """`apply(build(inputs), gaps, rows)` is rows · P, across one period's gap."""

    inputs: PyTree[Array]  # each (sites, periods), with shared axes of length 1
    build: Callable[[Any], Any]
    apply: Callable[[Any, Array, Rows], Rows]
    # The log of the most by which its own scaling can magnify an underflow.
    log_magnification: Float[Array, " sites"] | float = 0.0

    @staticmethod
    def of(
        structure: Structure, values: Values, survey: Survey, states: Range, tilting: bool = False
    ) -> "Transition":
        """Without `tilting`, rates that vary by site get a matrix for each site."""
        if not structure.poisson_arrivals:
            bits = survey.gap_bits
            return Transition(
                structure.rates(values),
                lambda rates: step_matrices(structure, rates, bits, states, Plain),
                lambda powers, gaps, rows: matrices.advance(rows, powers, gaps, bits, Plain),
            )
        arrivals = Arrivals.of(structure, values, survey)
        if tilting and len(arrivals.gains.log) > 1:
            return _by_tilting(arrivals, states)
        return Transition(
            arrivals,
            lambda now: arrivals_matrix(now, states),
            lambda matrix, _, rows: multiply(rows, matrix),
        )

    def apply_backward(self, built: Any, gaps: Array, columns: Rows) -> Rows:
        """P · columns."""
        return jax.linear_transpose(lambda rows: self.apply(built, gaps, rows), columns)(columns)[0]


def built_once(build: Callable[[Any], Any], inputs: PyTree[Array]) -> Callable[[Any], Any]:
    """`build`, which runs once and outside the scan if the inputs are the same in every period."""
    if any(part.shape[1] > 1 for part in jax.tree.leaves(inputs)):
        return build
    built = build(jax.tree.map(lambda part: part[:, 0], inputs))
    return lambda _: built


def step_matrices(
    structure: Structure, rates: Values, gap_bits: int, states: Range, semiring: matrices.Semiring
) -> tuple[Any, ...]:
    natural = structure.to_natural(rates)
    factors = matrices.step_factors(structure.dynamics, natural, states, semiring)
    return matrices.powers(factors, gap_bits, semiring)


def arrivals_matrix(arrivals: Arrivals, states: Range) -> Matrix:
    """P[j, n] = P(Binomial(j, ω) + Poisson(γ) = n), for each element of the (sites,) rates."""
    first_row = distributions.poisson(arrivals.gains[:, None], states).value

    def by_recursion() -> Matrix:
        # P[j + 1, n] = (1 - ω) P[j, n] + ω P[j, n - 1] takes K², in a loop that suits a CPU best.
        stay, leave = (part.value[:, None] for part in arrivals.survival)
        rows = lax.scan(
            lambda row, _: (leave * row + stay * shift_up(row), row), first_row, length=states.K + 1
        )[1]
        return jnp.swapaxes(rows, 0, 1)

    def by_product() -> Matrix:
        survivors = distributions.thinning(arrivals.survival, states).value
        return Plain.compose(survivors, skew(first_row[:, None]))

    if states.K > _LARGEST_PRODUCT and not is_accelerated():
        return by_recursion()
    return lax.platform_dependent(cpu=by_recursion, default=by_product)


class _Tilts(NamedTuple):
    """log(a site's own probability/the reference one) is linear in these three counts."""

    parents: Float[Array, "..."]
    survivors: Float[Array, "..."]
    totals: Float[Array, "..."]
    constant: Float[Array, "..."]


def _by_tilting(arrivals: Arrivals, states: Range) -> Transition:
    """Two reference matrices serve every site, by exponential tilting.

    The binomial and the Poisson are exponential families, so a site's own matrices are the
    reference ones with their rows and columns scaled. The scales grow with K and with the spread
    of the rates.
    """
    (stay, leave), gains = arrivals
    usual = Probability.from_logit(_midrange(stay.log - leave.log))
    usual_gains = LogScaled(_midrange(gains.log))
    thinning = distributions.thinning(usual, states).value
    recruiting = skew(distributions.poisson(usual_gains[:, None], states).value[:, None])

    def apply(tilts: _Tilts, _: Array, rows: Rows) -> Rows:
        parents, survivors, totals = (slope[:, None] * states.n for slope in tilts[:3])
        kept = multiply(rows * jnp.exp(parents), thinning) * jnp.exp(survivors)
        return multiply(kept, recruiting) * jnp.exp(totals + tilts.constant[:, None])

    parents = leave.log - usual.no.log
    odds, totals = stay.log - usual.yes.log - parents, gains.log - usual_gains.log
    tilts = _Tilts(parents, odds - totals, totals, usual_gains.value - gains.value)
    steepest = jnp.maximum(jnp.maximum(abs(odds), abs(totals)), abs(tilts.survivors))
    largest = states.K * steepest + abs(tilts.constant)
    for part in (stay, leave, gains):
        # No scaling reaches an exact 0, or carries its derivatives.
        largest = largest if part.factor is None else jnp.where(part.factor == 0, jnp.inf, largest)
    return Transition(tilts, lambda now: now, apply, largest.max(1))


def _midrange(values: Float[Array, "sites periods"]) -> Float[Array, " 1"]:
    values = lax.stop_gradient(values)
    return (values.min() / 2 + values.max() / 2)[None]
