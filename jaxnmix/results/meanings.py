"""What each parameter means in a given model, in a few words."""

from jaxnmix.core.dynamics import EQUILIBRIUM
from jaxnmix.core.multinomial import Removal
from jaxnmix.core.structure import Structure

_MEANINGS = {
    "omega": "Survival",
    "iota": "Immigrants at a site",
    "exponent": "Power of abundance in recruitment",
    "phi": "Availability",
    "p": "Detection",
    "alpha": "Size of the negative binomial",
    "psi": "Share of sites that are unsuitable",
    "gain_alpha": "Size of the negative binomial gains",
}
_CAPTURE = {"behavior": "Change in logit p after capture", "sigma": "Spread of logit p"}
_GAMMA = {
    "constant": "Arrivals at a site",
    "autoreg": "Recruits per animal",
    "survivor": "Recruits per survivor",
    "trend": "Finite rate of increase",
    "ricker": "Highest growth rate",
    "gompertz": "Highest growth rate",
}


def meaning(structure: Structure, name: str) -> str:
    """Empty for a parameter of the user's own."""
    dynamics, protocol = structure.dynamics, structure.protocol
    if name == "lam":
        which = "Initial abundance" if not dynamics.closed else "Abundance"
        return f"{which} at a {'suitable ' if structure.mixture.name == 'zip' else ''}site"
    if name == "gamma":
        return _GAMMA.get(dynamics.name, "Recruitment")
    if name == "omega" and EQUILIBRIUM in dynamics.parameters:
        return "Equilibrium abundance"
    if name == "p" and isinstance(protocol, Removal) and protocol.lengths:
        return "Detection per unit of time"
    return (_MEANINGS | (_CAPTURE if protocol.name == "capture" else {})).get(name, "")
