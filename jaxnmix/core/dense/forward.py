"""The forward algorithm over 0…K: all sites at once, and a scan over periods."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnmix.core import distributions
from jaxnmix.core.arrivals import Arrivals
from jaxnmix.core.chunks import in_chunks
from jaxnmix.core.dense import matrices
from jaxnmix.core.dense.matrices import Logarithmic
from jaxnmix.core.dense.spaced import count_nodes, states_of
from jaxnmix.core.dense.transitions import Transition, built_once, step_matrices
from jaxnmix.core.independent import period_by_period
from jaxnmix.core.logscale import LogScaled
from jaxnmix.core.parameters import Values, indexed
from jaxnmix.core.protocols.base import EmissionFactors
from jaxnmix.core.structure import Structure, Survey

Sites = Float[Array, " sites"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chain:
    """One model's hidden Markov chain at each site."""

    structure: Structure = field(metadata={"static": True})
    values: Values
    survey: Survey
    K: int = field(metadata={"static": True})
    # Added to each log emission probability. The log-likelihood's gradient in it is P(N | counts).
    perturbation: Float[Array, "sites periods states"] | None = None
    # With a spacing, the states are nodes that stand for the whole numbers up to K.
    spacing: float = field(default=0.0, metadata={"static": True})

    @property
    def states(self) -> Any:
        return states_of(self.K, self.survey.y.dtype, self.spacing)

    @property
    def size(self) -> int:
        return count_nodes(self.K, self.spacing)

    @property
    def moves(self) -> Bool[Array, "sites periods"]:
        return self.survey.moves & self.survey.relevant

    def initial(self) -> LogScaled:
        natural = self.structure.to_natural(self.structure.initial(self.values))
        mass = self.structure.mixture.mass(indexed(natural, (..., None)), self.states)
        return mass.map(lambda part: jnp.broadcast_to(part, (len(self.survey.y), self.size)))

    def transition(self, tilting: bool = False) -> Transition:
        return Transition.of(self.structure, self.values, self.survey, self.states, tilting)

    def emission_factors(self) -> EmissionFactors:
        natural = self.structure.to_natural(self.values)
        return self.structure.protocol.emission_factors(self.survey.y, natural, self.states)

    def emission(
        self, y: Array, statistics: tuple[LogScaled, ...], perturbation: Array | None = None
    ) -> LogScaled:
        by_state = tuple(statistic[..., None] for statistic in statistics)
        emission = self.structure.protocol.emission(y, by_state, self.states)
        return emission if perturbation is None else emission.times_exp(perturbation)

    def logarithm(self, likelihood: LogScaled) -> Sites:
        """A site with no counts has likelihood 1, whatever lies beyond K."""
        return jnp.where(self.survey.relevant[:, 0], likelihood.logarithm, 0.0)


def static_joint(chain: Chain) -> tuple[LogScaled, LogScaled]:
    """P(N) ∏ₜ P(yₜ | N) where N never changes, as a factor with N and a factor without."""
    constant, statistics = chain.emission_factors()
    return chain.initial() * chain.emission(chain.survey.y, statistics).prod(1), constant.prod()


def scaled_forward(chain: Chain) -> tuple[Sites, Bool[Array, " sites"]]:
    """Each site's log-likelihood by the scaled forward algorithm (Rabiner 1989), and whether it
    may have underflowed.

    α₁ = initial ⊙ e₁ and αₜ = (αₜ₋₁ Pₜ) ⊙ eₜ, where eₜ[n] = P(counts in period t | N = n). Each α
    is divided by its sum, and the logarithms of those sums add up to the result.
    """
    survey, transition = chain.survey, chain.transition(tilting=True)
    build = built_once(transition.build, transition.inputs)
    constant, statistics = chain.emission_factors()

    def period(filtered: Array, inputs: Any) -> tuple[Array, Any]:
        rates, gaps, moves, observation = inputs
        emission, log_scale = chain.emission(*observation).scaled()
        predicted = transition.apply(build(rates), gaps, filtered)
        joint = jnp.where(moves[:, None], predicted, filtered) * emission
        # The sums carry no derivative. It all stays in α, until the last sum.
        total = lax.stop_gradient(joint).sum(-1)
        return joint * (1 / total)[:, None], (total, log_scale)

    initial, first_scale = chain.initial().scaled()
    observations = survey.y, statistics, chain.perturbation
    inputs = survey.scanned(transition.inputs, survey.gaps, chain.moves, observations)
    filtered, (totals, log_scales) = lax.scan(period, initial, inputs)
    log_totals = jnp.log(totals).sum(0)
    log = first_scale + log_scales.sum(0) + log_totals + jnp.log(filtered.sum(-1))
    loglik = chain.logarithm(constant.prod().times_exp(log))
    return loglik, may_have_underflowed(log_totals, transition)


def may_have_underflowed(log_totals: Sites, transition: Transition) -> Bool[Array, " sites"]:
    """False only where underflow provably cost less than rounding did.

    An underflow loses at most the smallest normal number. No later factor exceeds 1, so its share
    of the likelihood is at most that number over the product of the normalising sums.
    """
    precision = jnp.finfo(log_totals.dtype)
    lowest = np.log(float(precision.tiny) / float(precision.eps)) + 10
    return ~(log_totals - transition.log_magnification > lowest)


def log_filter(chain: Chain) -> tuple[LogScaled, LogScaled]:
    """The forward algorithm in logarithms: P(N, counts so far), at the end and by period.

    It leaves out the emissions' constant factors.
    """
    structure, survey, states = chain.structure, chain.survey, chain.states
    rates: Any = structure.rates(chain.values)
    gap_bits = survey.gap_bits
    if structure.poisson_arrivals:
        rates, gap_bits = Arrivals.of(structure, chain.values, survey), 1

    def factors(now: Any) -> tuple[LogScaled, ...]:
        if not structure.poisson_arrivals:
            return step_matrices(structure, now, gap_bits, states, Logarithmic)
        gains = distributions.poisson(now.gains[:, None, None], states)
        return distributions.thinning(now.survival, states), Logarithmic.skew(gains)

    build = built_once(factors, rates)

    @jax.checkpoint
    def period(filtered: LogScaled, inputs: Any) -> tuple[LogScaled, LogScaled]:
        now, gaps, moves, observation = inputs
        predicted = matrices.advance(filtered, build(now), gaps, gap_bits, Logarithmic)
        joint = predicted.where(moves[:, None], filtered) * chain.emission(*observation)
        return uniform(joint), joint

    statistics = chain.emission_factors().statistics
    has_factor = bool(structure.natural) or any(part.factor is not None for part in statistics)
    uniform = LogScaled.with_factor if has_factor else lambda values: values
    observations = survey.y, statistics, chain.perturbation
    inputs = survey.scanned(rates, survey.gaps, chain.moves, observations)
    return lax.scan(period, uniform(chain.initial()), inputs)


def log_forward(chain: Chain) -> Sites:
    """Each site's log-likelihood at any parameters, however far from the data."""

    def chunk(chain: Chain) -> Sites:
        return chain.logarithm(
            log_filter(chain)[0].sum() * chain.emission_factors().constant.prod()
        )

    return in_chunks(chunk, 16 * (chain.K + 1) ** 2, len(chain.survey.y), chain)


@jax.custom_jvp
def guarded_forward(chain: Chain) -> Sites:
    """`scaled_forward`, redone by `log_forward` if it may have underflowed."""
    loglik, underflowed = scaled_forward(chain)
    return lax.cond(_in_any_member(underflowed.any()), lambda: log_forward(chain), lambda: loglik)


@guarded_forward.defjvp
def _guarded_jvp(primals: tuple[Chain], tangents: tuple[Chain]) -> tuple[Sites, Sites]:
    # A pass that underflowed must not be differentiated at all, since 0 × NaN is NaN.
    (chain,), (tangent,) = primals, tangents
    fixed = lax.stop_gradient(chain)
    underflowed = _in_any_member(scaled_forward(fixed)[1].any())

    def either(values: Values, perturbation: Array | None) -> Sites:
        moved = replace(fixed, values=values, perturbation=perturbation)
        return lax.cond(underflowed, jax.checkpoint(log_forward), _scaled_value, moved)

    at = chain.values, chain.perturbation
    return jax.jvp(either, at, (tangent.values, tangent.perturbation))


def _scaled_value(chain: Chain) -> Sites:
    return scaled_forward(chain)[0]


@jax.custom_batching.custom_vmap
def _in_any_member(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer for all members of a vmap, since otherwise `cond` would run both branches."""
    return condition


@_in_any_member.def_vmap
def _over_members(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_member(condition.any()), False


@period_by_period
def marginal_distributions(
    structure: Structure,
    values: Values,
    survey: Survey,
    K: int,
    spacing: float = 0.0,
    given_earlier: bool = False,
) -> Float[Array, "sites periods states"]:
    """P(Nₜ) = initial · P₁ ⋯ Pₜ before any count is seen, or else given the earlier counts."""
    chain = Chain(structure, values, survey, K, spacing=spacing)
    first = chain.initial().value
    transition = None if structure.is_static(survey) else chain.transition()
    if transition is None and not given_earlier:
        return jnp.repeat(first[:, None], survey.y.shape[1], 1)
    build = transition and built_once(transition.build, transition.inputs)

    def period(mass: Array, now: tuple[Any, ...]) -> tuple[Array, Array]:
        rates, gaps, moves, observation = now
        if transition and build:
            mass = jnp.where(moves[:, None], transition.apply(build(rates), gaps, mass), mass)
        if not given_earlier:
            return mass, mass
        joint = (
            LogScaled(jnp.log(mass + jnp.finfo(mass.dtype).tiny)) * chain.emission(*observation)
        ).scaled()[0]
        surveyed = ~jnp.isnan(observation[0]).all(-1, keepdims=True)
        return jnp.where(surveyed, joint / joint.sum(-1, keepdims=True), mass), mass

    observations = (survey.y, chain.emission_factors().statistics) if given_earlier else None
    inputs = survey.scanned(
        transition and transition.inputs, survey.gaps, survey.moves, observations
    )
    return jnp.swapaxes(lax.scan(period, first, inputs)[1], 0, 1)
