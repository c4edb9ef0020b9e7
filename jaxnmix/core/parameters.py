"""What a model parameter is: its link, and the level at which it may vary."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from jaxtyping import Array, Float

from jaxnmix.core.weights import LOG_ZERO, Chance, Weight

Link = Literal["log", "logit", "identity"]
Level = Literal["site", "step", "period", "visit"]

# Arrays by parameter name. The axes are (sites,), (sites, periods - 1), (sites, periods) or
# (sites, periods, occasions), by level. An axis of length 1 is shared, which picks faster kernels.
Values = Mapping[str, Float[Array, "..."]]

# The same after `Parameter.decode`: a Weight, a Chance or a plain array, by link.
Decoded = Mapping[str, Any]

AXES: dict[Level, int] = {"site": 1, "step": 2, "period": 2, "visit": 3}


class Parameter(NamedTuple):
    name: str
    link: Link
    level: Level
    # Whether 0 is outside the range, as it is for a size or an equilibrium.
    positive: bool = False

    def range_fault(self, lowest: float, highest: float) -> str | None:
        """What is wrong with natural-scale values that span this range, if anything."""
        if self.link == "logit" and not 0 <= lowest <= highest <= 1:
            return "it is a probability, so it must lie between 0 and 1"
        if self.link == "log" and (lowest <= 0 if self.positive else lowest < 0):
            return "it must be above 0" if self.positive else "it cannot be negative"
        return None

    def to_link(self, value: float) -> float:
        """With a finite stand-in for the ends of the range."""
        if self.link == "identity":
            return value
        if value == 0 or (self.link == "logit" and value == 1):
            return LOG_ZERO if value == 0 else -LOG_ZERO
        return math.log(value) - (math.log1p(-value) if self.link == "logit" else 0)

    def decode(self, value: Float[Array, "..."], natural: bool) -> Any:
        """The form that the laws compute with, from a link-scale or natural-scale array."""
        if self.link == "log":
            return Weight.of(value) if natural else Weight(value)
        if self.link == "logit":
            return Chance.of(value) if natural else Chance.from_logit(value)
        return value


def natural_value(decoded: Any) -> Float[Array, "..."]:
    if isinstance(decoded, Chance):
        return decoded.yes.value
    return decoded.value if isinstance(decoded, Weight) else decoded


def rearranged(values: Decoded, index: Any) -> Decoded:
    """Every parameter indexed alike, as when adding an axis for the states."""
    return {
        name: value.map(lambda part: part[index]) if isinstance(value, Chance) else value[index]
        for name, value in values.items()
    }
