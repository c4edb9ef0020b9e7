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
        emission = (missed**others).times_exp(orderings)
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
        """The statistics are each visit's q = 1 - p, and on the natural scale its p as well."""
        hit, miss = values["p"].or_never(~jnp.isnan(y))
        parts = [miss] if hit.factor is None else [miss, hit]
        visits = [part[..., visit] for part in parts for visit in range(y.shape[-1])]
        one = LogScaled(jnp.zeros(y.shape[:-1], y.dtype))
        return EmissionFactors(one, (*visits, *values.get("phi", ())))

    def emission(self, y: Observed, statistics: tuple[LogScaled, ...], states: States) -> LogScaled:
        """∏ (1 - q^N) over the visits that found some, times ∏ q^N over the rest."""
        visits, has_hits = y.shape[-1], statistics[0].factor is not None
        emission, n = LogScaled(jnp.zeros((), y.dtype)), jnp.maximum(states.n, 1)
        for visit in range(visits):
            miss, is_found = statistics[visit], y[..., visit, None] > 0
            if has_hits:
                # 1 - q^N = p (1 + q + … + q^(N - 1)) has exact derivatives at p = 0 and 1.
                terms = jnp.where(states.n > 0, (miss ** (n - 1)).value, 0)
                series = jnp.log(jnp.where(states.n > 0, jnp.cumsum(terms, -1), 1))
                found = statistics[visits + visit].times_exp(series)
            else:
                found = LogScaled(jnp.log(-jnp.expm1(n * jnp.where(is_found, miss.log, -1))))
            emission *= found.or_zero(states.n > 0).where(is_found, miss**states.n)
        return _sum_over_available(emission, statistics[visits * (1 + has_hits) :], states)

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
    thinning = distributions.thinning(Probability(*(part[..., 0] for part in availability)), states)
    return (thinning * emission[..., None, :]).sum()
