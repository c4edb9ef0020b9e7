"""Every model that windows serve, as one kind of hidden Markov chain.

Time 0 is the study's first time, and step t leads from time t to time t + 1:

    N₀ ~ Poisson or negative binomial, with mean λ
    Nₜ₊₁ = Binomial(Nₜ, ωₜ) + Poisson or negative binomial gains, with mean gₜ(Nₜ)
    P(counts at time t | Nₜ = n) ∝ eₜ(n) = qₜ^(n - mₜ) ∏ⱼ n!/(n - yₜⱼ)!

Here qₜ is the probability that an animal goes undetected, and mₜ is the largest of the counts yₜⱼ.
Sites that need fewer steps than the others end with steps that change nothing.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxnmix.core.arrivals import Arrivals
from jaxnmix.core.dynamics import DYNAMICS, Dynamics
from jaxnmix.core.factorials import WholeNumbers, clipped_size
from jaxnmix.core.logscale import LOG_ZERO, LogScaled, Probability
from jaxnmix.core.parameters import NaturalValues, Values, indexed
from jaxnmix.core.structure import Structure, Survey

ByChain = Float[Array, " chains"]
ByTime = Float[Array, "chains times"]
ByStep = Float[Array, "chains steps"]
ByNode = Float[Array, "chains times nodes"]


class Availability(NamedTuple):
    """Repeated counts under temporary emigration. If N never changes, one time has them all."""

    counts: Float[Array, "chains times surveys counts"]
    undetected: LogScaled  # q, for an animal that is available
    phi: Probability
    surveyed: Bool[Array, "chains times surveys"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ComponentChains:
    """One chain for each component of each site's mixture.

    Only zip has two components. Its Poisson chains come first, and then those with N₀ = 0.
    """

    lam: LogScaled  # (chains,)
    alpha: LogScaled | None  # the negative binomial size of N₀
    constant: LogScaled  # the emission probabilities' factors that are free of N, (chains,)
    counts: Float[Array, "chains times counts"]  # y, which is 0 where nothing was counted
    undetected: LogScaled  # q, (chains, times)
    survival: Probability  # ω, (chains, steps)
    rates: NaturalValues  # (chains, steps)
    has_gains: Bool[Array, "chains steps"]
    period_times: Int[Array, "chains periods"]
    last_count_time: Int[Array, " chains"]  # -1 if there is no count
    dynamics: Dynamics = field(metadata={"static": True})
    # With it, `counts` and `undetected` serve only to bound N and to start its placement.
    availability: Availability | None = None

    @staticmethod
    def of(
        structure: Structure, values: Values, survey: Survey, planned_steps: int | None
    ) -> "ComponentChains":
        sites = len(survey.y)
        steps = count_steps(structure, survey, planned_steps)
        natural = structure.to_natural(values)
        lengths = 1 if structure.poisson_arrivals else survey.gaps * steps_per_unit(structure)
        times = jnp.cumsum(jnp.where(survey.moves & survey.relevant & (steps > 0), lengths, 0), 1)
        # The period that each time belongs to or leads to, and the steps left until that period.
        time = jnp.arange(steps + 1)
        period = jnp.minimum((times[:, None, :] < time[:, None]).sum(-1), times.shape[1] - 1)
        left = jnp.take_along_axis(times, period, 1) - time

        constant, y, undetected, availability = _emission_factors(
            structure, natural, survey.y, pooled=steps == 0
        )
        if availability is not None and steps:
            rows = jnp.arange(sites)[:, None]
            availability = jax.tree.map(lambda part: part[rows, period], availability)
            availability = _only_where(availability, left == 0)
        y = jnp.where(left[..., None] == 0, jnp.take_along_axis(y, period[..., None], 1), 0)
        undetected = _by_time(undetected, period).or_one(left == 0)

        dynamics, rates = _step_rates(structure, values, survey, steps)
        rates, left = _by_time(rates, period[:, 1:]), left[:, 1:]
        has_deaths = has_gains = left >= 0
        if steps_per_unit(structure) == 2:
            has_deaths, has_gains = has_deaths & (left % 2 == 1), has_gains & (left % 2 == 0)
        one = LogScaled(jnp.zeros(left.shape, survey.y.dtype))
        stay, leave = rates["omega"] if dynamics.survives else (one.times_exp(LOG_ZERO), one)
        survival = Probability(stay.or_one(has_deaths), leave.or_zero(has_deaths))

        def by_site(value: LogScaled) -> LogScaled:
            return value.map(lambda part: jnp.broadcast_to(part, (sites,)))

        lam = by_site(structure.to_natural(structure.initial(values))["lam"])
        alpha = by_site(clipped_size(natural["alpha"])) if "alpha" in natural else None
        last = jnp.where(survey.surveyed, times, -1).max(1)
        chain = ComponentChains(
            lam,
            alpha,
            constant,
            y,
            undetected,
            survival,
            rates,
            has_gains,
            times,
            last,
            dynamics,
            availability,
        )
        return _with_zero_component(chain) if "psi" in natural else chain

    @property
    def steps(self) -> int:
        return self.has_gains.shape[1]

    @property
    def is_forecast(self) -> Bool[Array, "chains times"]:
        """The times after the last count."""
        return jnp.arange(self.steps + 1) > self.last_count_time[:, None]

    @property
    def is_log_linear(self) -> bool:
        """Whether the log of a step's generating function is linear in the previous N."""
        negbin_births = "gain_alpha" in self.rates and self.dynamics.parents != "none"
        return self.dynamics.linear and not negbin_births

    @property
    def largest_count(self) -> ByTime:
        """m, which is the least that N can be."""
        return self.counts.max(-1)

    @property
    def gain_size(self) -> LogScaled | None:
        """The negative binomial size of the gains, or None if they are Poisson."""
        return clipped_size(self.rates["gain_alpha"]) if "gain_alpha" in self.rates else None

    def gain_mean(
        self, parents: Float[Array, "chains steps nodes"], immigrants: bool = True
    ) -> LogScaled:
        """g(parents). The last axis has length 1 if the gains depend on nobody."""
        rates = {name: rate for name, rate in self.rates.items() if immigrants or name != "iota"}
        mean = self.dynamics.gain_mean(indexed(rates, (..., None)), parents)
        return mean.or_zero(self.has_gains[..., None])


def steps_per_unit(structure: Structure) -> int:
    """Gains that depend on the survivors take a step of their own, after the deaths."""
    return 2 if structure.dynamics.parents == "survivors" else 1


def count_steps(structure: Structure, survey: Survey, planned_steps: int | None) -> int:
    """The length of the chains. With none planned, every period has room for the longest gap."""
    if structure.is_static(survey):
        return 0
    longest = 1 if structure.poisson_arrivals else 2**survey.gap_bits - 1
    return planned_steps or survey.y.shape[1] * longest * steps_per_unit(structure)


def _by_time(by_period: Any, period: Int[Array, "sites times"]) -> Any:
    def gather(part: Array) -> Array:
        if part.shape[1] == 1:
            return jnp.broadcast_to(part, period.shape)
        return jnp.take_along_axis(part, period, 1, mode="promise_in_bounds")

    return jax.tree.map(gather, by_period)


def _emission_factors(
    structure: Structure,
    natural: NaturalValues,
    y: Float[Array, "sites periods cells"],
    pooled: bool,
) -> tuple[LogScaled, Float[Array, "sites periods counts"], LogScaled, Availability | None]:
    """The constant, y and q. Where N never changes, all of the periods are pooled into one."""
    constant, (undetected, *phi) = structure.protocol.emission_factors(
        y, natural, WholeNumbers(jnp.zeros(1, y.dtype))
    )
    undetected, *phi = (
        one.map(lambda part: jnp.broadcast_to(part, y.shape[:2])) for one in (undetected, *phi)
    )
    counts, availability = jnp.nan_to_num(structure.protocol.binomial_counts(y)), None
    if phi:
        availability = Availability(counts, undetected, Probability(*phi), ~jnp.isnan(y).all(-1))
        availability = jax.tree.map(lambda a: jnp.expand_dims(a, 1 if pooled else 2), availability)
        undetected = phi[0] * undetected + phi[1]
    elif pooled:
        largest = counts.max(-1)
        constant *= undetected ** (largest.max(1, keepdims=True) - largest)
    if pooled:
        counts, undetected = counts.reshape(len(y), 1, -1), undetected.prod()[:, None]
    return constant.prod(), counts, undetected, availability


def _only_where(availability: Availability, kept: Bool[Array, "chains #times"]) -> Availability:
    surveyed = availability.surveyed & kept[..., None]
    counts = jnp.where(surveyed[..., None], availability.counts, 0)
    return Availability(
        counts, availability.undetected.or_one(surveyed), availability.phi, surveyed
    )


def _step_rates(
    structure: Structure, values: Values, survey: Survey, steps: int
) -> tuple[Dynamics, NaturalValues]:
    """A step's dynamics, and its rates by period. With Poisson arrivals, a gap is one step."""
    if steps == 0:
        nothing = jnp.zeros((1, 1), survey.y.dtype)
        return DYNAMICS["reshuffle"], {"lam": LogScaled(nothing)}
    if structure.poisson_arrivals:
        survival, gains = Arrivals.of(structure, values, survey)
        return DYNAMICS["constant"], {"omega": survival, "gamma": gains}
    return structure.dynamics, structure.to_natural(structure.rates(values))


def _with_zero_component(chain: ComponentChains) -> ComponentChains:
    """The chains, followed by the same ones with N₀ = 0."""
    arrives = chain.gain_mean(jnp.zeros((1, 1, 1), chain.counts.dtype)).log[..., 0] > LOG_ZERO / 2
    colonised = jnp.pad(lax.cummax(arrives.astype(jnp.int32), 1), ((0, 0), (1, 0))) > 0
    possible = (colonised | (chain.largest_count == 0)).all(1)
    # Impossible counts have no saddlepoint, so they are dropped and the constant is set to 0.
    empty = dataclasses.replace(
        chain,
        lam=chain.lam.or_zero(jnp.zeros_like(possible)),
        constant=chain.constant.or_zero(possible),
        counts=jnp.where(possible[:, None, None], chain.counts, 0),
        availability=chain.availability and _only_where(chain.availability, possible[:, None]),
    )
    return jax.tree.map(lambda *halves: jnp.concatenate(halves), chain, empty)
