"""Protocols whose cells are histories of detection."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnmix.core.logscale import LogScaled, Probability
from jaxnmix.core.parameters import NaturalValues, Parameter
from jaxnmix.core.protocols.base import DETECTION, Protocol
from jaxnmix.core.protocols.multinomial import Multinomial
from jaxnmix.errors import InputError
from jaxnmix.limits import MAX_OCCASIONS

_NODES = 129
_MAX_Z = 10.0

_BEHAVIOR = Parameter(
    "behavior", "identity", "period", meaning="Change in logit p after capture", neutral=0.0
)
_SIGMA = Parameter("sigma", "log", "period", meaning="Spread of logit p", start=1.0, neutral=0.0)


@dataclass(frozen=True)
class Capture(Multinomial):
    """The protocol of capture histories, in binary order: 001, 010, 011, 100, …

    On each occasion logit p = the `p` formula + `behavior` once the animal has been caught in that
    period + `sigma` × a standard normal that belongs to the animal (Otis et al. 1978; Royle 2004).

    Args:
        behavior: True to estimate `behavior`, or a formula for it.
        heterogeneity: True to estimate `sigma`, or a formula for its log.

    Examples:
        >>> shy = nm.Model(dynamics="closed", protocol=nm.Capture(behavior=True))
        >>> shy.bind(nm.Counts([[[1, 0, 2], [3, 1, 0]]]), K=30).sizes
        {'lam': 1, 'p': 1, 'behavior': 1}
    """

    behavior: bool | str = False
    heterogeneity: bool | str = False

    name = "capture"

    def __post_init__(self) -> None:
        for name, option in (("behavior", self.behavior), ("heterogeneity", self.heterogeneity)):
            if not isinstance(option, bool | str):
                raise InputError(f"{name} must be True, False or a formula, not {option!r}.")

    @property
    def animals_differ(self) -> bool:
        return bool(self.heterogeneity)

    @property
    def formulas(self) -> dict[str, str]:
        options = {"behavior": self.behavior, "sigma": self.heterogeneity}
        return {
            name: "~ 1" if on is True else on for name, on in options.items() if on is not False
        }

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DETECTION, *(p for p in (_BEHAVIOR, _SIGMA) if p.name in self.formulas))

    @property
    def alternatives(self) -> list[dict[str, Any]]:
        return [{name: True} for name in ("behavior", "heterogeneity") if not getattr(self, name)]

    def contains(self, other: Protocol) -> bool:
        return other.name == self.name

    def occasions(self, cells: int) -> int:
        occasions = cells.bit_length()
        if cells != 2**occasions - 1:
            raise InputError(
                f"Histories over J occasions make 2^J - 1 cells, but the data have {cells}. "
                "Build them with Counts.from_captures or read_captures."
            )
        if occasions > MAX_OCCASIONS:
            raise InputError(
                f"These histories have {occasions} occasions, and the limit is {MAX_OCCASIONS}. "
                "Pool occasions, or split them into periods."
            )
        return occasions

    def histories(self, occasions: int) -> Bool[np.ndarray, "histories occasions"]:
        """Every history in the order of the cells, after the one with no capture."""
        return (np.arange(2**occasions)[:, None] >> np.arange(occasions)[::-1]) & 1 == 1

    def work(self, cells: int, states: int, availability: bool) -> int:
        nodes = _NODES if self.heterogeneity else 1
        return max(states, nodes * (cells + 1) * cells.bit_length())

    def surveyed_occasions(
        self, surveyed: Bool[np.ndarray, "... cells"], occasions: int
    ) -> Bool[np.ndarray, "... occasions"]:
        return (surveyed[..., None] & self.histories(occasions)[1:]).any(-2)

    def cells(self, values: NaturalValues, happened: Bool[Array, "... occasions"]) -> Probability:
        """∫ ∏ₖ P(the history's outcome on occasion k | z) φ(z) dz, for every history."""
        detection = values["p"].map(lambda part: part[..., None, :])
        weights = LogScaled(jnp.zeros((), detection.yes.log.dtype))
        if "sigma" in values:
            sigma = values["sigma"].value[..., None]
            logit = detection.yes.log - detection.no.log
            nodes, weights = normal_nodes(_mean_logit(logit[..., 0, :], happened), sigma)
            detection = _add_to_logit(detection, (sigma * nodes)[..., None])
        recapture = detection
        if "behavior" in values:
            recapture = _add_to_logit(detection, values["behavior"][..., None, None])
        first, later = (
            probability.or_never(happened[..., None, :]).map(lambda part: part[..., None, :])
            for probability in (detection, recapture)
        )
        caught = self.histories(happened.shape[-1])
        marked = np.cumsum(caught, -1) > caught
        steps = later.yes.where(caught, later.no).where(marked, first.yes.where(caught, first.no))
        outcomes = (steps.prod() * weights[..., None]).sum(-2)
        return Probability(outcomes[..., 1:], outcomes[..., 0])


@dataclass(frozen=True)
class DoubleObserver(Capture):
    """Two independent observers. The cells are first only, second only, and both."""

    name = "double"

    def occasions(self, cells: int) -> int:
        if cells != 3:
            raise InputError(
                "The double protocol needs 3 counts per period (first observer only, second only, "
                f"both), but the data have {cells}."
            )
        return 2

    def histories(self, occasions: int) -> Bool[np.ndarray, "histories occasions"]:
        return super().histories(occasions)[:, ::-1]


def _add_to_logit(probability: Probability, logit: Float[Array, "..."]) -> Probability:
    if probability.yes.factor is None:
        return Probability.from_logit(probability.yes.log - probability.no.log + logit)
    yes = probability.yes.times_exp(logit)
    total = (yes + probability.no).log
    return Probability(yes.times_exp(-total), probability.no.times_exp(-total))


def _mean_logit(
    logit: Float[Array, "... occasions"], happened: Bool[Array, "... occasions"]
) -> Float[Array, "... 1"]:
    total = jnp.where(happened, logit, 0).sum(-1, keepdims=True)
    return total / jnp.maximum(happened.sum(-1, keepdims=True), 1)


def normal_nodes(
    logit: Float[Array, "... 1"], sigma: Float[Array, "... 1"]
) -> tuple[Float[Array, "... nodes"], LogScaled]:
    """A rule for integrating functions of expit(logit + sigma z) over a standard normal z.

    Gauss–Hermite fails at large sigma, where the function turns within 1/sigma of one point. This
    is the trapezoid rule after a sinh map that crowds the nodes around that point.
    """
    logit, sigma = lax.stop_gradient((logit, jnp.maximum(sigma, 0.1)))
    centre, width = jnp.clip(-logit / sigma, -_MAX_Z, _MAX_Z), 4 / sigma
    low, high = jnp.arcsinh((-_MAX_Z - centre) / width), jnp.arcsinh((_MAX_Z - centre) / width)
    grid = low + (high - low) * jnp.linspace(0, 1, _NODES, dtype=logit.dtype)
    nodes = centre + width * jnp.sinh(grid)
    density = LogScaled(jnp.log(jnp.cosh(grid)) - nodes**2 / 2)
    return nodes, density.times_exp(-density.sum().log[..., None])
