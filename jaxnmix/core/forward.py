"""The forward pass over 0…K: all sites at once, and a scan over periods."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnmix.core import laws, steps
from jaxnmix.core.kernels import arrivals_of, by_period, choose_kernel, hoisted, step_matrices
from jaxnmix.core.parameters import Values, rearranged
from jaxnmix.core.protocols import Summary
from jaxnmix.core.steps import Logarithmic
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.weights import Weight

# Added to log P(y | N). The log-likelihood's gradient in it is the posterior of N.
Tilt = Float[Array, "#sites #periods states"] | None


class Chain(NamedTuple):
    """One model's hidden Markov chain at each site."""

    structure: Structure
    values: Values
    survey: Survey
    states: laws.Range
    tilt: Tilt = None

    @property
    def moves(self) -> Bool[Array, "sites periods"]:
        return self.survey.moves & self.survey.relevant

    def initial(self, values: Values | None = None) -> Weight:
        decoded = self.structure.decode(
            self.structure.initial(self.values) if values is None else values
        )
        mass = self.structure.mixture.mass(rearranged(decoded, (..., None)), self.states)
        return mass.map(lambda part: jnp.broadcast_to(part, (len(self.survey.y), part.shape[-1])))

    def summary(self) -> Summary:
        decoded = self.structure.decode(self.values)
        return self.structure.protocol.summarise(self.survey.y, decoded, self.states)

    def evidence(self, y: Array, statistics: tuple[Weight, ...], tilt: Tilt = None) -> Weight:
        evidence = self.structure.protocol.evidence(y, statistics, self.states)
        return evidence if tilt is None else evidence.times_exp(tilt)

    def scanned(self, *inputs: Any) -> Any:
        return by_period(inputs, self.survey.y.shape[1])


def closed_pass(chain: Chain) -> Weight:
    """Each site's likelihood when N never changes."""
    constant, statistics = chain.summary()
    evidence = chain.evidence(chain.survey.y, statistics, chain.tilt).prod(1)
    return (chain.initial() * evidence).sum() * constant.prod()


def scaled(weights: Weight) -> tuple[Float[Array, "sites states"], Float[Array, " sites"]]:
    """Plain numbers whose largest is 1, and the log of the scale that was taken out."""
    peak = weights.peak()
    return weights.times_exp(-peak).value, peak[:, 0]


def is_certain(
    log_shrinkage: Float[Array, " sites"], reach: Float[Array, " sites"] | float
) -> Bool[Array, " sites"]:
    """Whether underflow provably cost less than rounding did.

    An underflow loses at most the smallest normal number. No later factor exceeds 1, so its share
    of the likelihood is at most that number over the product of the normalising constants.
    """
    precision = jnp.finfo(log_shrinkage.dtype)
    return log_shrinkage - reach > np.log(float(precision.tiny) / float(precision.eps)) + 10


def plain_pass(chain: Chain) -> tuple[Weight, Bool[Array, " sites"]]:
    """Each site's likelihood by matrix products, and whether it is free of underflow."""
    survey = chain.survey
    kernel = choose_kernel(chain.structure, chain.values, survey, chain.states)
    build = hoisted(kernel.build, kernel.inputs)
    constant, statistics = chain.summary()

    def period(belief: Array, inputs: Any) -> tuple[Array, tuple[Array, Array]]:
        rates, gaps, moves, observation = inputs
        evidence, scale = scaled(chain.evidence(*observation))
        joint = (
            jnp.where(moves[:, None], kernel.push(build(rates), gaps, belief), belief) * evidence
        )
        # The constants carry no derivative. It all stays in the belief, until the last sum.
        total = lax.stop_gradient(joint).sum(-1)
        return joint * (1 / total)[:, None], (total, scale)

    initial, first_scale = scaled(chain.initial())
    inputs = chain.scanned(
        kernel.inputs, survey.gaps, chain.moves, (survey.y, statistics, chain.tilt)
    )
    belief, constants = lax.scan(period, initial, inputs)
    totals, scales = constants
    shrinkage = jnp.log(totals).sum(0)
    log = first_scale + scales.sum(0) + shrinkage + jnp.log(belief.sum(-1))
    return constant.prod().times_exp(log), is_certain(shrinkage, kernel.reach)


def filtered(chain: Chain) -> tuple[Weight, Weight]:
    """P(N, counts so far) in logarithms, less the summary's constants: last, and by period."""
    structure, survey, states = chain.structure, chain.survey, chain.states
    rates: Any = structure.rates(chain.values)
    gap_bits = survey.gap_bits
    if structure.poisson_arrivals:
        rates, gap_bits = arrivals_of(structure, chain.values, survey), 1

    def matrices(now: Any) -> tuple[Weight, ...]:
        if not structure.poisson_arrivals:
            return step_matrices(structure, now, gap_bits, states, Logarithmic)
        gains = laws.poisson(now.gains[:, None, None], states)
        return laws.thinning(now.survival, states), Logarithmic.skew(gains)

    build = hoisted(matrices, rates)

    @jax.checkpoint
    def period(belief: Weight, inputs: Any) -> tuple[Weight, Weight]:
        now, gaps, moves, observation = inputs
        moved = steps.advance(belief, build(now), gaps, gap_bits, Logarithmic)
        joint = moved.where(moves[:, None], belief) * chain.evidence(*observation)
        return uniform(joint), joint

    statistics = chain.summary().statistics
    has_factor = bool(structure.natural) or any(part.factor is not None for part in statistics)
    uniform = Weight.with_factor if has_factor else lambda weights: weights
    inputs = chain.scanned(rates, survey.gaps, chain.moves, (survey.y, statistics, chain.tilt))
    return lax.scan(period, uniform(chain.initial()), inputs)


def logarithmic_pass(chain: Chain) -> Weight:
    """Each site's likelihood at any parameters, however far from the data."""
    return filtered(chain)[0].sum() * chain.summary().constant.prod()
