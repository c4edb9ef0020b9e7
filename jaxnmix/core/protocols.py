"""What one period shows of N: repeated counts and presence, and the base of every protocol."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnmix.core import laws
from jaxnmix.core.parameters import Decoded, Parameter
from jaxnmix.core.weights import Chance, Weight

DETECTION = Parameter("p", "logit", "visit")
AVAILABILITY = Parameter("phi", "logit", "period")

Observed = Float[Array, "sites periods cells"]


class Summary(NamedTuple):
    """A period's parameters, reduced so that little work is left to do for each N."""

    constant: Weight  # (sites, periods): the part of P(y | N) that does not involve N
    statistics: tuple[Weight, ...]  # each (sites, periods): all that the other part needs


@dataclass(frozen=True)
class Protocol(ABC):
    """P(y | N) = `summarise(y, values).constant * evidence(y, statistics, states)`."""

    name: ClassVar[str]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DETECTION,)

    @property
    def formulas(self) -> dict[str, str]:
        """The formulas of the protocol's own parameters."""
        return {}

    def occasions(self, cells: int) -> int | None:
        """How many detection probabilities make this many cells, or None if the data must say."""
        return cells

    def work(self, cells: int, states: int, availability: bool) -> int:
        """The size of the largest array made for one site and period."""
        return states * max(cells, states if availability else 1)

    def least(self, y: Float[np.ndarray, "... cells"]) -> Float[np.ndarray, "..."]:
        """The fewest animals that could have given each period's counts."""
        return np.nan_to_num(y).max(-1)

    def took_place(
        self, surveyed: Bool[np.ndarray, "... cells"], occasions: int
    ) -> Bool[np.ndarray, "... occasions"]:
        """Which occasions happened, given which cells were recorded. NumPy or JAX alike."""
        return surveyed

    def spoiled(
        self, unknown: Bool[np.ndarray, "... occasions"], cells: int
    ) -> Bool[np.ndarray, "... cells"]:
        """Which cells cannot be used when these occasions' detection is unknown."""
        return unknown

    @abstractmethod
    def summarise(self, y: Observed, values: Decoded, states: laws.States) -> Summary: ...

    @abstractmethod
    def evidence(self, y: Observed, statistics: tuple[Weight, ...], states: laws.States) -> Weight:
        """The part of P(y | N) that involves N, with the states on a new last axis."""

    @abstractmethod
    def chances(self, y: Observed, values: Decoded) -> Float[Array, "sites periods cells"]:
        """The probability that one available animal shows in each cell. Only y's NaNs matter."""

    @abstractmethod
    def sample(
        self,
        rng: np.random.Generator,
        available: Float[np.ndarray, "... sites periods"],
        chances: Float[np.ndarray, "sites periods cells"],
    ) -> Float[np.ndarray, "... sites periods cells"]: ...


def recorded(y: Observed) -> tuple[Bool[Array, "... cells"], Float[Array, "... cells"]]:
    """Which cells were surveyed, and the counts with 0 elsewhere."""
    surveyed = ~jnp.isnan(y)
    return surveyed, jnp.where(surveyed, y, 0)


def _thinned(evidence: Weight, availability: tuple[Weight, ...], states: laws.States) -> Weight:
    """Evidence on the animals that were available, turned into evidence on N."""
    assert isinstance(states, laws.Range)
    return (laws.thinning(Chance(*availability), states) * evidence[..., None, :]).sum()


@dataclass(frozen=True)
class RepeatedCounts(Protocol):
    """Each visit is Binomial(N, p)."""

    name = "count"

    def summarise(self, y: Observed, values: Decoded, states: laws.States) -> Summary:
        surveyed, seen = recorded(y)
        hit, miss = values["p"].or_never(surveyed)
        unseen = seen.max(-1, keepdims=True) - seen
        constant = (hit**seen * miss**unseen).times_exp(-states.log_factorial(seen)).prod()
        return Summary(constant, (miss.prod(), *values.get("phi", ())))

    def evidence(self, y: Observed, statistics: tuple[Weight, ...], states: laws.States) -> Weight:
        _, seen = recorded(y)
        missed, *availability = statistics
        others = jnp.maximum(states.n - seen.max(-1, keepdims=True), 0)
        orderings = states.log_falling(jnp.moveaxis(seen, -1, 0)).sum(0)
        evidence = (missed[..., None] ** others).times_exp(orderings)
        return _thinned(evidence, tuple(availability), states) if availability else evidence

    def chances(self, y: Observed, values: Decoded) -> Float[Array, "sites periods cells"]:
        return jnp.broadcast_to(values["p"].yes.value, y.shape)

    def sample(
        self,
        rng: np.random.Generator,
        available: Float[np.ndarray, "... sites periods"],
        chances: Float[np.ndarray, "sites periods cells"],
    ) -> Float[np.ndarray, "... sites periods cells"]:
        return rng.binomial(available[..., None].astype(np.int64), chances).astype(float)


@dataclass(frozen=True)
class Presence(RepeatedCounts):
    """Each visit is Bernoulli(1 - (1 - p)^N)."""

    name = "presence"

    def summarise(self, y: Observed, values: Decoded, states: laws.States) -> Summary:
        hit, miss = values["p"].or_never(~jnp.isnan(y))
        visits = [part[..., visit] for visit in range(y.shape[-1]) for part in (hit, miss)]
        return Summary(Weight(jnp.zeros(y.shape[:-1], y.dtype)), (*visits, *values.get("phi", ())))

    def evidence(self, y: Observed, statistics: tuple[Weight, ...], states: laws.States) -> Weight:
        evidence = Weight(jnp.zeros((), y.dtype))
        for visit in range(y.shape[-1]):
            hit, miss = (part[..., None] for part in statistics[2 * visit : 2 * visit + 2])
            # 1 - q^N = p (1 + q + … + q^(N - 1)) has no cancellation, even at p = 0 or 1.
            terms = jnp.where(states.n > 0, (miss ** jnp.maximum(states.n - 1, 0)).value, 0)
            series = jnp.log(jnp.where(states.n > 0, jnp.cumsum(terms, -1), 1))
            found = hit.times_exp(series).or_zero(states.n > 0)
            evidence *= found.where(y[..., visit, None] > 0, miss**states.n)
        availability = statistics[2 * y.shape[-1] :]
        return _thinned(evidence, availability, states) if availability else evidence

    def sample(
        self,
        rng: np.random.Generator,
        available: Float[np.ndarray, "... sites periods"],
        chances: Float[np.ndarray, "sites periods cells"],
    ) -> Float[np.ndarray, "... sites periods cells"]:
        return np.minimum(super().sample(rng, available, chances), 1)
