"""The distribution of N at the study's first time: its probabilities, moments and sampler."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core import distributions
from jaxnmix.core.logscale import LogScaled
from jaxnmix.core.parameters import NaturalValues, Parameter

_LAM = Parameter("lam", "log", "site", meaning="Abundance at a site")
_SIZE = Parameter(
    "alpha",
    "log",
    "site",
    positive=True,
    meaning="Size of the negative binomial",
    start=2.0,
    neutral=np.inf,
)
_EMPTY_SHARE = Parameter(
    "psi", "logit", "site", meaning="Share of sites that are unsuitable", start=0.2, neutral=0.0
)

# Nodes of the rule that integrates over a gamma distribution.
GAMMA_NODES = 96

# Natural-scale NumPy arrays by parameter name.
Natural = Mapping[str, Float[np.ndarray, "..."]]
Components = tuple[Float[Array, "#sites components"], Float[Array, "#sites components"]]


@dataclass(frozen=True)
class Mixture:
    """Poisson with mean `lam`. The other mixtures override what differs."""

    name: ClassVar[str] = "poisson"
    parameters: ClassVar[tuple[Parameter, ...]] = (_LAM,)

    def mass(self, values: NaturalValues, states: distributions.States) -> LogScaled:
        """P(N), from values that already have an axis for the states."""
        return distributions.poisson(values["lam"], states)

    def mean(self, values: NaturalValues) -> Float[Array, " sites"]:
        return values["lam"].value

    def variance(self, values: NaturalValues) -> Float[Array, " sites"]:
        return values["lam"].value

    def poisson_components(self, values: NaturalValues) -> Components:
        """The weights and means of Poisson distributions that mix to give this one."""
        lam = values["lam"].value[:, None]
        return jnp.ones_like(lam), lam

    def sample(self, rng: np.random.Generator, values: Natural) -> Float[np.ndarray, "*shape"]:
        """One draw for each element of `lam`."""
        return distributions.sample_count(rng, values["lam"], values.get("alpha"))


@dataclass(frozen=True)
class NegativeBinomial(Mixture):
    name = "negbin"
    parameters = (_LAM, _SIZE)

    def mass(self, values: NaturalValues, states: distributions.States) -> LogScaled:
        return distributions.negative_binomial(values["lam"], values["alpha"], states)

    def variance(self, values: NaturalValues) -> Float[Array, " sites"]:
        return values["lam"].value * (1 + values["lam"].value / values["alpha"].value)

    def poisson_components(self, values: NaturalValues) -> Components:
        """The trapezoid rule for the log of the gamma factor, with nodes crowded at its mode."""
        size = values["alpha"].value[:, None]
        fixed = lax.stop_gradient(size)
        width, span = jnp.minimum(fixed**-0.5, 1), jnp.sqrt(50 / fixed) + 25 / fixed
        low, high = jnp.arcsinh(-span / width), jnp.arcsinh(jnp.log1p(span) / width)
        grid = low + (high - low) * jnp.linspace(0, 1, GAMMA_NODES)
        log = width * jnp.sinh(grid)
        density = jnp.cosh(grid) * jnp.exp(size * (log - jnp.expm1(log)))
        return density / density.sum(-1, keepdims=True), values["lam"].value[:, None] * jnp.exp(log)


@dataclass(frozen=True)
class ZeroInflated(Mixture):
    name = "zip"
    parameters = (_LAM.described("Abundance at a suitable site"), _EMPTY_SHARE)

    def mass(self, values: NaturalValues, states: distributions.States) -> LogScaled:
        empty, occupied = values["psi"]
        return occupied * super().mass(values, states) + empty.or_zero(jnp.equal(states.n, 0))

    def mean(self, values: NaturalValues) -> Float[Array, " sites"]:
        return (values["lam"] * values["psi"].no).value

    def variance(self, values: NaturalValues) -> Float[Array, " sites"]:
        return self.mean(values) * (1 + (values["lam"] * values["psi"].yes).value)

    def poisson_components(self, values: NaturalValues) -> Components:
        weights = jnp.stack([part.value for part in values["psi"]], -1)
        return weights, values["lam"].value[:, None] * jnp.arange(2.0)

    def sample(self, rng: np.random.Generator, values: Natural) -> Float[np.ndarray, "*shape"]:
        abundance = super().sample(rng, values)
        return np.where(rng.random(abundance.shape) < values["psi"], 0.0, abundance)


MIXTURES = {mixture.name: mixture for mixture in (Mixture(), NegativeBinomial(), ZeroInflated())}
MIXTURE_ALIASES = {"P": "poisson", "NB": "negbin", "ZIP": "zip"}
