"""How N changes in one step: binomial survivors plus a count of gains.

A dynamics is defined by the mean of its gains. Its matrix, its mean and its sampler all follow
from that one function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnmix.core import laws
from jaxnmix.core.parameters import Decoded, Parameter
from jaxnmix.core.weights import Weight

GAMMA = Parameter("gamma", "log", "step")
SURVIVAL = Parameter("omega", "logit", "step")
EQUILIBRIUM = Parameter("omega", "log", "step", positive=True)
EXPONENT = Parameter("exponent", "identity", "step")
IOTA = Parameter("iota", "log", "step")
GAIN_SIZE = Parameter("gain_alpha", "log", "step", positive=True)

Animals = Float[Array, "..."]


@dataclass(frozen=True)
class Dynamics:
    name: str
    parameters: tuple[Parameter, ...]
    # Mean gains before immigration, from the rates (which include `lam`) and the parents.
    births: Callable[[Decoded, Animals], Weight] | None
    # Who the gains depend on: all of the previous N, its survivors, or nobody.
    parents: Literal["previous", "survivors", "none"] = "previous"
    # Whether the next mean is linear in N, so that means can be carried forward without a K.
    linear: bool = True
    uses_lam: bool = False
    # Replaces the exact one-step matrix, (sites, states, states), from rates shaped (sites,).
    approximation: Callable[[Decoded, laws.Range], Weight] | None = None

    @property
    def closed(self) -> bool:
        return self.births is None

    @property
    def survives(self) -> bool:
        return SURVIVAL in self.parameters

    @property
    def takes_immigration(self) -> bool:
        """Gains that depend on nobody are immigration already."""
        return self.parents != "none"

    def gain_mean(self, rates: Decoded, parents: Animals) -> Weight:
        assert self.births is not None
        births = self.births(rates, parents)
        return births + rates["iota"] if "iota" in rates else births

    def gain_mass(self, rates: Decoded, parents: Animals, states: laws.States) -> Weight:
        mean = self.gain_mean(rates, parents)
        if "gain_alpha" in rates:
            return laws.negative_binomial(mean, rates["gain_alpha"], states)
        return laws.poisson(mean, states)

    def mean(self, rates: Decoded, previous: Animals) -> Animals:
        """E(next N | N = previous)."""
        if self.closed:
            return previous
        survivors = rates["omega"].yes.value * previous if self.survives else 0 * previous
        parents = survivors if self.parents == "survivors" else previous
        return survivors + self.gain_mean(rates, parents).value

    def sample(
        self, rng: np.random.Generator, rates: Decoded, previous: Float[np.ndarray, "*shape"]
    ) -> Float[np.ndarray, "*shape"]:
        """A draw of the next N for each element of `previous`."""
        if self.closed:
            return previous
        survival = np.asarray(rates["omega"].yes.value) if self.survives else 0.0
        survivors = rng.binomial(previous.astype(np.int64), survival).astype(float)
        parents = survivors if self.parents == "survivors" else previous
        mean = np.broadcast_to(self.gain_mean(rates, jnp.asarray(parents)).value, previous.shape)
        size = np.asarray(rates["gain_alpha"].value) if "gain_alpha" in rates else None
        return survivors + laws.sample_count(rng, mean, size)


def _animals(count: Animals, exponent: Float[Array, "..."] | float = 1.0) -> Weight:
    """count^exponent, and nothing from an empty site whatever the exponent."""
    empty = count == 0
    return Weight(exponent * jnp.log(jnp.where(empty, 1.0, count))).or_zero(~empty)


def _constant(rates: Decoded, parents: Animals) -> Weight:
    return rates["gamma"]


def _per_parent(rates: Decoded, parents: Animals) -> Weight:
    return rates["gamma"] * _animals(parents)


def _power(rates: Decoded, parents: Animals) -> Weight:
    return rates["gamma"] * _animals(parents, rates["exponent"])


def _replace_losses(rates: Decoded, parents: Animals) -> Weight:
    return rates["omega"].no * rates["lam"]


def _redraw(rates: Decoded, parents: Animals) -> Weight:
    return rates["lam"]


def _ricker(rates: Decoded, parents: Animals) -> Weight:
    crowding = parents / rates["omega"].value
    return _animals(parents).times_exp(rates["gamma"].value * (1 - crowding))


def _gompertz(rates: Decoded, parents: Animals) -> Weight:
    crowding = jnp.log1p(parents) / jnp.log1p(rates["omega"].value)
    return _animals(parents).times_exp(rates["gamma"].value * (1 - crowding))


DYNAMICS = {
    dynamics.name: dynamics
    for dynamics in (
        Dynamics("closed", (), None, "none"),
        Dynamics("constant", (GAMMA, SURVIVAL), _constant, "none"),
        Dynamics("autoreg", (GAMMA, SURVIVAL), _per_parent),
        Dynamics("power", (GAMMA, SURVIVAL, EXPONENT), _power, linear=False),
        Dynamics("survivor", (GAMMA, SURVIVAL), _per_parent, "survivors"),
        Dynamics("notrend", (SURVIVAL,), _replace_losses, "none", uses_lam=True),
        Dynamics("reshuffle", (), _redraw, "none", uses_lam=True),
        Dynamics("trend", (GAMMA,), _per_parent),
        Dynamics("ricker", (GAMMA, EQUILIBRIUM), _ricker, linear=False),
        Dynamics("gompertz", (GAMMA, EQUILIBRIUM), _gompertz, linear=False),
    )
}
