"""The likelihood in the limit of infinite abundance, where detection falls to 0 as N grows.

N/E N then stops being random, so N follows its mean from wherever the mixture starts it. Given that
start, the counts are independent Poisson counts, and under negbin they share a gamma factor at each
site. Dennis, Morgan and Ridout (2015) give the closed case. The parameters keep their meaning, so
the limit is this likelihood at a tiny detection, with abundance to match.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core.engines import Engine, Evaluation, Posterior, with_two_derivatives
from jaxnmix.core.factorials import log_factorial_ratio
from jaxnmix.core.mixtures import ADAPTIVE_NODES
from jaxnmix.core.moments import across_gap
from jaxnmix.core.parameters import NaturalValues, Values, indexed
from jaxnmix.core.protocols.base import recorded
from jaxnmix.core.structure import Structure, Survey

ByComponent = Float[Array, "sites components"]

# Keeps the logarithm of an empty population finite.
_TINY = 1e-30


class _Counts(NamedTuple):
    """The counts that are each binomial in N, and the chance that an animal is in each."""

    y: Float[Array, "sites *periods counts"]
    detection: Float[Array, "sites *periods counts"]


@dataclass(frozen=True)
class InfiniteAbundance(Engine):
    """The limit does not exist with negative binomial gains, whose noise grows in step with N."""

    has_range = False

    def evaluate(self, structure: Structure, values: Values, survey: Survey) -> Evaluation:
        return limit_loglik(structure, values, survey), jnp.zeros(len(survey.y), bool)

    def posterior(self, structure: Structure, values: Values, survey: Survey) -> Posterior:
        raise NotImplementedError("Infinite abundance has no posterior.")

    def work(self, structure: Structure, values: Values, survey: Survey) -> int:
        steps = survey.y.shape[1] * max(*survey.longest_gaps, 1)
        return steps * (ADAPTIVE_NODES if "alpha" in values else 2) + structure.detection_work(
            survey
        )


def limit_loglik(structure: Structure, values: Values, survey: Survey) -> Float[Array, " sites"]:
    """log Σ P(component) ∏ Poisson(y; πN), with N on its mean path from that component."""
    cells, counts = _observed(structure, values, survey)
    loglik = jax.nn.logsumexp(_by_component(structure, values, survey, counts)[1], -1)
    if structure.protocol.largest_count == 1:
        return loglik
    seen = recorded(survey.y)[1]
    return loglik + (seen * jnp.log(cells + _TINY) - log_factorial_ratio(0 * seen, seen)).sum(
        (1, 2)
    )


def _observed(structure: Structure, values: Values, survey: Survey) -> tuple[Array, _Counts]:
    cells, counted = jnp.nan_to_num(structure.detection(values, survey)), recorded(survey.y)[1]
    return cells, _Counts(*map(structure.protocol.binomial_counts, (counted, cells)))


def _log_emission(structure: Structure, counts: _Counts, n: ByComponent) -> ByComponent:
    """One period's Σ (y log N - πN), or for presence the chance that a Poisson count is not 0."""
    y, detection = (part[:, None] for part in counts)
    if structure.protocol.largest_count > 1:
        return y.sum(-1) * jnp.log(n + _TINY) - detection.sum(-1) * n
    mean = detection * n[..., None] + _TINY
    return jnp.where(y > 0, jnp.log(-jnp.expm1(-mean)), -mean).sum(-1)


def _through_time(
    structure: Structure,
    values: Values,
    survey: Survey,
    step: Callable[[NaturalValues, Any], Any],
    observe: Callable[[Any, Any], tuple[Any, ByComponent]],
    first: Any,
    observations: Any,
) -> ByComponent:
    """The sum of each period's term, as a state is carried from each period to the next."""
    is_open = not structure.is_static(survey)

    def period(state: Any, now: tuple) -> tuple[Any, ByComponent]:
        rates, steps, observation = now
        if is_open:
            natural = indexed(structure.to_natural(rates), (..., None))
            state = across_gap(lambda before: step(natural, before), state, steps[:, None], survey)
        return observe(state, observation)

    rates = structure.rates(values) if is_open else {}
    steps = jnp.where(survey.moves & survey.relevant, survey.gaps, 0)
    first = jax.tree.map(lambda part: jnp.broadcast_to(part, (len(steps), part.shape[1])), first)
    return lax.scan(period, first, survey.scanned(rates, steps, observations))[1].sum(0)


def _by_component(
    structure: Structure, values: Values, survey: Survey, counts: _Counts
) -> tuple[ByComponent, ByComponent]:
    """The means of the mixture's Poisson components, and log P(component, counts)."""

    def given(means: ByComponent, values: Values, counts: _Counts) -> ByComponent:
        def observe(n: ByComponent, now: _Counts) -> tuple[ByComponent, ByComponent]:
            return n, _log_emission(structure, now, n)

        step = structure.dynamics.mean
        return _through_time(structure, values, survey, step, observe, means, counts)

    log_weights, means = structure.mixture.poisson_components(
        structure.to_natural(structure.initial(values)),
        lambda means: given(means, *lax.stop_gradient((values, counts))),
    )
    return means, log_weights + given(means, values, counts)


class _Expansion(NamedTuple):
    """N about its path in the limit."""

    path: ByComponent
    bias: ByComponent
    variance: ByComponent
    # Of N with Σ e′ N over the earlier periods.
    covariance: ByComponent


def first_order_term(
    structure: Structure, values: Values, survey: Survey
) -> Float[Array, " sites"]:
    """The exact log-likelihood less the limit's, to first order in detection.

    If its sum is positive at the limit's maximum, some finite abundance fits better. With e for a
    period's log emission, the linear noise approximation to N (van Kampen 1981) gives

        Σ e′ · bias + ½ Σ e″ · Var N + ½ Var(Σ e′ N),

    and each binomial count adds (y - (y - πN)²)/2N to the Poisson's log probability.
    """
    dynamics, protocol = structure.dynamics, structure.protocol
    counts = _observed(structure, values, survey)[1]
    # Repeat visits share the animals that are available, whose number is binomial in its turn.
    available = jnp.ones((1, 1))
    if structure.shares_available:
        available = structure.to_natural(values)["phi"].yes.value

    def step(rates: NaturalValues, before: _Expansion) -> _Expansion:
        path, slope, curvature = with_two_derivatives(
            lambda n: dynamics.mean(rates, n), before.path
        )
        bias = slope * before.bias + curvature * before.variance / 2
        variance = slope**2 * before.variance + dynamics.noise(rates, before.path)
        return _Expansion(path, bias, variance, slope * before.covariance)

    def observe(state: _Expansion, now: tuple[_Counts, Array]) -> tuple[_Expansion, ByComponent]:
        n, share = state.path + _TINY, now[1][:, None]
        _, score, curvature = with_two_derivatives(lambda n: _log_emission(structure, now[0], n), n)
        variance = state.variance + n * (1 / share - 1)
        term = score * (state.bias + state.covariance) + (score**2 + curvature) * variance / 2
        y, mean = now[0].y[:, None], now[0].detection[:, None] * n[..., None] + _TINY
        if protocol.largest_count > 1:
            binomial = y - (y - mean) ** 2
        else:
            binomial = mean**2 * jnp.where(y > 0, 1 / jnp.expm1(mean), -1)
        after = state._replace(covariance=state.covariance + score * state.variance)
        return after, term + binomial.sum(-1) / (2 * n * share)

    means, joint = _by_component(structure, values, survey, counts)
    first = _Expansion(means + _TINY, 0 * means, means, 0 * means)
    terms = _through_time(structure, values, survey, step, observe, first, (counts, available))
    # The expansion fails for a component with few animals even here, which adds next to nothing.
    posterior = jax.nn.softmax(joint, -1)
    return jnp.where(abs(terms) < 1, posterior * terms, 0).sum(-1)
