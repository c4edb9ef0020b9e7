"""From the names of a model's parts to the structure that the kernels compute with."""

from collections.abc import Mapping
from typing import Any, TypeVar

from jaxnmix.core.dynamics import DYNAMICS
from jaxnmix.core.mixtures import MIXTURE_ALIASES, MIXTURES
from jaxnmix.core.protocols import PROTOCOLS, Protocol
from jaxnmix.core.protocols.distance import Distance
from jaxnmix.core.structure import Structure
from jaxnmix.errors import InputError, suggest

Choice = TypeVar("Choice")

_RESERVED = {"lam", "gamma", "omega", "iota", "phi", "alpha", "psi", "exponent", "gain_alpha"}


def choose(option: str, name: Any, choices: Mapping[str, Choice]) -> Choice:
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"There is no {option} {name!r}. {suggest(name, choices)}")
    return choices[name]


def structure_of(
    mixture: str,
    dynamics: str,
    gains: str,
    protocol: str | Protocol,
    immigration: bool,
    availability: bool,
) -> Structure:
    if isinstance(protocol, str) and protocol == Distance.name:
        raise InputError("Distance sampling has options of its own. Give protocol=nm.Distance().")
    structure = Structure(
        choose("mixture", MIXTURE_ALIASES.get(str(mixture), mixture), MIXTURES),
        choose("dynamics", dynamics, DYNAMICS),
        protocol if isinstance(protocol, Protocol) else choose("protocol", protocol, PROTOCOLS),
        immigration,
        choose("gains", gains, {"poisson": False, "negbin": True}),
        availability,
    )
    if immigration and not structure.dynamics.takes_immigration:
        takers = ", ".join(name for name, one in DYNAMICS.items() if one.takes_immigration)
        raise InputError(f"{dynamics!r} dynamics do not use iota. Remove it, or use: {takers}.")
    if structure.negbin_gains and structure.dynamics.closed:
        raise InputError("A closed population has no gains. Remove gains=, or use open dynamics.")
    if structure.negbin_gains and structure.dynamics.uses_mixture:
        raise InputError("Stacked periods have no gains. Remove gains=, and use mixture='negbin'.")
    for name in structure.protocol.formulas:
        if name in _RESERVED | {"p"} or not str(name).isidentifier():
            raise InputError(f"A protocol's parameter cannot be called {name!r}. Rename it.")
    return structure


def unused(name: str, structure: Structure) -> InputError:
    """The error for a parameter that this structure does not have."""
    names = [parameter.name for parameter in structure.parameters]
    return InputError(
        f"The model ({structure.mixture.name} mixture, {structure.dynamics.name} dynamics, "
        f"{structure.protocol.name} protocol) does not use {name}. Remove it, or change the "
        f"model. {suggest(name, names)}"
    )
