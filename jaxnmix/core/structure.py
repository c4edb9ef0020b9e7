"""A model's three parts, and the timing of its surveys, as the kernels see them."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnmix.core.capture import Capture, DoubleObserver
from jaxnmix.core.dynamics import GAIN_SIZE, IOTA, Dynamics
from jaxnmix.core.mixtures import Mixture
from jaxnmix.core.multinomial import DependentDouble, Multinomial, Removal
from jaxnmix.core.parameters import Decoded, Parameter, Values
from jaxnmix.core.protocols import AVAILABILITY, Presence, Protocol, RepeatedCounts

PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        RepeatedCounts(),
        Presence(),
        Removal(),
        DoubleObserver(),
        DependentDouble(),
        Capture(),
    )
}


@dataclass(frozen=True)
class Structure:
    """Everything about a model that is fixed when its program is compiled."""

    mixture: Mixture
    dynamics: Dynamics
    protocol: Protocol
    immigration: bool = False
    negbin_gains: bool = False
    availability: bool = False
    # The parameters whose values are on the natural scale. The others are on their link scale.
    natural: frozenset[str] = frozenset()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        lam, *dispersion = self.mixture.parameters
        optional = {IOTA: self.immigration, AVAILABILITY: self.availability}
        return (
            lam,
            *self.dynamics.parameters,
            *(parameter for parameter, used in optional.items() if used),
            *self.protocol.parameters,
            *dispersion,
            *([GAIN_SIZE] if self.negbin_gains else []),
        )

    @property
    def poisson_arrivals(self) -> bool:
        """Whether gains are Poisson whatever N is, which gives a step its simplest form."""
        exact = self.dynamics.approximation is None
        return exact and self.dynamics.parents == "none" and not self.negbin_gains

    def has_closed_form(self, periods: int) -> bool:
        """Whether the likelihood needs no sum over N."""
        poisson = self.mixture.name == "poisson" and self.dynamics.closed
        return poisson and periods == 1 and isinstance(self.protocol, Multinomial)

    def decode(self, values: Values) -> Decoded:
        return {
            parameter.name: parameter.decode(values[parameter.name], parameter.name in self.natural)
            for parameter in self.parameters
            if parameter.name in values
        }

    def initial(self, values: Values) -> Values:
        return {parameter.name: values[parameter.name] for parameter in self.mixture.parameters}

    def rates(self, values: Values) -> Values:
        """What governs the step into each period, as (sites, periods) with shared axes kept.

        The first period's rates also carry a site that starts late to its first survey.
        """
        steps = {p.name: values[p.name] for p in self.parameters if p.level == "step"}
        rates = {
            name: rate if rate.shape[1] == 1 else jnp.concatenate([rate[:, :1], rate], 1)
            for name, rate in steps.items()
        }
        return rates | ({"lam": values["lam"][:, None]} if self.dynamics.uses_lam else {})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Survey:
    """The counts and their timing. Axes of length 1 are shared."""

    y: Float[Array, "sites periods cells"]
    # The number of steps into each period, and 1 where `moves` is false.
    gaps: Int[Array, "#sites #periods"]
    # False for the first period of a site that was there at the study's first time.
    moves: Bool[Array, "#sites periods"]
    # The number of binary digits in the longest gap, which is 0 if no time passes at all.
    gap_bits: int = field(metadata={"static": True})
    # Whether to follow every site to the last period, as a posterior must.
    whole: bool = field(default=False, metadata={"static": True})

    @staticmethod
    def of(
        y: Float[Array, "sites periods cells"], times: Int[np.ndarray, "#sites periods"]
    ) -> "Survey":
        elapsed = np.diff(times, axis=1, prepend=times.min())
        gaps = np.maximum(elapsed, 1).astype(np.int32)
        bits = int(elapsed.max()).bit_length()
        return Survey(y, collapse(gaps, (0, 1)), collapse(elapsed > 0, (0,)), bits)  # type: ignore[arg-type]

    @property
    def surveyed(self) -> Bool[Array, "sites periods"]:
        return ~jnp.isnan(self.y).all(-1)

    @property
    def relevant(self) -> Bool[Array, "sites periods"]:
        """The periods up to a site's last count. Later ones must not lose mass beyond K."""
        period = jnp.arange(self.y.shape[1])
        return period <= jnp.where(self.surveyed | self.whole, period, -1).max(1, keepdims=True)


def collapse(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Shorten to length 1 each of these axes along which the array is constant."""
    for axis in axes:
        first = array.take([0], axis)
        if (array == first).all():
            array = first
    return array
