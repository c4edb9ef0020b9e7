"""The two published approximations, as changes to a likelihood."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxnmix.core.weights import LOG_ZERO
from jaxnmix.errors import ApproximationWarning, JaxnmixWarning
from jaxnmix.model.likelihood import Likelihood, LinkValues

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
        from jaxnmix.core.asymptotic import approximate

        return replace(likelihood, structure=approximate(likelihood.structure))
    if method == "mvn":
        from jaxnmix.core import mvn

        mvn.check(likelihood.structure)
        return replace(likelihood, engine=mvn.Normal())
    return likelihood


def approximation_warnings(
    likelihood: Likelihood, values: LinkValues, method: str
) -> list[JaxnmixWarning]:
    """Where the method is known to be poor, at these link-scale values."""
    if method == "exact":
        return []
    faults = _normal_faults if method == "mvn" else _asymptotic_faults
    return [
        ApproximationWarning(f"method={method!r} is unreliable here: {fault}. Use method='exact'.")
        for fault in faults(likelihood, values)
    ]


def _normal_faults(likelihood: Likelihood, values: LinkValues) -> Iterator[str]:
    y = np.asarray(likelihood.survey.y)
    if (share := np.mean(y[~np.isnan(y)] < _FEW)) > _TOLERATED:
        yield f"the counts are too small to be normal, with {share:.0%} of them below {_FEW}"
    if "psi" in values and values["psi"].max() > -np.log(100):
        yield "under zip some sites are empty and the rest are not, which no normal law describes"
    for name in ("alpha", "gain_alpha"):
        if name in values and (log_size := values[name].min()) < np.log(_SKEWED):
            yield f"{name} is {np.exp(log_size):.2g}, so abundance is too skewed to be normal"


def _asymptotic_faults(likelihood: Likelihood, values: LinkValues) -> Iterator[str]:
    logit, log_gamma, before = _steps(likelihood, values)
    if not len(before):
        return
    stay, leave = _chances(logit)
    # Rates that are fixed at an end of their range get the exact transition.
    inexact = (abs(logit) < -LOG_ZERO / 2) & (log_gamma > LOG_ZERO / 2)
    gains = "gamma" if "gamma" in values else "the mean gain, (1 - omega) lam,"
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


def _chances(logit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.exp(-np.logaddexp(0, -logit)), np.exp(-np.logaddexp(0, logit))


def _steps(likelihood: Likelihood, values: LinkValues) -> Float[np.ndarray, "3 steps"]:
    """logit ω, log γ and the mean of N before it, for each step that a count depends on."""
    survey = likelihood.survey
    counted = np.asarray(~np.isnan(survey.y).all(-1))
    sites, periods = counted.shape

    def into_each_period(rate: np.ndarray) -> Float[np.ndarray, "sites periods"]:
        return np.broadcast_to(rate, (sites, max(periods - 1, 1)))[:, [0, *range(periods - 1)]]

    logit = into_each_period(values["omega"])
    if "gamma" in values:
        log_gamma = into_each_period(values["gamma"])
    else:
        log_gamma = values["lam"][:, None] - np.logaddexp(0, logit)
    lengths = np.broadcast_to(np.asarray(survey.gaps) * np.asarray(survey.moves), counted.shape)
    stay, gains = _chances(logit)[0], np.exp(log_gamma.clip(max=100))
    mean, before = np.exp(values["lam"].clip(max=100)), np.empty(counted.shape)
    for period in range(periods):
        before[:, period] = mean
        for done in range(lengths[:, period].max()):
            moved = stay[:, period] * mean + gains[:, period]
            mean = np.where(done < lengths[:, period], moved, mean)
    used = (lengths > 0) & (np.cumsum(counted[:, ::-1], 1)[:, ::-1] > 0)
    return np.stack([logit, log_gamma, before])[:, used]
