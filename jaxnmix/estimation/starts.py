"""Starting values from the counts. The arithmetic runs in NumPy, or in JAX when it is traced."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxnmix.core.dense import is_static
from jaxnmix.core.dynamics import EQUILIBRIUM
from jaxnmix.core.multinomial import Multinomial
from jaxnmix.core.parameters import Parameter
from jaxnmix.core.protocols import Presence
from jaxnmix.estimation.coordinates import projected
from jaxnmix.model.guards import array_module
from jaxnmix.model.likelihood import Likelihood

# Pairs of detection and survival. Rival maxima trade these two against abundance and gains.
_OPEN = ((0.5, 0.7), (0.7, 0.25), (0.25, 0.5), (0.35, 0.92))
_CLOSED = ((0.5, 0.7), (0.2, 0.7))
_OTHERS = {"alpha": 2.0, "psi": 0.2, "gain_alpha": 2.0, "phi": 0.7, "sigma": 1.0, "exponent": 0.8}


def default_starts(whitened: Likelihood) -> list[Float[np.ndarray, " coordinates"]]:
    """Several points in the optimiser's coordinates, each of which matches the mean count."""
    xp = array_module(whitened)
    guesses = _CLOSED if is_static(whitened.structure, whitened.survey) else _OPEN
    first, usual = _site_means(whitened, xp)
    return [_start(whitened, first, usual, p, omega, xp) for p, omega in guesses]


def _site_means(likelihood: Likelihood, xp: Any) -> tuple[Any, Any]:
    """Each site's count in its first surveyed period, and in an average one. Neither is 0."""
    y, protocol = likelihood.survey.y, likelihood.structure.protocol
    recorded = ~xp.isnan(y)
    surveyed = recorded.any(-1)
    counts = xp.where(recorded, y, 0).sum(-1)
    if not isinstance(protocol, Multinomial):
        counts = counts / xp.maximum(recorded.sum(-1), 1)
    overall = (counts.sum() + 0.5) / (surveyed.sum() + 1)
    if isinstance(protocol, Presence):
        counts = counts * -xp.log1p(-overall) / overall
    prior = xp.minimum(overall, 1) / 2
    usual = (counts.sum(1) + prior) / (surveyed.sum(1) + 0.5)
    first = (counts * (surveyed & (xp.cumsum(surveyed, 1) == 1))).sum(1)
    if likelihood.structure.dynamics.closed or likelihood.structure.dynamics.uses_lam:
        return usual, usual
    return (first + xp.minimum(usual, 2)) / (1 + xp.minimum(usual, 2) / usual), usual


def _start(likelihood: Likelihood, first: Any, usual: Any, p: float, omega: float, xp: Any) -> Any:
    structure = likelihood.structure
    parameters = {parameter.name: parameter for parameter in structure.parameters}

    def guess(name: str, otherwise: float) -> Any:
        """A fixed probability stands in for the guess."""
        if name not in parameters or name in likelihood.bases or parameters[name].link != "logit":
            return otherwise
        return 1 / (1 + xp.exp(-xp.clip(likelihood.predictors[name].offset.mean(), -4, 4)))

    seen = guess("p", p)
    if isinstance(structure.protocol, Multinomial):
        occasions = structure.protocol.occasions(likelihood.survey.y.shape[2]) or 2
        seen = 1 - (1 - seen) ** occasions
    seen = seen * (guess("phi", _OTHERS["phi"]) if structure.availability else 1)
    lost = 1 - guess("omega", omega) if structure.dynamics.survives else 1.0
    abundance = (usual / seen)[:, None]
    targets = _OTHERS | {
        "p": p,
        "omega": omega,
        "lam": first / seen,
        "iota": 0.1 * lost * abundance,
    }
    if EQUILIBRIUM in structure.parameters:
        targets |= {"gamma": 1 - omega, "omega": abundance}
    elif structure.dynamics.parents == "none":
        targets["gamma"] = lost * abundance
    else:
        targets["gamma"] = lost * (0.9 if structure.immigration else 1.0)
        targets["gamma"] /= omega if structure.dynamics.parents == "survivors" else 1.0
        targets["gamma"] *= abundance.mean() ** 0.2 if "exponent" in parameters else 1.0
    parts = [
        _coordinates(likelihood, parameters[name], targets.get(name), xp)
        for name in likelihood.sizes
    ]
    return xp.concatenate(parts)


def _coordinates(likelihood: Likelihood, parameter: Parameter, natural: Any, xp: Any) -> Any:
    predictor = likelihood.predictors[parameter.name]
    if natural is None or parameter.link == "identity":
        return projected(predictor, natural or 0.0)
    if parameter.link == "logit":
        return projected(predictor, xp.log(natural / (1 - natural)))
    natural = xp.asarray(natural)
    if natural.ndim and len(predictor.offset) == 1:
        natural = natural.mean()
    rough = projected(predictor, xp.log(natural))
    # A fit to logarithms falls short of the mean, so it is scaled up to match.
    fitted = xp.exp(xp.minimum(predictor.matrix @ rough + predictor.offset, 50))
    ratio = (natural * predictor.used).sum() / (fitted * predictor.used).sum()
    return projected(predictor, xp.log(natural * ratio))
