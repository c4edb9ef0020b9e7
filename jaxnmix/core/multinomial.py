"""Protocols that put each animal in at most one cell."""

from abc import abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from jaxnmix.core import laws
from jaxnmix.core.parameters import Decoded
from jaxnmix.core.protocols import Observed, Protocol, Summary, recorded
from jaxnmix.core.weights import Chance, Weight
from jaxnmix.errors import InputError


@dataclass(frozen=True)
class Multinomial(Protocol):
    """A subclass gives the cell probabilities, and the rest follows."""

    @abstractmethod
    def cells(self, values: Decoded, happened: Bool[Array, "... occasions"]) -> Chance:
        """The probability of each cell, and (with no cell axis) of being in none of them."""

    def count_occasions(self, y: Observed, values: Decoded) -> int:
        return self.occasions(y.shape[-1]) or values["p"].yes.log.shape[-1]

    def outcomes(self, y: Observed, values: Decoded) -> Chance:
        """As `cells`, where unavailable animals and unrecorded cells count as unseen."""
        surveyed = ~jnp.isnan(y)
        happened = self.took_place(surveyed, self.count_occasions(y, values))  # type: ignore[arg-type]
        cells, unseen = self.cells(values, jnp.asarray(happened))
        unseen += cells.or_zero(~surveyed).sum()
        if "phi" in values:
            available, away = values["phi"]
            cells, unseen = cells * available[..., None], unseen * available + away
        return Chance(cells.or_zero(surveyed), unseen)

    def work(self, cells: int, states: int, availability: bool) -> int:
        return max(cells, states)

    def least(self, y: Float[np.ndarray, "... cells"]) -> Float[np.ndarray, "..."]:
        return np.nansum(y, -1)

    def spoiled(
        self, unknown: Bool[np.ndarray, "... occasions"], cells: int
    ) -> Bool[np.ndarray, "... cells"]:
        return np.repeat(unknown.any(-1, keepdims=True), cells, -1)

    def summarise(self, y: Observed, values: Decoded, states: laws.States) -> Summary:
        _, seen = recorded(y)
        cells, unseen = self.outcomes(y, values)
        return Summary((cells**seen).times_exp(-states.log_factorial(seen)).prod(), (unseen,))

    def evidence(self, y: Observed, statistics: tuple[Weight, ...], states: laws.States) -> Weight:
        total = recorded(y)[1].sum(-1)
        others = jnp.maximum(states.n - total[..., None], 0)
        return (statistics[0][..., None] ** others).times_exp(states.log_falling(total))

    def poisson_likelihood(self, y: Observed, values: Decoded) -> Weight:
        """P(y) for one period with Poisson N, whose cells are independent Poisson counts."""
        _, seen = recorded(y)
        means = self.outcomes(y, values).yes * values["lam"][:, None, None]
        return (means**seen).times_exp(-means.value - gammaln(seen + 1)).prod()[:, 0]

    def chances(self, y: Observed, values: Decoded) -> Float[Array, "sites periods cells"]:
        present = {name: value for name, value in values.items() if name != "phi"}
        return self.outcomes(y, present).yes.value

    def sample(
        self,
        rng: np.random.Generator,
        available: Float[np.ndarray, "... sites periods"],
        chances: Float[np.ndarray, "sites periods cells"],
    ) -> Float[np.ndarray, "... sites periods cells"]:
        seen = chances.sum(-1, keepdims=True)
        outcomes = np.concatenate([chances, np.maximum(1 - seen, 0)], -1) / np.maximum(seen, 1)
        return rng.multinomial(available.astype(np.int64), outcomes)[..., :-1].astype(float)


@dataclass(frozen=True)
class Removal(Multinomial):
    """Each animal is counted on the first pass that finds it.

    Cell k has probability p_k ∏_{i<k}(1 - p_i). With `lengths`, p is detection per unit of time,
    and a pass of length L finds an animal with probability 1 - (1 - p)^L.

    >>> model = nm.Model(dynamics="closed", protocol=nm.Removal(lengths=(2, 3, 5)))
    """

    lengths: tuple[float, ...] | None = None

    name = "removal"

    def __post_init__(self) -> None:
        if self.lengths is None:
            return
        try:
            lengths = np.asarray(self.lengths, float)
        except (TypeError, ValueError):
            lengths = np.array(np.nan)
        if (
            lengths.ndim != 1
            or not lengths.size
            or not (np.isfinite(lengths) & (lengths > 0)).all()
        ):
            raise InputError(f"lengths must be one positive number per pass, not {self.lengths!r}.")
        object.__setattr__(self, "lengths", tuple(lengths.tolist()))

    def occasions(self, cells: int) -> int:
        if self.lengths is not None and len(self.lengths) != cells:
            raise InputError(
                f"Removal has {len(self.lengths)} lengths, but the counts have {cells} passes. "
                "Give one length per pass."
            )
        return cells

    def spoiled(
        self, unknown: Bool[np.ndarray, "... occasions"], cells: int
    ) -> Bool[np.ndarray, "... cells"]:
        return np.logical_or.accumulate(unknown, -1)

    def cells(self, values: Decoded, happened: Bool[Array, "... occasions"]) -> Chance:
        hit, miss = self._per_pass(values["p"]).or_never(happened)
        earlier = np.tri(happened.shape[-1], k=-1, dtype=bool)
        return Chance(hit * miss[..., None, :].or_one(earlier).prod(), miss.prod())

    def _per_pass(self, detection: Chance) -> Chance:
        if self.lengths is None:
            return detection
        # 1 - q^L = p (1 - q^L)/(1 - q), whose second part tends to L as p falls to 0.
        lengths = jnp.asarray(self.lengths, detection.no.log.dtype)
        log_miss = detection.no.log
        rare = log_miss > -1e-5
        safe = jnp.where(rare, -1.0, log_miss)
        series = (
            jnp.log(lengths) + (lengths - 1) * log_miss / 2 + (lengths**2 - 1) * log_miss**2 / 24
        )
        ratio = jnp.where(rare, series, jnp.log(jnp.expm1(lengths * safe) / jnp.expm1(safe)))
        factor = jax.lax.stop_gradient(detection.no.factor)
        return Chance(detection.yes.times_exp(ratio), Weight(lengths * log_miss, factor))


@dataclass(frozen=True)
class DependentDouble(Removal):
    """The second observer records only what the first missed."""

    name = "dependent_double"

    def occasions(self, cells: int) -> int:
        if cells != 2:
            raise InputError(
                f"The dependent_double protocol needs 2 counts per period (the first observer's, "
                f"then the second's additions), but the data have {cells}."
            )
        return 2
