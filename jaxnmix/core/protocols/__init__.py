"""How N is observed in one period: the hidden Markov model's emission distributions."""

from jaxnmix.core.protocols.base import Protocol
from jaxnmix.core.protocols.capture import Capture, DoubleObserver
from jaxnmix.core.protocols.distance import Distance
from jaxnmix.core.protocols.multinomial import DependentDouble, Removal
from jaxnmix.core.protocols.repeated import Presence, RepeatedCounts

PROTOCOLS: dict[str, Protocol] = {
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

# The classes that a saved fit may name. One that needs options has no entry in PROTOCOLS.
CLASSES: dict[str, type[Protocol]] = {name: type(one) for name, one in PROTOCOLS.items()}
CLASSES[Distance.name] = Distance
