"""The mean and variance of N before any count is seen, carried forward with no range of N."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core.dynamics import Animals, Dynamics
from jaxnmix.core.independent import period_by_period
from jaxnmix.core.parameters import NaturalValues, Values, indexed
from jaxnmix.core.structure import Structure, Survey

ByPeriod = Float[Array, "#sites periods"]

# Keeps an empty population's ratios and derivatives finite.
_TINY = 1e-30


class Moments(NamedTuple):
    mean: Animals
    variance: Animals


def step(dynamics: Dynamics, rates: NaturalValues, before: Moments) -> Moments:
    """The moments of N one step on, by the laws of total expectation and total variance.

    Linear dynamics are exact. For others, N is taken to be gamma distributed, and the expectations
    are by Gauss's two-point rule.
    """
    if dynamics.linear:
        variance = dynamics.slope(rates) ** 2 * before.variance + dynamics.noise(rates, *before)
        return Moments(dynamics.mean(rates, before.mean), variance)
    weights, points = _gamma_quadrature(*before)
    means = dynamics.mean(rates, points)
    mean = (weights * means).sum(0)
    return Moments(mean, (weights * (dynamics.noise(rates, points) + (means - mean) ** 2)).sum(0))


@period_by_period
def marginal_moments(
    structure: Structure, values: Values, survey: Survey
) -> tuple[ByPeriod, ByPeriod, ByPeriod]:
    """The mean, the variance, and a gauge of the mean's relative error under nonlinear dynamics.

    Those are accurate where N varies little about its mean. So each Poisson component of the
    mixture is carried forward by itself.
    """
    initial, mixture = structure.to_natural(structure.initial(values)), structure.mixture
    if structure.dynamics.linear:
        share: Any = 1.0
        first = Moments(mixture.mean(initial)[:, None], mixture.variance(initial)[:, None])
    else:
        log_share, means = mixture.poisson_components(initial)
        share, first = jnp.exp(log_share[:, None]), Moments(means, means)
    means, variances = _by_period(structure, values, survey, first)
    mean = (share * means).sum(-1)
    variance = (share * (variances + (means - mean[..., None]) ** 2)).sum(-1)
    # The rule errs by about the fourth power of the coefficient of variation.
    error = jnp.minimum(variances / (means**2 + _TINY), 1) ** 2
    return mean, variance, (share * means * error).sum(-1) / (mean + _TINY)


def marginal_mean(structure: Structure, values: Values, survey: Survey) -> ByPeriod:
    return marginal_moments(structure, values, survey)[0]


def _by_period(structure: Structure, values: Values, survey: Survey, first: Moments) -> Moments:
    """From (sites, components) at the study's first time to (sites, periods, components)."""
    if structure.is_static(survey):
        return jax.tree.map(lambda part: jnp.repeat(part[:, None], survey.y.shape[1], 1), first)
    rates, steps = structure.rates(values), survey.gaps * survey.moves
    sites = max(len(part) for part in jax.tree.leaves((first, rates, steps)))

    def period(moments: Moments, now: tuple[Values, Array]) -> tuple[Moments, Moments]:
        natural = indexed(structure.to_natural(now[0]), (..., None))
        moments = across_gap(
            lambda before: step(structure.dynamics, natural, before),
            moments,
            now[1][:, None],
            survey,
        )
        return moments, moments

    first = jax.tree.map(lambda part: jnp.broadcast_to(part, (sites, part.shape[1])), first)
    history = lax.scan(period, first, survey.scanned(rates, steps))[1]
    return jax.tree.map(lambda part: jnp.swapaxes(part, 0, 1), history)


def across_gap(one_step: Callable[[Any], Any], state: Any, steps: Array, survey: Survey) -> Any:
    """`one_step` applied to each site's state as many times as its `steps`."""

    def once(done: Any, state: Any) -> Any:
        return jax.tree.map(lambda *pair: jnp.where(done < steps, *pair), one_step(state), state)

    longest = max(survey.longest_gaps)
    return once(0, state) if longest == 1 else lax.fori_loop(0, longest, once, state)


def _gamma_quadrature(mean: Animals, variance: Animals) -> tuple[Animals, Animals]:
    """The weights and points of Gauss's two-point rule for a gamma distribution."""
    mean, variance = mean + _TINY, variance + _TINY
    scale = variance / mean
    radius = jnp.sqrt(variance + scale**2)
    high, upper = mean + scale + radius, variance / (2 * radius * (radius + scale))
    return jnp.stack([1 - upper, upper]), jnp.stack([(mean**2 + variance) / high, high])
