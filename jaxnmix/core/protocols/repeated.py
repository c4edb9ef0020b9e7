"""Protocols whose cells are repeat visits to the same animals."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnmix.core import distributions
from jaxnmix.core.compiling import array_module
from jaxnmix.core.distributions import States
from jaxnmix.core.logscale import LogScaled, Probability
from jaxnmix.core.parameters import NaturalValues, Starts
from jaxnmix.core.protocols.base import (
    Cells,
    EmissionFactors,
    Marginal,
    Observed,
    Protocol,
    recorded,
)


@dataclass(frozen=True)
class RepeatedCounts(Protocol):
    """Each visit is Binomial(N, p) (Royle 2004)."""

    name = "count"
    has_binomial_emission = True

    def overall_detection(self, starts: Starts, cells: int) -> Any:
        return starts["p"]

    def emission_factors(
        self, y: Observed, values: NaturalValues, states: States
    ) -> EmissionFactors:
        """∏ p^y (1 - p)^(max y - y)/y!, and the statistic q = ∏ (1 - p), over the visits."""
        surveyed, seen = recorded(y)
        hit, miss = values["p"].or_never(surveyed)
        unseen = seen.max(-1, keepdims=True) - seen
        constant = (hit**seen * miss**unseen).times_exp(-states.log_factorial(seen)).prod()
        return EmissionFactors(constant, (miss.prod(), *values.get("phi", ())))

    def emission(self, y: Observed, statistics: tuple[LogScaled, ...], states: States) -> LogScaled:
        """q^(N - max y) ∏ N!/(N - y)!."""
        _, seen = recorded(y)
        missed, *availability = statistics
        others = jnp.maximum(states.n - seen.max(-1, keepdims=True), 0)
        orderings = states.log_falling(jnp.moveaxis(seen, -1, 0)).sum(0)
        emission = (missed[..., None] ** others).times_exp(orderings)
        return _sum_over_available(emission, tuple(availability), states)

    def work(self, cells: int, states: int, availability: bool) -> int:
        return states * max(cells, states if availability else 1)

    def cell_probabilities(self, y: Observed, values: NaturalValues) -> Observed:
        return jnp.broadcast_to(values["p"].yes.value, y.shape)

    def count_covariance(self, probabilities: Observed, available: Array) -> tuple[Observed, Array]:
        missed = jnp.maximum(1 - probabilities, jnp.finfo(probabilities.dtype).eps)
        return available[..., None] * probabilities * missed, 1 / available - 1

    def sample(
        self,
        rng: np.random.Generator,
        available: Float[np.ndarray, "... sites periods"],
        probabilities: Cells,
    ) -> Float[np.ndarray, "... sites periods cells"]:
        counts = rng.binomial(available[..., None].astype(np.int64), probabilities)
        return np.minimum(counts.astype(float), self.largest_count)

    def sample_in_jax(
        self, key: PRNGKeyArray, available: Float[Array, "sites periods"], probabilities: Observed
    ) -> Observed:
        dtype = probabilities.dtype
        counts = random.binomial(key, available[..., None], probabilities, dtype=dtype)
        return jnp.minimum(counts, self.largest_count)


@dataclass(frozen=True)
class Presence(RepeatedCounts):
    """Each visit is Bernoulli(1 - (1 - p)^N) (Royle and Nichols 2003)."""

    name = "presence"
    largest_count = 1
    has_binomial_emission = False

    def abundance_index(self, y: Cells) -> Float[np.ndarray, "sites periods"]:
        """Scaled so that its mean is that of a Poisson count with this share of zeros."""
        xp, present = array_module(y), super().abundance_index(y)
        share = (present.sum() + 0.5) / ((~xp.isnan(y)).any(-1).sum() + 1)
        return present * -xp.log1p(-share) / share

    def emission_factors(
        self, y: Observed, values: NaturalValues, states: States
    ) -> EmissionFactors:
        hit, miss = values["p"].or_never(~jnp.isnan(y))
        visits = [part[..., visit] for visit in range(y.shape[-1]) for part in (hit, miss)]
        one = LogScaled(jnp.zeros(y.shape[:-1], y.dtype))
        return EmissionFactors(one, (*visits, *values.get("phi", ())))

    def emission(self, y: Observed, statistics: tuple[LogScaled, ...], states: States) -> LogScaled:
        """∏ (1 - q^N) over the visits that found some, times ∏ q^N over the rest. q is 1 - p."""
        emission = LogScaled(jnp.zeros((), y.dtype))
        for visit in range(y.shape[-1]):
            hit, miss = (part[..., None] for part in statistics[2 * visit : 2 * visit + 2])
            # 1 - q^N = p (1 + q + … + q^(N - 1)) has no cancellation, even at p = 0 or 1.
            terms = jnp.where(states.n > 0, (miss ** jnp.maximum(states.n - 1, 0)).value, 0)
            series = jnp.log(jnp.where(states.n > 0, jnp.cumsum(terms, -1), 1))
            found = hit.times_exp(series).or_zero(states.n > 0)
            emission *= found.where(y[..., visit, None] > 0, miss**states.n)
        return _sum_over_available(emission, statistics[2 * y.shape[-1] :], states)

    def count_mean(self, detection: Cells, abundance: Marginal) -> Cells:
        return 1 - self.count_cdf(np.zeros(detection.shape), detection, abundance)

    def count_variance(self, detection: Cells, abundance: Marginal) -> Cells:
        mean = self.count_mean(detection, abundance)
        return mean * (1 - mean)


def _sum_over_available(
    emission: LogScaled, availability: tuple[LogScaled, ...], states: States
) -> LogScaled:
    """Σₐ Binomial(a; N, φ) P(y | a animals are available), if the model has φ."""
    if not availability:
        return emission
    assert isinstance(states, distributions.Range)
    thinning = distributions.thinning(Probability(*availability), states)
    return (thinning * emission[..., None, :]).sum()
