"""A model as JSON, and back."""

from collections.abc import Callable
from typing import Any

from jaxnmix.core.protocols import CLASSES, Protocol
from jaxnmix.core.protocols.custom import CustomProtocol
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
    if type(protocol) in (CustomProtocol, CLASSES.get(protocol.name)):
        return {"name": protocol.name, **protocol.options} if protocol.options else protocol.name
    raise InputError(
        f"A fit with the protocol class {type(protocol).__name__} cannot be saved, because the "
        "file holds no code. Write the protocol as a CustomProtocol."
    )


def _protocol(state: Any, function: Callable[..., Any] | None) -> str | Protocol:
    if isinstance(state, str):
        return state
    name, options = state["name"], {key: state[key] for key in state if key != "name"}
    if name == CustomProtocol.name and function is not None:
        return CustomProtocol(function, **options)
    if name not in CLASSES:
        raise InputError(f"There is no protocol {name!r}.")
    # An option that an earlier format lacks keeps its default.
    return CLASSES[name](**options)
