"""A multinomial protocol that the user defines."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnmix.core.multinomial import Multinomial
from jaxnmix.core.parameters import Decoded, Link, Parameter, natural_value
from jaxnmix.core.protocols import DETECTION
from jaxnmix.core.weights import Chance, Weight
from jaxnmix.errors import InputError, suggest


@dataclass(frozen=True, init=False)
class CustomProtocol(Multinomial):
    """Cell probabilities from a JAX function of one period's detection probabilities.

    `function(p, **parameters)` takes p, shaped (occasions,), and one natural-scale number for
    each further parameter. It returns the probability of each cell, shaped (cells,), and the rest
    is the chance of going unseen. `parameters` maps each name to its link (`log`, `logit` or
    `identity`), or to a pair of link and formula.

    p is 0 on an occasion that did not take place, if there is one occasion to a cell. Any cell
    that is NaN counts as unrecorded.

    >>> def two_passes(p, wary):
    ...     return jnp.stack([p[0], (1 - p[0]) * p[1] * wary])
    >>> protocol = nm.CustomProtocol(two_passes, parameters={"wary": ("logit", "~ cover")})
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

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DETECTION, *(Parameter(name, link, "period") for name, link, _ in self.extras))

    def occasions(self, cells: int) -> None:
        return None

    def took_place(
        self, surveyed: Bool[np.ndarray, "... cells"], occasions: int
    ) -> Bool[np.ndarray, "... occasions"]:
        if occasions == surveyed.shape[-1]:
            return surveyed
        return surveyed.any(-1, keepdims=True).repeat(occasions, -1)

    def evaluate(
        self, values: Decoded, happened: Bool[Array, "sites periods occasions"]
    ) -> Float[Array, "sites periods cells"]:
        """The function's own output, unchecked."""
        # An unsurveyed period is ignored later, and p = 0 could give NaN in the user's function.
        kept = happened | ~happened.any(-1, keepdims=True)
        p = jnp.where(kept, natural_value(values["p"]), 0)
        extras = {
            name: jnp.broadcast_to(natural_value(values[name]), p.shape[:-1])
            for name in self.formulas
        }
        return jax.vmap(jax.vmap(lambda p, extras: jnp.asarray(self.function(p, **extras))))(
            p, extras
        )

    def cells(self, values: Decoded, happened: Bool[Array, "... occasions"]) -> Chance:
        cells = self.evaluate(values, happened)
        unseen = 1 - cells.sum(-1)
        # Rounding may take a full sum just past 1. A real excess stays negative, and gives NaN.
        rounding = (unseen < 0) & (unseen > -64 * jnp.finfo(cells.dtype).eps)
        unseen = jnp.where(rounding, unseen - jax.lax.stop_gradient(unseen), unseen)
        return Chance(Weight.of(cells), Weight.of(unseen))
