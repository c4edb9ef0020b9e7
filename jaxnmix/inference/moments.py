"""The mean and variance of N before any count is seen, carried forward with no range of N."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core.dense import is_static
from jaxnmix.core.dynamics import Animals, Dynamics
from jaxnmix.core.kernels import by_period
from jaxnmix.core.parameters import Decoded, Values, rearranged
from jaxnmix.core.structure import Structure, Survey

ByPeriod = Float[Array, "#sites periods"]

GAMMA_NODES = 96
# Keeps an empty population's ratios and derivatives finite.
_TRACE = 1e-30


def linear_means(structure: Structure, values: Values, survey: Survey) -> ByPeriod:
    """Exact where the next mean is linear in N."""
    first = structure.mixture.mean(structure.decode(structure.initial(values)))
    return _carried(structure, values, survey, first[:, None], structure.dynamics.mean)[..., 0]


def moments(
    structure: Structure, values: Values, survey: Survey
) -> tuple[ByPeriod, ByPeriod, ByPeriod]:
    """The mean, the variance, and a gauge of the mean's relative error.

    Linear dynamics are exact. Others are accurate where N varies little about its mean.
    """
    decoded, mixture = structure.decode(structure.initial(values)), structure.mixture
    if structure.dynamics.linear:
        share: Any = 1.0
        first = mixture.mean(decoded)[:, None], mixture.variance(decoded)[:, None]
    else:
        share, means = _poisson_parts(decoded)
        share, first = share[:, None], (means, means)

    def step(rates: Decoded, state: tuple[Animals, Animals]) -> tuple[Animals, Animals]:
        weights, points = _two_points(*state)
        ahead = structure.dynamics.mean(rates, points)
        mean = (weights * ahead).sum(0)
        scatter = _step_variance(structure.dynamics, rates, points) + (ahead - mean) ** 2
        return mean, (weights * scatter).sum(0)

    means, variances = _carried(structure, values, survey, first, step)
    mean = (share * means).sum(-1)
    variance = (share * (variances + (means - mean[..., None]) ** 2)).sum(-1)
    # The rule errs by about the fourth power of the coefficient of variation.
    doubt = jnp.minimum(variances / (means**2 + _TRACE), 1) ** 2
    return mean, variance, (share * means * doubt).sum(-1) / (mean + _TRACE)


def _carried(
    structure: Structure, values: Values, survey: Survey, state: Any, step: Callable[..., Any]
) -> Any:
    """A state of arrays shaped (sites, parts) in each period, as (sites, periods, parts)."""
    periods, rates = survey.y.shape[1], structure.rates(values)
    if is_static(structure, survey):
        return jax.tree.map(lambda part: jnp.repeat(part[:, None], periods, 1), state)
    steps = survey.gaps * survey.moves
    sites = max(len(part) for part in jax.tree.leaves((state, rates, steps)))

    def period(state: Any, now: tuple[Values, Array]) -> tuple[Any, Any]:
        decoded = rearranged(structure.decode(now[0]), (..., None))

        def once(done: Any, state: Any) -> Any:
            due = done < now[1][:, None]
            return jax.tree.map(lambda *pair: jnp.where(due, *pair), step(decoded, state), state)

        single = survey.gap_bits == 1
        state = once(0, state) if single else lax.fori_loop(0, now[1].max(), once, state)
        return state, state

    state = jax.tree.map(lambda part: jnp.broadcast_to(part, (sites, part.shape[1])), state)
    history = lax.scan(period, state, by_period((rates, steps), periods))[1]
    return jax.tree.map(lambda part: jnp.swapaxes(part, 0, 1), history)


def _step_variance(dynamics: Dynamics, rates: Decoded, previous: Animals) -> Animals:
    """Var(next N | N = previous)."""
    stay, leave = (part.value for part in rates["omega"]) if dynamics.survives else (0.0, 0.0)
    thinning, inherited = stay * leave * previous, dynamics.parents == "survivors"
    gains = dynamics.gain_mean(rates, stay * previous if inherited else previous).value
    each = rates["gamma"].value if inherited else 0.0
    variance = (1 + each) ** 2 * thinning + gains
    if "gain_alpha" not in rates:
        return variance
    return variance + (gains**2 + each**2 * thinning) / rates["gain_alpha"].value


def _two_points(mean: Animals, variance: Animals) -> tuple[Animals, Animals]:
    """The weights and points of Gauss's rule for a gamma law, which are never negative."""
    mean, variance = mean + _TRACE, variance + _TRACE
    scale = variance / mean
    radius = jnp.sqrt(variance + scale**2)
    high, upper = mean + scale + radius, variance / (2 * radius * (radius + scale))
    return jnp.stack([1 - upper, upper]), jnp.stack([(mean**2 + variance) / high, high])


def _poisson_parts(values: Decoded) -> tuple[Float[Array, "#sites parts"], ...]:
    """The shares and means of Poisson laws that make up the mixture."""
    lam = values["lam"].value[:, None]
    if "psi" in values:
        return jnp.stack([part.value for part in values["psi"]], -1), lam * jnp.arange(2.0)
    if "alpha" not in values:
        return jnp.ones_like(lam), lam
    size = values["alpha"].value[:, None]
    # The trapezoid rule for the log of a gamma variable, with nodes that crowd around its mode.
    fixed = lax.stop_gradient(size)
    width, reach = jnp.minimum(fixed**-0.5, 1), jnp.sqrt(50 / fixed) + 25 / fixed
    low, high = jnp.arcsinh(-reach / width), jnp.arcsinh(jnp.log1p(reach) / width)
    grid = low + (high - low) * jnp.linspace(0, 1, GAMMA_NODES)
    log = width * jnp.sinh(grid)
    density = jnp.cosh(grid) * jnp.exp(size * (log - jnp.expm1(log)))
    return density / density.sum(-1, keepdims=True), lam * jnp.exp(log)
