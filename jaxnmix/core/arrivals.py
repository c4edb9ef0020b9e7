"""The step of binomial survival plus Poisson arrivals, which `constant` and its kin share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxnmix.core import laws
from jaxnmix.core.dynamics import Dynamics
from jaxnmix.core.parameters import Decoded
from jaxnmix.core.steps import Matrix, Plain, Rows, multiply, skew
from jaxnmix.core.weights import LOG_ZERO, Chance, Weight


class Arrivals(NamedTuple):
    """A whole gap as one step. The arrays share one shape."""

    survival: Chance
    gains: Weight

    @staticmethod
    def across(
        dynamics: Dynamics, rates: Decoded, gaps: Int[Array, "..."], gap_bits: int
    ) -> "Arrivals":
        """Δ steps are one step with ω^Δ and γ (1 + ω + … + ω^(Δ - 1))."""
        gains = dynamics.gain_mean(rates, jnp.zeros(()))
        zero = jnp.zeros_like(gains.log)
        stay, leave = (
            rates["omega"] if dynamics.survives else (Weight(zero + LOG_ZERO), Weight(zero))
        )
        if gap_bits > 1:
            series = jnp.log(_geometric_sum(stay.value, gaps, gap_bits))
            stay = stay ** gaps.astype(series.dtype)
            leave, gains = leave.times_exp(series), gains.times_exp(series)
        shape = jnp.broadcast_shapes(stay.log.shape, gains.log.shape)
        stay, leave, gains = (
            w.map(lambda a: jnp.broadcast_to(a, shape)) for w in (stay, leave, gains)
        )
        return Arrivals(Chance(stay, leave), gains)

    def matrix(self, states: laws.Range) -> Matrix:
        """One matrix for each element of the (sites,) rates."""
        first_row = laws.poisson(self.gains[:, None], states).value

        def by_rows() -> Matrix:
            # O(K²): one more animal either leaves, or shifts the row by one.
            stay, leave = (part.value[:, None] for part in self.survival)
            rows = lax.scan(
                lambda row, _: (leave * row + stay * shift_up(row), row),
                first_row,
                length=states.K + 1,
            )[1]
            return jnp.swapaxes(rows, 0, 1)

        def by_product() -> Matrix:
            return Plain.compose(
                laws.thinning(self.survival, states).value, skew(first_row[:, None])
            )

        return lax.platform_dependent(cpu=by_rows, default=by_product)


def _geometric_sum(
    ratio: Float[Array, "..."], terms: Int[Array, "..."], bits: int
) -> Float[Array, "..."]:
    """By doubling, which is a polynomial and so is exact at ratio = 1."""
    total, block = jnp.zeros_like(ratio), jnp.ones_like(ratio)
    for bit in range(bits):
        total = jnp.where((terms >> bit) & 1 == 1, block + ratio * total, total)
        block, ratio = block * (1 + ratio), ratio * ratio
    return total


def shift_up(rows: Rows) -> Rows:
    """rows[n - 1] at n."""
    return lax.pad(rows, jnp.zeros((), rows.dtype), [(0, 0, 0)] * (rows.ndim - 1) + [(1, -1, 0)])


def shift_down(rows: Rows) -> Rows:
    """rows[n + 1] at n."""
    return lax.pad(rows, jnp.zeros((), rows.dtype), [(0, 0, 0)] * (rows.ndim - 1) + [(-1, 1, 0)])


class Slopes(NamedTuple):
    """How one site's step differs from the central one: exponents that are linear in N."""

    parents: Float[Array, "..."]
    survivors: Float[Array, "..."]
    totals: Float[Array, "..."]
    constant: Float[Array, "..."]


class Central(NamedTuple):
    """Two matrices that serve every site, however its rates differ.

    Both binomial and Poisson laws are exponential families, so a site's own matrices are these
    with their rows and columns scaled. The scales grow with K and with the spread of the rates.
    """

    thinning: Matrix
    gains: Matrix

    @staticmethod
    def of(
        arrivals: Arrivals, states: laws.Range
    ) -> tuple["Central", Slopes, Float[Array, " sites"]]:
        """Also each site's slopes, and the log of the largest scale that they reach."""
        (stay, leave), gains = arrivals
        centre = Chance.from_logit(_midrange(stay.log - leave.log))
        central_gains = Weight(_midrange(gains.log))
        parents = leave.log - centre.no.log
        odds = stay.log - centre.yes.log - parents
        totals = gains.log - central_gains.log
        slopes = Slopes(parents, odds - totals, totals, central_gains.value - gains.value)
        steepest = jnp.maximum(jnp.maximum(abs(odds), abs(totals)), abs(slopes.survivors))
        reach = states.K * steepest + abs(slopes.constant)
        for part in (stay, leave, gains):
            # No scaling reaches an exact 0, or carries its derivatives.
            reach = reach if part.factor is None else jnp.where(part.factor == 0, jnp.inf, reach)
        first_row = laws.poisson(central_gains[:, None], states).value
        central = Central(laws.thinning(centre, states).value, skew(first_row[:, None]))
        return central, slopes, reach.max(1)

    def push(self, slopes: Slopes, rows: Rows, states: laws.Range) -> Rows:
        parents, survivors, totals = (slope[:, None] * states.n for slope in slopes[:3])
        kept = multiply(rows * jnp.exp(parents), self.thinning)
        return multiply(kept * jnp.exp(survivors), self.gains) * jnp.exp(
            totals + slopes.constant[:, None]
        )


def _midrange(values: Float[Array, "sites periods"]) -> Float[Array, " 1"]:
    values = lax.stop_gradient(values)
    return (values.min() / 2 + values.max() / 2)[None]
