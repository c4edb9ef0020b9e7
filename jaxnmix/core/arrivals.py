"""Binomial survival plus Poisson arrivals: the step that `constant` and its kin share."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnmix.core.dynamics import Dynamics
from jaxnmix.core.logscale import LOG_ZERO, LogScaled, Probability
from jaxnmix.core.parameters import NaturalValues, Values
from jaxnmix.core.structure import Structure, Survey


class Arrivals(NamedTuple):
    """A whole gap as one step. The arrays share one shape."""

    survival: Probability
    gains: LogScaled

    @staticmethod
    def of(structure: Structure, values: Values, survey: Survey) -> "Arrivals":
        """Into each period, shaped (sites, periods) with shared axes kept."""
        rates = structure.to_natural(structure.rates(values))
        return Arrivals.across(structure.dynamics, rates, survey.gaps, survey.gap_bits)

    @staticmethod
    def across(
        dynamics: Dynamics, rates: NaturalValues, gaps: Int[Array, "..."], gap_bits: int
    ) -> "Arrivals":
        """Δ steps are one step with ω^Δ and γ (1 + ω + … + ω^(Δ - 1))."""
        gains = dynamics.gain_mean(rates, jnp.zeros(()))
        zero = jnp.zeros_like(gains.log)
        stay, leave = (
            rates["omega"] if dynamics.survives else (LogScaled(zero + LOG_ZERO), LogScaled(zero))
        )
        if gap_bits > 1:
            series = jnp.log(_geometric_sum(stay.value, gaps, gap_bits))
            stay = stay ** gaps.astype(series.dtype)
            leave, gains = leave.times_exp(series), gains.times_exp(series)
        shape = jnp.broadcast_shapes(stay.log.shape, gains.log.shape)
        stay, leave, gains = (
            w.map(lambda a: jnp.broadcast_to(a, shape)) for w in (stay, leave, gains)
        )
        return Arrivals(Probability(stay, leave), gains)


def _geometric_sum(
    ratio: Float[Array, "..."], terms: Int[Array, "..."], bits: int
) -> Float[Array, "..."]:
    """1 + r + … + r^(terms - 1), by doubling. That is a polynomial, and so is exact at r = 1."""
    total, block = jnp.zeros_like(ratio), jnp.ones_like(ratio)
    for bit in range(bits):
        total = jnp.where((terms >> bit) & 1 == 1, block + ratio * total, total)
        block, ratio = block * (1 + ratio), ratio * ratio
    return total
