"""A multinomial protocol that the user defines."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnmix.core.compiling import array_module
from jaxnmix.core.logscale import LogScaled, Probability
from jaxnmix.core.parameters import (
    AXES,
    Link,
    NaturalValues,
    Parameter,
    Starts,
    Values,
    plain_value,
)
from jaxnmix.core.protocols.base import DETECTION, Cells
from jaxnmix.core.protocols.multinomial import Multinomial
from jaxnmix.errors import InputError, suggest

# Sizes to try for a parameter that may have units, on a log scale: from 3e-7 to 3e6.
_LOG_SIZES = np.linspace(-15, 15, 121)


@dataclass(frozen=True, init=False)
class CustomProtocol(Multinomial):
    """Cell probabilities from a JAX function of one period's detection probabilities.

    p is 0 on an occasion that did not take place, if there is one occasion to a cell. Any cell that
    is NaN counts as unrecorded. Starting values come from the counts, in any units.

    Args:
        function: `function(p, **parameters)` takes p, shaped (occasions,), and one natural-scale
            number for each further parameter. It returns the probability of each cell, shaped
            (cells,), and the rest is the chance of going unseen. A function that takes the further
            parameters alone has no p.
        parameters: Maps each further name to its link ("log", "logit" or "identity"), or to a pair
            of link and formula.

    Examples:
        >>> def two_passes(p, wary):
        ...     return jnp.stack([p[0], (1 - p[0]) * p[1] * wary])
        >>> protocol = nm.CustomProtocol(two_passes, {"wary": "logit"})
        >>> options = {"lam": 5.0, "p": 0.5, "wary": 0.8, "dynamics": "closed"}
        >>> round(nm.log_likelihood([[[3, 1]]], protocol=protocol, **options).item(), 2)
        -2.54
    """

    function: Callable[..., Float[Array, " cells"]]
    extras: tuple[tuple[str, Link, str], ...]

    name = "custom"

    def __init__(
        self,
        function: Callable[..., Float[Array, " cells"]],
        parameters: Mapping[str, str | tuple[str, str]] | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"CustomProtocol needs a function of p, not {function!r}.")
        extras = []
        for name, option in (parameters or {}).items():
            link, formula = (option, "~ 1") if isinstance(option, str) else option
            if link not in get_args(Link):
                raise InputError(f"{name} has no link {link!r}. {suggest(link, get_args(Link))}")
            extras.append((name, link, formula))
        object.__setattr__(self, "function", function)
        object.__setattr__(self, "extras", tuple(extras))

    @property
    def formulas(self) -> dict[str, str]:
        return {name: formula for name, _, formula in self.extras}

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        own = tuple(Parameter(name, link, "period") for name, link, _ in self.extras)
        try:
            arguments = inspect.signature(self.function).parameters
        except ValueError:
            return (DETECTION, *own)
        return own if own and set(arguments) <= set(self.formulas) else (DETECTION, *own)

    @property
    def options(self) -> dict[str, Any]:
        return {"parameters": {name: [link, formula] for name, link, formula in self.extras}}

    def starts(self, y: Cells, occasions: int, detection: float, fixed: Starts) -> Starts:
        xp = array_module(y, fixed)
        known = {"p": detection} | dict(fixed)
        found = _best_on_grid(self, occasions, tuple(fixed), xp.nansum(y, (0, 1)), known)
        return {name: xp.asarray(value) for name, value in found.items()}

    def reads(self, tabulated_for: str) -> bool:
        return True

    def occasions(self, cells: int) -> None:
        return None

    def surveyed_occasions(
        self, surveyed: Bool[np.ndarray, "... cells"], occasions: int
    ) -> Bool[np.ndarray, "... occasions"]:
        if occasions == surveyed.shape[-1]:
            return surveyed
        return surveyed.any(-1, keepdims=True).repeat(occasions, -1)

    def evaluate(
        self, values: NaturalValues, happened: Bool[Array, "sites periods occasions"]
    ) -> Float[Array, "sites periods cells"]:
        """The function's own output, unchecked."""
        # An unsurveyed period is ignored later, and p = 0 could give NaN in the user's function.
        kept = happened | ~happened.any(-1, keepdims=True)
        plain = {
            p.name: jnp.where(kept, plain_value(values["p"]), 0)
            if p == DETECTION
            else jnp.broadcast_to(plain_value(values[p.name]), kept.shape[:-1])
            for p in self.parameters
        }
        return jax.vmap(jax.vmap(self._one_period))(plain)

    def _one_period(self, values: Mapping[str, Array]) -> Float[Array, " cells"]:
        p = [values["p"]] if DETECTION in self.parameters else []
        return jnp.asarray(self.function(*p, **{name: values[name] for name in self.formulas}))

    def cells(self, values: NaturalValues, happened: Bool[Array, "... occasions"]) -> Probability:
        cells = self.evaluate(values, happened)
        unseen = 1 - cells.sum(-1)
        # Rounding may take a full sum just past 1. A real excess stays negative, and gives NaN.
        rounding = (unseen < 0) & (unseen > -64 * jnp.finfo(cells.dtype).eps)
        unseen = jnp.where(rounding, unseen - jax.lax.stop_gradient(unseen), unseen)
        return Probability(LogScaled.of(cells), LogScaled.of(unseen))

    def check_definition(self, fixed: Mapping[str, float], cells: int, occasions: int) -> None:
        """Across the range of p, with the other parameters at 0 on the link scale."""
        rising = np.linspace(-1, 1, occasions)
        logits = [centre + tilt * rising for centre in (0, -3, 3) for tilt in (0, 1, -1)]
        values: Any = {
            p.name: np.full(
                (1,) * AXES[p.level], p.to_link(fixed[p.name]) if p.name in fixed else 0.0
            )
            for p in self.parameters
        }
        self.check(values | {"p": np.array(logits)[:, None]}, cells)

    def check(self, values: Values, cells: int) -> None:
        occasions = values["p"].shape[-1:] if "p" in values else (cells,)
        rows = np.broadcast_shapes(*(values[p.name].shape[:2] for p in self.parameters))
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            natural = {p.name: p.to_natural(jnp.asarray(values[p.name])) for p in self.parameters}
            output = np.asarray(self.evaluate(natural, jnp.ones(rows + occasions, bool)))
            plain = {name: np.asarray(plain_value(value)) for name, value in natural.items()}
        if output.shape[2:] != (cells,):
            raise InputError(
                f"The protocol's function returns shape {output.shape[2:]} for {occasions[0]} "
                f"occasions, but the counts have {cells} cells. Return one probability for each "
                "cell, or give Counts the number of occasions=."
            )
        faults = {
            "are not all finite": ~np.isfinite(output).all(-1),
            "include a negative one": (output < 0).any(-1),
            "sum to more than 1": output.sum(-1) > 1 + 1e-12,
        }
        for fault, found in faults.items():
            if found.any():
                where = ", ".join(
                    f"{name} = {np.broadcast_to(value, rows + value.shape[2:])[found][0].round(3)}"
                    for name, value in plain.items()
                )
                raise InputError(
                    f"The protocol's cell probabilities {fault}: at {where} they are "
                    f"{output[found][0].round(3)}. Each must be the chance of one distinct outcome."
                )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _best_on_grid(
    protocol: CustomProtocol,
    occasions: int,
    fixed: tuple[str, ...],
    totals: Float[Array, " cells"],
    known: Starts,
) -> Starts:
    """The values that best explain how the animals seen divide among the cells.

    It maximises the conditional multinomial log-likelihood Σ y log(π/Σπ) over a grid, one parameter
    at a time. Ties go to a size near 1, and to more animals being seen.
    """
    usual = {"log": 1.0, "logit": 0.5, "identity": 0.0}
    values = {p.name: 1.0 * known.get(p.name, usual[p.link]) for p in protocol.parameters}

    def score(name: str, value: Array) -> Array:
        trial = jax.tree.map(jnp.asarray, values | {name: value})
        cells = protocol._one_period(trial | {"p": jnp.full(occasions, known["p"])})
        seen, logs = cells.sum(), jnp.log(jnp.maximum(cells, jnp.finfo(cells.dtype).tiny))
        loglik = totals @ (logs - jnp.log(seen)) + jnp.log(seen)
        return jnp.where((cells >= 0).all() & (seen > 0) & (seen < 1 + 1e-6), loglik, -jnp.inf)

    searched = [p for p in protocol.parameters if p.link != "logit" and p.name not in fixed]
    for parameter in searched * min(len(searched), 2):
        grid = jnp.asarray((np.exp if parameter.link == "log" else np.sinh)(_LOG_SIZES))
        scores = jax.vmap(functools.partial(score, parameter.name))(grid) - abs(_LOG_SIZES)
        found = jnp.isfinite(scores.max())
        values[parameter.name] = jnp.where(found, grid[scores.argmax()], values[parameter.name])
    return values
