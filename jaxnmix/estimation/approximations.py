"""The two published approximations, as changes to a likelihood."""

from collections.abc import Iterator
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnmix.core.arrivals import Arrivals
from jaxnmix.core.logscale import LOG_ZERO
from jaxnmix.core.moments import marginal_mean
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.errors import ApproximationWarning, JaxnmixWarning
from jaxnmix.model.likelihood import Likelihood, link_values
from jaxnmix.model.local import Vector
from jaxnmix.model.sitewise import Sitewise

# A binomial or Poisson count with a mean below this is too skewed to pass for normal.
_FEW = 5
# The transition leaves out the case of no survivors. That pushes an estimate of omega near 0 up,
# until there are more than a few.
_SURVIVORS = 10
# A survival this near to 0 or 1 is suspect however many animals there are.
_EDGE = 0.02
# A negative binomial of a size below this has a skewness above 0.6, however large its mean.
_SKEWED = 10
# The share of the counts or steps that may be poorly served before the fit is.
_TOLERATED = 0.1


def approximated(likelihood: Likelihood, method: str) -> Likelihood:
    """The likelihood that this method maximises."""
    if method == "asymptotic":
        from jaxnmix.core.dense.asymptotic import approximate

        return replace(likelihood, structure=approximate(likelihood.structure))
    if method == "mvn":
        from jaxnmix.core import mvn

        mvn.check(likelihood.structure)
        return replace(likelihood, engine=mvn.Normal())
    return likelihood


def approximation_warnings(
    likelihood: Likelihood, coefficients: Vector, method: str
) -> list[JaxnmixWarning]:
    """Where the method is known to be poor, at these coefficients."""
    if method == "exact":
        return []
    faults = _normal_faults if method == "mvn" else _asymptotic_faults
    return [
        ApproximationWarning(f"method={method!r} is unreliable here: {fault}. Use method='exact'.")
        for fault in faults(likelihood, coefficients)
    ]


def _normal_faults(likelihood: Likelihood, coefficients: Vector) -> Iterator[str]:
    y, values = np.asarray(likelihood.survey.y), link_values(likelihood, coefficients)
    if (share := np.mean(y[~np.isnan(y)] < _FEW)) > _TOLERATED:
        yield f"the counts are too small to be normal, with {share:.0%} of them below {_FEW}"
    if "psi" in values and values["psi"].max() > -np.log(100):
        yield "under zip some sites are empty and the rest are not, which is far from normal"
    for name in ("alpha", "gain_alpha"):
        if name in values and (log_size := values[name].min()) < np.log(_SKEWED):
            yield f"{name} is {np.exp(log_size):.2g}, so abundance is too skewed to be normal"


def _asymptotic_faults(likelihood: Likelihood, coefficients: Vector) -> Iterator[str]:
    steps = Sitewise(_steps, likelihood, 4 * likelihood.survey.y.shape[1])(coefficients)
    log_stay, log_leave, log_gamma, before = steps[~np.isnan(steps[..., -1])].T
    if not len(before):
        return
    stay, leave = np.exp(log_stay), np.exp(log_leave)
    # Rates that are fixed at an end of their range get the exact transition.
    inexact = np.min([log_stay, log_leave, log_gamma], 0) > LOG_ZERO / 2
    has_gamma = "gamma" in likelihood.predictors
    gains = "gamma" if has_gamma else "the mean gain, (1 - omega) lam,"
    faults = {
        f"{gains} is near 0, with fewer than {_FEW} gains": log_gamma < np.log(_FEW),
        "omega is near 0, with too few survivors": (stay < _EDGE) | (before * stay < _SURVIVORS),
        "omega is near 1, with too few losses": (leave < _EDGE) | (before * leave < _FEW),
    }
    few = before < 2 * _FEW
    if np.mean(few & inexact) > _TOLERATED:
        # Survivors or losses are then few whatever omega is.
        faults = {
            name: poor & ~few if "omega is" in name else poor for name, poor in faults.items()
        }
        faults[f"abundance is too small, with fewer than {2 * _FEW} animals"] = few
    for fault, poor in faults.items():
        if (share := np.mean(poor & inexact)) > _TOLERATED:
            yield f"{fault} in {share:.0%} of the steps"


def _steps(structure: Structure, values: Values, survey: Survey) -> Float[Array, "sites periods 4"]:
    """log ω, log(1 - ω), log γ, and the mean of N before a step, or NaN if no count follows it."""
    rates = structure.to_natural(structure.rates(values))
    (stay, leave), gains = Arrivals.across(structure.dynamics, rates, jnp.ones((), int), 1)
    means = marginal_mean(structure, values, survey)
    first = structure.mixture.mean(structure.to_natural(structure.initial(values)))
    before = jnp.roll(means, 1, 1).at[:, 0].set(first)
    before = jnp.where(survey.moves & survey.relevant, before, jnp.nan)
    return jnp.stack(jnp.broadcast_arrays(stay.log, leave.log, gains.log, before), -1)
