"""The multivariate normal approximation: a site's counts, with the model's exact moments.

Where the mean of the next N is linear in N, those moments are also the moments of a linear
Gaussian state-space model. So a Kalman filter gives the density with no matrix to factor, and
missing counts need no special case.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnmix.core.dense import is_static
from jaxnmix.core.engines import Evaluation, Posterior
from jaxnmix.core.kernels import by_period
from jaxnmix.core.multinomial import Multinomial
from jaxnmix.core.parameters import Decoded, Values
from jaxnmix.core.protocols import Presence, recorded
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.errors import InputError

Sites = Float[Array, "... sites"]

# A posterior's nodes, which reach 8 standard deviations either side of its mean.
_NODES, _REACH = 129, 8.0


class Moments(NamedTuple):
    mean: Sites
    variance: Sites


class _Belief(NamedTuple):
    prior: Moments  # of N before any counts, which set the size of the noise
    given: Moments  # and given the counts so far
    slope: Sites  # of the mean of N, in N at the previous period


class _Reading(NamedTuple):
    """A period's counts, as one noisy measure of N and a part that says nothing about N.

    Their covariance given N is N (diag(noise) + shared · cc'), where c is their mean for N = 1.
    """

    estimate: Sites  # of N, by weighted least squares
    weight: Sites  # Σ c²/noise
    shared: Sites
    scatter: Sites  # the weighted sum of squares about the estimate
    log_noise: Sites  # Σ log(2π noise)
    cells: Sites


def check(structure: Structure) -> None:
    if not structure.dynamics.linear:
        raise InputError(
            f"method='mvn' needs the exact moments of N, and {structure.dynamics.name!r} dynamics "
            "have none in closed form. Use method='exact'."
        )
    if isinstance(structure.protocol, Presence):
        raise InputError("method='mvn' needs counts, and presence is 0 or 1. Use method='exact'.")


@dataclass(frozen=True)
class Normal:
    """The engine for `method="mvn"`. Its log-likelihood is a density, and not a probability."""

    def evaluate(self, structure: Structure, values: Values, survey: Survey) -> Evaluation:
        terms = _filter(structure, values, survey, survey.moves & survey.relevant)[0]
        return terms.sum(0), jnp.zeros(len(survey.y), bool)

    def posterior(self, structure: Structure, values: Values, survey: Survey) -> Posterior:
        """A normal law, so its nodes are not whole numbers."""
        mean, variance = smoothed(structure, values, survey)
        z = jnp.linspace(-_REACH, _REACH, _NODES, dtype=mean.dtype)
        n = mean[..., None] + jnp.sqrt(jnp.maximum(variance, 1e-12))[..., None] * z
        return n, jnp.broadcast_to(jax.nn.softmax(-(z**2) / 2), n.shape)

    def work(self, structure: Structure, values: Values, survey: Survey) -> int:
        _, periods, cells = survey.y.shape
        return periods * (cells + 8 * 2**survey.gap_bits + _NODES // 8)


def smoothed(structure: Structure, values: Values, survey: Survey) -> Moments:
    """The moments of N given all of a site's counts, each shaped (sites, periods)."""
    _, predicted, filtered = _filter(structure, values, survey, survey.moves)

    def period(later: Moments, now: tuple[_Belief, Moments]) -> tuple[Moments, Moments]:
        (_, ahead, slope), here = now
        gain = slope * here.variance / _positive(ahead.variance)
        mean = here.mean + gain * (later.mean - ahead.mean)
        return Moments(mean, here.variance + gain**2 * (later.variance - ahead.variance)), later

    last, earlier = (jax.tree.map(lambda a, i=i: a[i], filtered) for i in (-1, slice(-1)))
    inputs = jax.tree.map(lambda part: part[1:], predicted), earlier
    first, rest = lax.scan(period, last, inputs, reverse=True)
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]).T, first, rest)


def _positive(value: Array) -> Array:
    return jnp.maximum(value, float(jnp.finfo(value.dtype).eps) ** 2)


def _readings(structure: Structure, decoded: Decoded, y: Array) -> _Reading:
    surveyed, seen = recorded(y)
    chance = jnp.where(surveyed, _positive(structure.protocol.chances(y, decoded)), 0.5)
    present = decoded["phi"].yes.value if "phi" in decoded else jnp.ones((1, 1), y.dtype)
    mean = present[..., None] * chance
    if isinstance(structure.protocol, Multinomial):
        noise, shared = mean, -jnp.ones_like(present)
    else:
        noise, shared = mean * jnp.maximum(1 - chance, jnp.finfo(y.dtype).eps), 1 / present - 1

    def total(part: Array) -> Array:
        return jnp.where(surveyed, part, 0).sum(-1)

    cells = total(jnp.ones_like(y))
    weight = jnp.where(cells > 0, total(mean**2 / noise), 1.0)
    estimate = total(mean * seen / noise) / weight
    scatter = total((seen - mean * estimate[..., None]) ** 2 / noise)
    return _Reading(estimate, weight, shared, scatter, total(jnp.log(2 * math.pi * noise)), cells)


def _step(structure: Structure, rates: Decoded, belief: _Belief) -> _Belief:
    dynamics, (mean, variance) = structure.dynamics, belief.prior
    stay, leave = (part.value for part in rates["omega"]) if dynamics.survives else (0.0, 1.0)
    fixed = dynamics.gain_mean(rates, jnp.zeros_like(mean)).value
    each: Array | float = 0.0
    if dynamics.parents != "none":
        assert dynamics.births is not None
        each = dynamics.births(rates, jnp.ones_like(mean)).value
    deaths, parents = stay * leave * mean, belief.prior
    if dynamics.parents == "survivors":
        parents = Moments(stay * mean, stay**2 * variance + deaths)
        slope, deaths = stay * (1 + each), deaths * (1 + each) ** 2
    else:
        slope = stay + each
    gains = fixed + each * parents.mean
    noise = deaths + gains
    if structure.negbin_gains:
        noise += (gains**2 + each**2 * parents.variance) * jnp.exp(-rates["gain_alpha"].log)
    prior, given = (Moments(slope * m + fixed, slope**2 * v + noise) for m, v in belief[:2])
    return _Belief(prior, given, belief.slope * slope)


def _observe(belief: _Belief, reading: _Reading) -> tuple[Sites, Moments]:
    """The log density of a period's counts, and the moments of N after them."""
    size, (mean, variance) = _positive(belief.prior.mean), belief.given
    error = size * jnp.maximum(1 / reading.weight + reading.shared, 0)
    total, surprise = _positive(variance + error), reading.estimate - mean
    squares = reading.scatter / size + surprise**2 / total
    logs = (reading.cells - 1) * jnp.log(size) + jnp.log(total * reading.weight) + reading.log_noise
    after = Moments(mean + variance / total * surprise, variance * error / total)
    counted = reading.cells > 0
    return jnp.where(counted, -(squares + logs) / 2, 0.0), _either(counted, after, belief.given)


def _either(condition: Bool[Array, " sites"], one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def _filter(
    structure: Structure, values: Values, survey: Survey, moves: Bool[Array, "#sites periods"]
) -> tuple[Sites, _Belief, Moments]:
    """By period: the log density, and the beliefs before and after its counts."""
    decoded, (sites, periods, _) = structure.decode(values), survey.y.shape
    longest = 0 if is_static(structure, survey) else 2**survey.gap_bits - 1

    def period(belief: _Belief, now: tuple) -> tuple[_Belief, tuple]:
        rates, steps, reading = now

        def step(belief: _Belief, count: Array) -> tuple[_Belief, None]:
            return _either(count < steps, _step(structure, rates, belief), belief), None

        if longest == 1:
            belief = step(belief, jnp.zeros((), int))[0]
        elif longest:
            belief = lax.scan(step, belief, jnp.arange(longest))[0]
        term, after = _observe(belief, reading)
        return _Belief(belief.prior, after, ones), (term, belief, after)

    ones = jnp.ones(sites, survey.y.dtype)
    start = Moments(
        ones * structure.mixture.mean(decoded), ones * structure.mixture.variance(decoded)
    )
    rates = structure.decode(structure.rates(values)) if longest else {}
    inputs = rates, jnp.where(moves, survey.gaps, 0), _readings(structure, decoded, survey.y)
    return lax.scan(period, _Belief(start, start, ones), by_period(inputs, periods))[1]
