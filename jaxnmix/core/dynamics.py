"""How N changes in one step: binomial survivors plus a count of gains (Dail and Madsen 2011).

A dynamics is defined by the mean of its gains. Its transition probabilities, its moments and its
sampler all follow from that one function.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnmix.core import distributions
from jaxnmix.core.compiling import array_module
from jaxnmix.core.logscale import LogScaled, softplus
from jaxnmix.core.parameters import NaturalValues, Parameter, Starts

GAMMA = Parameter("gamma", "log", "step", meaning="Recruitment")
SURVIVAL = Parameter("omega", "logit", "step", meaning="Survival")
EQUILIBRIUM = Parameter("omega", "log", "step", positive=True, meaning="Equilibrium abundance")
EXPONENT = Parameter(
    "exponent", "identity", "step", meaning="Power of abundance in recruitment", start=0.8
)
IOTA = Parameter("iota", "log", "step", meaning="Immigrants at a site", neutral=0.0)
GAIN_SIZE = Parameter(
    "gain_alpha",
    "log",
    "step",
    positive=True,
    meaning="Size of the negative binomial gains",
    start=2.0,
    neutral=np.inf,
)

Animals = Float[Array, "..."]


@dataclass(frozen=True)
class Dynamics:
    name: str
    parameters: tuple[Parameter, ...]
    # Mean gains before immigration, from the rates and the number of parents.
    births: Callable[[NaturalValues, Animals], LogScaled] | None
    # Who the gains depend on: all of the previous N, its survivors, or nobody.
    parents: Literal["previous", "survivors", "none"] = "previous"
    # Whether the next mean is linear in N, so that moments can be carried forward without a K.
    linear: bool = False
    # Whether the gains read `rates["lam"]`.
    uses_lam: bool = False
    # Whether the gains come from the mixture, and not from a Poisson distribution.
    uses_mixture: bool = False
    # Whether crowding acts through log N, so that gamma is relative to the log of the equilibrium.
    logarithmic: bool = False
    # The dynamics that this one turns into, each with the natural values at which it does.
    special_cases: Mapping[str, Mapping[str, float]] = field(default_factory=dict, compare=False)
    # Replaces the exact one-step matrix, (sites, states, states), from rates shaped (sites,).
    approximation: Callable[[NaturalValues, distributions.Range], LogScaled] | None = None

    @property
    def closed(self) -> bool:
        return self.births is None

    @property
    def survives(self) -> bool:
        return SURVIVAL in self.parameters

    @property
    def redraws(self) -> bool:
        """Whether the next N owes nothing to this one."""
        return self.uses_lam and not self.survives

    @property
    def takes_immigration(self) -> bool:
        """Gains that depend on nobody are immigration already."""
        return self.parents != "none"

    def starts(self, survival: Any, abundance: Animals, immigration: bool) -> Starts:
        """Rates at which a population of this size stays steady, with about this survival."""
        lost = 1 - survival if self.survives else 1.0
        starts = {"omega": survival, "iota": 0.1 * lost * abundance}
        if EQUILIBRIUM in self.parameters:
            scale = array_module(abundance).log1p(abundance.mean()) if self.logarithmic else 1.0
            return starts | {"gamma": (1 - survival) * scale, "omega": abundance}
        if self.parents == "none":
            return starts | {"gamma": lost * abundance}
        gamma = lost * (0.9 if immigration else 1.0)
        gamma /= survival if self.parents == "survivors" else 1.0
        gamma *= abundance.mean() ** 0.2 if EXPONENT in self.parameters else 1.0
        return starts | {"gamma": gamma}

    def gain_mean(self, rates: NaturalValues, parents: Animals) -> LogScaled:
        assert self.births is not None
        births = self.births(rates, parents)
        return births + rates["iota"] if "iota" in rates else births

    def gain_mass(
        self, rates: NaturalValues, parents: Animals, states: distributions.States
    ) -> LogScaled:
        mean = self.gain_mean(rates, parents)
        if "gain_alpha" in rates:
            return distributions.negative_binomial(mean, rates["gain_alpha"], states)
        return distributions.poisson(mean, states)

    def mean(self, rates: NaturalValues, previous: Animals) -> Animals:
        """E(next N | N = previous)."""
        if self.closed:
            return previous
        survivors = rates["omega"].yes.value * previous if self.survives else 0 * previous
        parents = survivors if self.parents == "survivors" else previous
        return survivors + self.gain_mean(rates, parents).value

    def slope(self, rates: NaturalValues) -> Animals | float:
        """d E(next N | N)/dN, for linear dynamics."""
        stay, each = rates["omega"].yes.value if self.survives else 0.0, self._per_parent(rates)
        return stay * (1 + each) if self.parents == "survivors" else stay + each

    def noise(self, rates: NaturalValues, mean: Animals, variance: Any = 0.0) -> Animals:
        """E Var(next N | N), where N has this mean and variance.

        It is exact for linear dynamics, and for any dynamics where the variance is 0.
        """
        stay, leave = (part.value for part in rates["omega"]) if self.survives else (0.0, 0.0)
        thinning, each = stay * leave * mean, self._per_parent(rates) if self.linear else 0.0
        if self.parents == "survivors":
            mean, variance = stay * mean, stay**2 * variance + thinning
            thinning = thinning * (1 + each) ** 2
        gains = self.gain_mean(rates, mean).value
        if "gain_alpha" not in rates:
            return thinning + gains
        overdispersion = (gains**2 + each**2 * variance) * jnp.exp(-rates["gain_alpha"].log)
        return thinning + gains + overdispersion

    def _per_parent(self, rates: NaturalValues) -> Animals | float:
        assert self.births is not None
        return 0.0 if self.parents == "none" else self.births(rates, jnp.asarray(1.0)).value

    def sample(
        self, rng: np.random.Generator, rates: NaturalValues, previous: Float[np.ndarray, "*shape"]
    ) -> Float[np.ndarray, "*shape"]:
        """A draw of the next N for each element of `previous`."""
        if self.closed:
            return previous
        survival = np.asarray(rates["omega"].yes.value) if self.survives else 0.0
        survivors = rng.binomial(previous.astype(np.int64), survival).astype(float)
        parents = survivors if self.parents == "survivors" else previous
        mean = np.broadcast_to(self.gain_mean(rates, jnp.asarray(parents)).value, previous.shape)
        size = np.asarray(rates["gain_alpha"].value) if "gain_alpha" in rates else None
        return survivors + distributions.sample_count(rng, mean, size)


def animals(count: Animals, exponent: Float[Array, "..."] | float = 1.0) -> LogScaled:
    """count^exponent, and nothing from an empty site whatever the exponent."""
    empty = count == 0
    return LogScaled(exponent * jnp.log(jnp.where(empty, 1.0, count))).or_zero(~empty)


def _constant(rates: NaturalValues, parents: Animals) -> LogScaled:
    return rates["gamma"]


def _per_parent(rates: NaturalValues, parents: Animals) -> LogScaled:
    return rates["gamma"] * animals(parents)


def _power(rates: NaturalValues, parents: Animals) -> LogScaled:
    return rates["gamma"] * animals(parents, rates["exponent"])


def _replace_losses(rates: NaturalValues, parents: Animals) -> LogScaled:
    return rates["omega"].no * rates["lam"]


def _redraw(rates: NaturalValues, parents: Animals) -> LogScaled:
    return rates["lam"]


def _ricker(rates: NaturalValues, parents: Animals) -> LogScaled:
    crowding = parents * jnp.exp(-rates["omega"].log)
    return animals(parents).times_exp(rates["gamma"].value * (1 - crowding))


def _gompertz(rates: NaturalValues, parents: Animals) -> LogScaled:
    # With no crowding, log omega runs far past the point at which omega overflows.
    crowding = jnp.log1p(parents) / softplus(rates["omega"].log)
    return animals(parents).times_exp(rates["gamma"].value * (1 - crowding))


_CLOSED = {"gamma": 0.0, "omega": 1.0}
_GROWTH_RATE = GAMMA.described("Highest growth rate")

DYNAMICS = {
    dynamics.name: dynamics
    for dynamics in (
        Dynamics("closed", (), None, "none", linear=True),
        Dynamics(
            "constant",
            (GAMMA.described("Arrivals at a site"), SURVIVAL),
            _constant,
            "none",
            linear=True,
            special_cases={"closed": _CLOSED, "reshuffle": {"omega": 0.0}, "notrend": {}},
        ),
        Dynamics(
            "autoreg",
            (GAMMA.described("Recruits per animal"), SURVIVAL),
            _per_parent,
            linear=True,
            special_cases={"closed": _CLOSED, "trend": {"omega": 0.0}},
        ),
        Dynamics(
            "power",
            (GAMMA, SURVIVAL, EXPONENT),
            _power,
            special_cases={
                "closed": _CLOSED,
                "autoreg": {"exponent": 1.0},
                "trend": {"omega": 0.0, "exponent": 1.0},
            },
        ),
        Dynamics(
            "survivor",
            (GAMMA.described("Recruits per survivor"), SURVIVAL),
            _per_parent,
            "survivors",
            linear=True,
            special_cases={"closed": _CLOSED},
        ),
        Dynamics(
            "notrend",
            (SURVIVAL,),
            _replace_losses,
            "none",
            linear=True,
            uses_lam=True,
            special_cases={"closed": {"omega": 1.0}, "reshuffle": {"omega": 0.0}},
        ),
        Dynamics("reshuffle", (), _redraw, "none", linear=True, uses_lam=True),
        Dynamics("stacked", (), _redraw, "none", linear=True, uses_lam=True, uses_mixture=True),
        Dynamics("trend", (GAMMA.described("Finite rate of increase"),), _per_parent, linear=True),
        Dynamics("ricker", (_GROWTH_RATE, EQUILIBRIUM), _ricker),
        Dynamics("gompertz", (_GROWTH_RATE, EQUILIBRIUM), _gompertz, logarithmic=True),
    )
}
