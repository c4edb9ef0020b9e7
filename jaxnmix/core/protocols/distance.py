"""Distance sampling: each animal that is detected is put in a band of distance."""

import functools
import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnmix.bands import checked_breaks
from jaxnmix.core.compiling import array_module
from jaxnmix.core.logscale import LOG_ZERO, LogScaled, Probability
from jaxnmix.core.parameters import NaturalValues, Parameter, Starts
from jaxnmix.core.protocols.base import Cells, Protocol, Transect
from jaxnmix.core.protocols.detection_functions import KEYS
from jaxnmix.core.protocols.multinomial import Multinomial, Removal
from jaxnmix.errors import InputError, suggest

_POWERS = {"line": 1, "point": 2}
_METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "ft": 0.3048, "mi": 1609.344}
# The shape that a search starts from, and the scales that it chooses among, in last breaks.
_SHAPE, _SCALES = 2.5, np.geomspace(0.03, 2, 40)
# With fewer detections than this, their distances show nothing.
_FEW = 20


@dataclass(frozen=True)
class Distance(Multinomial):
    """Counts in bands of distance from a line or a point (Royle, Dawson and Bates 2004).

    N is the animals between the first break and the last. Band j has the probability
    ∫ g(x) f(x) dx over it, where f is constant for a line and proportional to x for a point.

    Args:
        breaks: The ends of the bands, in increasing order.
        survey: "line" or "point".
        key: The detection function g: "halfnormal", "exponential", "hazard" or "uniform".
        scale: A formula for the log of g's scale, in the unit of the breaks.
        shape: A formula for the log of the shape of "hazard".
        intervals: The lengths of time intervals in which animals are first detected. The cells are
            then each interval's bands in turn, and `p` is the chance that an animal makes itself
            known in a unit of time (Amundson, Royle and Handel 2014).
        length: A line's length, or the site covariate that holds it. With a covariate, `lam` and
            the other numbers of animals are in proportion to it.
        unit: Of the breaks: "m", "km", "cm", "ft" or "mi". Only densities use it.
        length_unit: Of the length, if that is another.

    Examples:
        >>> protocol = nm.Distance([0, 25, 50, 100], survey="point", scale="~ wind")
        >>> nm.Model(dynamics="closed", protocol=protocol).protocol.breaks
        (0.0, 25.0, 50.0, 100.0)
    """

    breaks: tuple[float, ...]
    survey: str = "line"
    key: str = "halfnormal"
    scale: str = "~ 1"
    _: KW_ONLY
    shape: str = "~ 1"
    intervals: tuple[float, ...] | None = None
    length: float | str | None = None
    unit: str = "m"
    length_unit: str | None = None

    name = "distance"

    def __post_init__(self) -> None:
        object.__setattr__(self, "breaks", checked_breaks(self.breaks))
        choices: dict[str, Any] = {"survey": _POWERS, "key": KEYS, "unit": _METRES}
        for option, known in (
            choices | {"length_unit": _METRES} if self.length_unit else choices
        ).items():
            if not isinstance(value := getattr(self, option), str) or value not in known:
                raise InputError(f"There is no {option} {value!r}. {suggest(value, known)}")
        for name in {"scale", "shape"} - set(self.formulas):
            if "".join(str(getattr(self, name)).split()) != "~1":
                raise InputError(f"The {self.key} key has no {name}. Remove its formula.")
        if self.intervals is not None:
            try:
                object.__setattr__(self, "intervals", Removal(self.intervals).lengths)
            except InputError:
                raise InputError(
                    f"intervals must be their lengths, such as (3, 2, 5), not {self.intervals!r}."
                ) from None
        if self.length is not None and self.survey == "point":
            raise InputError("A point has no length. Remove length=, or give survey='line'.")
        if isinstance(self.length, Real) and 0 < float(self.length) < math.inf:
            object.__setattr__(self, "length", float(self.length))
        elif not isinstance(self.length, str | None):
            raise InputError(f"length must be above 0, or a covariate's name, not {self.length!r}.")

    @property
    def formulas(self) -> dict[str, str]:
        return {name: getattr(self, name) for name in KEYS[self.key].parameters}

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        words = {"scale": "Scale of the detection function", "shape": "Shape of its shoulder"}
        centres = {"scale": math.log(self.breaks[-1]), "shape": 0.0}
        own = (
            Parameter(
                name, "log", "period", positive=True, meaning=words[name], centre=centres[name]
            )
            for name in self.formulas
        )
        return (*(Removal(self.intervals).parameters if self.intervals else ()), *own)

    @property
    def description(self) -> str:
        ends = ", ".join(f"{one:g}" for one in self.breaks)
        timed = (
            f"; intervals {', '.join(f'{one:g}' for one in self.intervals)}"
            if self.intervals
            else ""
        )
        return f"{super().description} ({self.survey}, {self.key}; breaks {ends}{timed})"

    @property
    def alternatives(self) -> list[dict[str, Any]]:
        # A key's parameters must be fewer than the bands.
        keys = ("hazard", "halfnormal", "exponential")
        return [{"key": key} for key in keys if len(KEYS[key].parameters) < len(self.breaks) - 1]

    @property
    def effort(self) -> str | None:
        return self.length if isinstance(self.length, str) else None

    @property
    def transect(self) -> Transect:
        return self

    def contains(self, other: Protocol) -> bool:
        same = ("breaks", "survey", "key", "intervals")
        return other.name == self.name and all(getattr(other, n) == getattr(self, n) for n in same)

    def occasions(self, cells: int) -> int:
        bands, intervals = len(self.breaks) - 1, len(self.intervals or [1])
        if cells != bands * intervals:
            timed = f" in each of {intervals} intervals" if self.intervals else ""
            raise InputError(
                f"The {bands + 1} breaks make {bands} bands{timed}, but the counts have {cells} "
                "cells in a period. Give both ends of every band, and a count for each."
            )
        return intervals if self.intervals else cells

    def surveyed_occasions(
        self, surveyed: Bool[np.ndarray, "... cells"], occasions: int
    ) -> Bool[np.ndarray, "... occasions"]:
        return surveyed.reshape(*surveyed.shape[:-1], occasions, -1).sum(-1) > 0

    def cautions(self, y: Cells) -> Iterator[str]:
        totals = self.by_band(y)
        if self.key == "uniform" or totals.sum() < _FEW:
            return
        surveyed = self.shares * self.by_band(~np.isnan(y))
        if len(totals) == 1:
            yield "One band cannot show how detection falls with distance. Use several."
        elif np.cumsum(totals / totals.sum() - surveyed / surveyed.sum()).sum() <= 0:
            yield (
                "Detections do not fall off with distance, for the area of each band, so the "
                f"detection function is not determined. Check survey={self.survey!r} and the "
                "breaks, and whether animals move away before they are seen."
            )

    def starts(self, y: Cells, occasions: int, detection: float, fixed: Starts) -> Starts:
        """The scale that best explains how the animals seen divide among the bands."""
        xp, totals = array_module(y), self.by_band(y) + 0.5 * self.shares
        seen = self._rough_integrals(_SCALES[:, None] * self.breaks[-1], _SHAPE) + 1e-30
        best = (xp.log(seen / seen.sum(1, keepdims=True)) @ totals).argmax()
        own = {"p": 1 - (1 - detection) ** (1 / max(self.intervals or [1])), "shape": _SHAPE}
        own |= {"scale": xp.asarray(_SCALES)[best] * self.breaks[-1]}
        return {parameter.name: own[parameter.name] for parameter in self.parameters}

    def overall_detection(self, starts: Starts, cells: int) -> Any:
        seen = self._rough_integrals(starts.get("scale", 1.0), starts.get("shape", 1.0)).sum()
        return seen * (1 - (1 - starts["p"]) ** sum(self.intervals)) if self.intervals else seen

    def _rough_integrals(self, scale: Any, shape: Any) -> Any:
        """By the midpoint rule, which needs no compilation."""
        power, within = _POWERS[self.survey], (np.arange(20)[:, None] + 0.5) / 20
        x = np.array(self.breaks[:-1]) + np.diff(self.breaks) * within
        weights = self.shares * x ** (power - 1) / (x ** (power - 1)).sum(0)
        scale = array_module(scale).asarray(scale)[..., None]
        return (weights * self.curve(x, {"scale": scale, "shape": shape})).sum(-2)

    def cells(self, values: NaturalValues, happened: Bool[Array, "... occasions"]) -> Probability:
        seen, missed = self.bands(values)
        if not self.intervals:
            return Probability(seen, missed)
        known, silent = Removal(self.intervals).cells(values, happened)
        joint = known[..., None] * seen[..., None, :]
        cells = joint.map(lambda part: part.reshape(*part.shape[:-2], -1))
        return Probability(cells, missed * known.sum() + silent)

    def work(self, cells: int, states: int, availability: bool) -> int:
        return max(cells * KEYS[self.key].nodes, states)

    # As a Transect

    def bands(self, values: NaturalValues) -> Probability:
        """The chance that an animal is seen in each band, and that it is missed."""
        breaks, power = np.array(self.breaks) / self.breaks[-1], _POWERS[self.survey]
        if (integrals := KEYS[self.key].integrals) is None:
            zero = jnp.zeros((1, 1, 1), values["lam"].log.dtype)
            return Probability(
                LogScaled(zero + np.log(self.shares).astype(zero.dtype)),
                LogScaled(zero[0] + LOG_ZERO),
            )
        log_scale = values["scale"].log[..., None] - math.log(self.breaks[-1])
        log_shape = values.get("shape", values["scale"]).log[..., None]
        log_seen, missed = integrals(breaks, power, *jnp.broadcast_arrays(log_scale, log_shape))
        log_area, floor = math.log1p(-(breaks[0] ** power)), jnp.finfo(missed.dtype).tiny ** 0.4
        return Probability(
            LogScaled(log_seen - log_area), LogScaled(jnp.log(missed.sum(-1) + floor) - log_area)
        )

    @property
    def shares(self) -> Float[np.ndarray, " bands"]:
        """Each band's share of the area."""
        areas = np.diff(np.array(self.breaks) ** _POWERS[self.survey])
        return areas / areas.sum()

    def by_band(self, y: Any) -> Any:
        """Totals over everything else."""
        return array_module(y).nansum(y.reshape(-1, len(self.breaks) - 1), 0)

    def curve(self, x: Any, natural: Starts) -> Any:
        return KEYS[self.key].curve(x / natural.get("scale", 1.0), natural.get("shape", 1.0))

    def reach(self, probability: Any) -> tuple[str, Any, Any]:
        """The distance within which as many are missed as are seen beyond it, and its slope."""
        power = _POWERS[self.survey]
        reach = (probability * (self.breaks[-1] ** power - self.breaks[0] ** power)) ** (1 / power)
        name = "effective half-width" if self.survey == "line" else "effective radius"
        return name, reach, reach / (power * np.maximum(probability, 1e-300))

    def square_metres(self) -> float:
        """The area of a site, or of one unit of its `effort`. A line has two sides."""
        near, far = (_METRES[self.unit] * self.breaks[end] for end in (0, -1))
        if self.survey == "point":
            return math.pi * (far**2 - near**2)
        if self.length is None:
            raise InputError(
                "The density along a line needs its length. Give Distance a length=, as a number "
                "or the name of a site covariate."
            )
        length = 1.0 if isinstance(self.length, str) else self.length
        return 2 * (far - near) * length * _METRES[self.length_unit or self.unit]
