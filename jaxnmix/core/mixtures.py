"""The law of N at the study's first time: its probabilities, moments and sampler."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnmix.core import laws
from jaxnmix.core.parameters import Decoded, Parameter
from jaxnmix.core.weights import Weight

_LAM = Parameter("lam", "log", "site")

# Natural-scale NumPy arrays by parameter name.
Natural = Mapping[str, Float[np.ndarray, "..."]]


@dataclass(frozen=True)
class Mixture:
    """Poisson with mean `lam`. The other mixtures override what differs."""

    name: ClassVar[str] = "poisson"
    parameters: ClassVar[tuple[Parameter, ...]] = (_LAM,)

    def mass(self, values: Decoded, states: laws.States) -> Weight:
        """P(N), from values that already have an axis for the states."""
        return laws.poisson(values["lam"], states)

    def mean(self, values: Decoded) -> Float[Array, " sites"]:
        return values["lam"].value

    def variance(self, values: Decoded) -> Float[Array, " sites"]:
        return values["lam"].value

    def sample(self, rng: np.random.Generator, values: Natural) -> Float[np.ndarray, "*shape"]:
        """One draw for each element of `lam`."""
        return laws.sample_count(rng, values["lam"], values.get("alpha"))


@dataclass(frozen=True)
class NegativeBinomial(Mixture):
    name = "negbin"
    parameters = (_LAM, Parameter("alpha", "log", "site", positive=True))

    def mass(self, values: Decoded, states: laws.States) -> Weight:
        return laws.negative_binomial(values["lam"], values["alpha"], states)

    def variance(self, values: Decoded) -> Float[Array, " sites"]:
        return values["lam"].value * (1 + values["lam"].value / values["alpha"].value)


@dataclass(frozen=True)
class ZeroInflated(Mixture):
    name = "zip"
    parameters = (_LAM, Parameter("psi", "logit", "site"))

    def mass(self, values: Decoded, states: laws.States) -> Weight:
        empty, occupied = values["psi"]
        return occupied * super().mass(values, states) + empty.or_zero(jnp.equal(states.n, 0))

    def mean(self, values: Decoded) -> Float[Array, " sites"]:
        return (values["lam"] * values["psi"].no).value

    def variance(self, values: Decoded) -> Float[Array, " sites"]:
        return self.mean(values) * (1 + (values["lam"] * values["psi"].yes).value)

    def sample(self, rng: np.random.Generator, values: Natural) -> Float[np.ndarray, "*shape"]:
        abundance = super().sample(rng, values)
        return np.where(rng.random(abundance.shape) < values["psi"], 0.0, abundance)


MIXTURES = {mixture.name: mixture for mixture in (Mixture(), NegativeBinomial(), ZeroInflated())}
MIXTURE_ALIASES = {"P": "poisson", "NB": "negbin", "ZIP": "zip"}
