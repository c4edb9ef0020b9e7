"""The distribution of N at the study's first time: its probabilities, moments and sampler."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core import distributions
from jaxnmix.core.factorials import clipped_size, log_scaled_rising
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

# Nodes of the rule that integrates over a gamma distribution, and over its posterior at one site.
GAMMA_NODES, ADAPTIVE_NODES = 96, 40
# Times that the nodes are moved towards that posterior.
_ADAPTATIONS = 3

# Natural-scale NumPy arrays by parameter name.
Natural = Mapping[str, Float[np.ndarray, "..."]]
ByComponent = Float[Array, "#sites components"]
Components = tuple[ByComponent, ByComponent]
# Each site's log-likelihood, were N Poisson with each of these means.
GivenMeans = Callable[[ByComponent], ByComponent] | None


@dataclass(frozen=True)
class Mixture:
    """Poisson with mean `lam`. The other mixtures override what differs."""

    name: ClassVar[str] = "poisson"
    parameters: ClassVar[tuple[Parameter, ...]] = (_LAM,)

    def mass(self, values: NaturalValues, states: distributions.States) -> LogScaled:
        """P(N), from values that already have an axis for the states."""
        return distributions.poisson(values["lam"], states)

    def tilted_mean(self, values: NaturalValues, total: Array, mean: Array) -> LogScaled:
        """E(G^total exp(-mean G)), where N is Poisson with mean G · `lam`.

        With `mean` animals expected in some cells and `total` seen there, it is the factor of the
        counts' probability that the mixture decides.
        """
        return LogScaled(-mean)

    def updated(
        self, values: NaturalValues, total: Array, mean: Array
    ) -> tuple[Array, Array | None]:
        """The log of G's mean given that total, and its gamma shape, or None if G is constant.

        Under zip, that is at a suitable site.
        """
        return jnp.zeros_like(mean), None

    def mean(self, values: NaturalValues) -> Float[Array, " sites"]:
        return values["lam"].value

    def variance(self, values: NaturalValues) -> Float[Array, " sites"]:
        return values["lam"].value

    def poisson_components(self, values: NaturalValues, loglik: GivenMeans = None) -> Components:
        """The log weights and the means of Poisson distributions that mix to give this one.

        With `loglik`, they need to be accurate only for averaging that likelihood.
        """
        lam = values["lam"].value[:, None]
        return jnp.zeros_like(lam), lam

    def sample(self, rng: np.random.Generator, values: Natural) -> Float[np.ndarray, "*shape"]:
        """One draw for each element of `lam`."""
        return distributions.sample_count(rng, values["lam"], values.get("alpha"))


@dataclass(frozen=True)
class NegativeBinomial(Mixture):
    name = "negbin"
    parameters = (_LAM, _SIZE)

    def mass(self, values: NaturalValues, states: distributions.States) -> LogScaled:
        return distributions.negative_binomial(values["lam"], values["alpha"], states)

    def tilted_mean(self, values: NaturalValues, total: Array, mean: Array) -> LogScaled:
        size = clipped_size(values["alpha"]).value
        return LogScaled(log_scaled_rising(size, total) - (total + size) * jnp.log1p(mean / size))

    def updated(
        self, values: NaturalValues, total: Array, mean: Array
    ) -> tuple[Array, Array | None]:
        size = clipped_size(values["alpha"]).value
        return jnp.log1p(total / size) - jnp.log1p(mean / size), size + total

    def variance(self, values: NaturalValues) -> Float[Array, " sites"]:
        return values["lam"].value * (1 + values["lam"].value / values["alpha"].value)

    def poisson_components(self, values: NaturalValues, loglik: GivenMeans = None) -> Components:
        """The trapezoidal rule for u, the log of the gamma factor, whose density is proportional
        to exp(α (u - eᵘ)). Its nodes crowd at the mode, or with `loglik` at the posterior mode.
        """
        size, lam = values["alpha"].value[:, None], values["lam"].value[:, None]
        fixed_size, fixed_lam = lax.stop_gradient((size, lam))
        prior = jnp.zeros_like(fixed_size), jnp.minimum(fixed_size**-0.5, 1)
        u, log_step = _crowded_nodes(fixed_size, prior[0], prior[1], GAMMA_NODES)
        log_total = jax.nn.logsumexp(log_step + size * (u - jnp.expm1(u)), -1, keepdims=True)

        def adapted(_: int, peak: Components) -> Components:
            assert loglik is not None
            u = _crowded_nodes(fixed_size, *peak, ADAPTIVE_NODES)[0]
            return _peak(u, fixed_size * (u - jnp.expm1(u)) + loglik(fixed_lam * jnp.exp(u)))

        if loglik is not None:
            shape = jax.eval_shape(loglik, fixed_lam).shape
            first = jnp.broadcast_to(prior[0], shape), jnp.broadcast_to(prior[1], shape)
            peak = lax.fori_loop(0, _ADAPTATIONS, adapted, first)
            u, log_step = _crowded_nodes(fixed_size, peak[0], peak[1], ADAPTIVE_NODES)
        return log_step + size * (u - jnp.expm1(u)) - log_total, lam * jnp.exp(u)


def _crowded_nodes(size: Array, centre: Array, width: Array, count: int) -> Components:
    """u = centre + width · sinh t for evenly spaced t, and the log of each node's share of u.

    They span the gamma distribution of this size, and eight widths either side of the centre.
    """
    span = jnp.sqrt(50 / size) + 25 / size
    low = jnp.arcsinh(jnp.minimum((-span - centre) / width, -8))
    high = jnp.arcsinh(jnp.maximum((jnp.log1p(span) - centre) / width, 8))
    t = low + (high - low) * jnp.linspace(0, 1, count)
    return centre + width * jnp.sinh(t), jnp.log(width * jnp.cosh(t) * (high - low) / (count - 1))


def _peak(u: ByComponent, log_density: ByComponent) -> Components:
    """The mode and width of the parabola through the highest node and its two neighbours."""
    three = jnp.clip(log_density.argmax(-1, keepdims=True), 1, u.shape[-1] - 2) + jnp.arange(-1, 2)
    u, height = jnp.take_along_axis(jnp.stack([u, log_density]), three[None], -1, mode="clip")
    slopes, low, high = jnp.diff(height) / jnp.diff(u), u[:, :1], u[:, 2:]
    curvature = jnp.maximum(-2 * jnp.diff(slopes) / (high - low), 1e-9)
    mode = (low + u[:, 1:2]) / 2 + slopes[:, :1] / curvature
    return jnp.clip(mode, low - 1, high + 1), jnp.minimum(curvature**-0.5, 1)


@dataclass(frozen=True)
class ZeroInflated(Mixture):
    name = "zip"
    parameters = (_LAM.described("Abundance at a suitable site"), _EMPTY_SHARE)

    def mass(self, values: NaturalValues, states: distributions.States) -> LogScaled:
        empty, occupied = values["psi"]
        return occupied * super().mass(values, states) + empty.or_zero(jnp.equal(states.n, 0))

    def tilted_mean(self, values: NaturalValues, total: Array, mean: Array) -> LogScaled:
        empty, occupied = values["psi"]
        return occupied.times_exp(-mean) + empty.or_zero(total == 0)

    def mean(self, values: NaturalValues) -> Float[Array, " sites"]:
        return (values["lam"] * values["psi"].no).value

    def variance(self, values: NaturalValues) -> Float[Array, " sites"]:
        return self.mean(values) * (1 + (values["lam"] * values["psi"].yes).value)

    def poisson_components(self, values: NaturalValues, loglik: GivenMeans = None) -> Components:
        log_weights = jnp.stack([part.log for part in values["psi"]], -1)
        return log_weights, values["lam"].value[:, None] * jnp.arange(2.0)

    def sample(self, rng: np.random.Generator, values: Natural) -> Float[np.ndarray, "*shape"]:
        abundance = super().sample(rng, values)
        return np.where(rng.random(abundance.shape) < values["psi"], 0.0, abundance)


MIXTURES = {mixture.name: mixture for mixture in (Mixture(), NegativeBinomial(), ZeroInflated())}
MIXTURE_ALIASES = {"P": "poisson", "NB": "negbin", "ZIP": "zip"}
