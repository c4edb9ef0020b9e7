"""A model as JSON, and back."""

from collections.abc import Callable
from typing import Any

from jaxnmix.core.capture import Capture
from jaxnmix.core.custom import CustomProtocol
from jaxnmix.core.multinomial import Removal
from jaxnmix.core.protocols import Protocol
from jaxnmix.core.structure import PROTOCOLS
from jaxnmix.errors import InputError
from jaxnmix.model.model import Model

# Spelled out, since they are part of the format whatever becomes of Model.
_FIELDS = ("lam", "gamma", "omega", "p", "iota", "phi", "mixture", "dynamics", "gains")


def model_to_state(model: Model) -> dict[str, Any]:
    state = {name: getattr(model, name) for name in _FIELDS}
    return state | {"protocol": _protocol_state(model.protocol), "fix": dict(model.fix or {})}


def model_from_state(state: dict[str, Any], function: Callable[..., Any] | None) -> Model:
    fields = {name: state[name] for name in _FIELDS}
    return Model(**fields, protocol=_protocol(state["protocol"], function), fix=state["fix"])


def is_custom(state: dict[str, Any]) -> bool:
    return isinstance(state["protocol"], dict) and state["protocol"]["name"] == "custom"


def _protocol_state(protocol: str | Protocol) -> str | dict[str, Any]:
    if isinstance(protocol, str):
        return protocol
    if type(protocol) is Capture:
        options = {"behavior": protocol.behavior, "heterogeneity": protocol.heterogeneity}
        return {"name": "capture", **options}
    if type(protocol) is Removal:
        return {"name": "removal", "lengths": protocol.lengths}
    if type(protocol) is CustomProtocol:
        parameters = {name: [link, formula] for name, link, formula in protocol.extras}
        return {"name": "custom", "parameters": parameters}
    if PROTOCOLS.get(protocol.name) == protocol:
        return protocol.name
    raise InputError(
        f"A fit with the protocol class {type(protocol).__name__} cannot be saved, because the "
        "file holds no code. Write the protocol as a CustomProtocol."
    )


def _protocol(state: Any, function: Callable[..., Any] | None) -> str | Protocol:
    if isinstance(state, str):
        return state
    if state["name"] == "capture":
        return Capture(state["behavior"], state["heterogeneity"])
    if state["name"] == "removal":
        return Removal(state["lengths"])
    if state["name"] != "custom" or function is None:
        raise InputError(f"There is no protocol {state['name']!r}.")
    return CustomProtocol(function, state["parameters"])
