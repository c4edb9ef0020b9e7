"""The two ends of a search with random effects: where it starts, and what is reported."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnmix.errors import ApproximationWarning, BoundaryWarning, InputError, JaxnmixWarning
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.covariance import EXTREME
from jaxnmix.estimation.effects.joint import EffectVector
from jaxnmix.estimation.effects.laplace import Integral, laplace_error
from jaxnmix.estimation.effects.objective import MarginalObjective, objective_of
from jaxnmix.estimation.effects.posterior import EffectPosterior
from jaxnmix.estimation.multistart import local_maxima
from jaxnmix.estimation.objective import Objective, Point
from jaxnmix.model.effects import variances
from jaxnmix.model.likelihood import Likelihood, join, link_values, split
from jaxnmix.model.local import Square, Vector
from jaxnmix.model.problem import Problem

# An error in the log-likelihood at which estimates begin to move by a tenth of a standard error.
_POOR = 0.3
# Sites on which the model without effects is maximised, to start from.
_SAMPLE = 2048


def start_with_effects(
    plain: Objective, white: Likelihood, starts: Sequence[Vector], default: Vector
) -> Vector:
    """The maximum with no effects, which is cheap to find from many starts.

    Variation that is left out can drive it to a boundary or to a vast abundance, from where a
    search would not return. The default start then takes the place of those values.
    """
    best = local_maxima(plain.sample(_SAMPLE) or plain, starts)[0]
    if not best.converged or best.point.tail > 1:
        return default
    at = np.append(best.point.at, default[len(best.point.at) :])
    values, usual = link_values(white, at), link_values(white, default)
    far = [name for name in values if abs(values[name] - usual[name]).mean() > EXTREME / 2]
    return join(white, split(white, at) | {name: split(white, default)[name] for name in far})


class Reported(NamedTuple):
    """A maximum, with `sd` and `cor` in place of the Cholesky entries."""

    point: Point
    posterior: EffectPosterior
    # How far the integral over the effects is thought to be out, if that is too far.
    error: float | None


def reported(objective: MarginalObjective, likelihood: Likelihood, point: Point) -> Reported:
    joint, terms = objective.joint, objective.effects.terms
    fixed = joint.fixed
    own = variances.from_cholesky(terms, point.at[fixed:], point.hessian.diagonal()[fixed:])
    at = np.append(point.at[:fixed], variances.to_cholesky(terms, own))
    start = objective.effects.times(joint.factor(point.at), objective.expected_mode(point.at))
    found = _integral(objective, at, start)
    to_entries = _entry_jacobian(fixed, terms, own)
    hessian = to_entries.T @ objective.hessian(at, found) @ to_entries
    if objective.effects.nodes == 1:
        error, tolerance = laplace_error(joint, at, found.mode), _POOR
    else:
        error, tolerance = (
            objective.quadrature_error(point),
            10 * objective.tolerance,
        )
    return Reported(
        point._replace(at=np.append(at[:fixed], own), value=found.value, hessian=hessian),
        EffectPosterior.of(
            joint, at, found, to_entries @ coordinates.from_coefficients(likelihood)
        ),
        None if abs(error) < tolerance else error,
    )


def posterior_at(
    likelihood: Likelihood, coefficients: Vector, start: EffectVector
) -> tuple[EffectPosterior, float]:
    """The effects at known coefficients, and the marginal log-likelihood there."""
    objective: Any = objective_of(likelihood, evaluations=10)
    joint, terms = objective.joint, objective.effects.terms
    to_coordinates = coordinates.from_coefficients(likelihood)
    at, own = np.split(to_coordinates @ coefficients, [joint.fixed])
    at = np.append(at, variances.to_cholesky(terms, own))
    found, to_entries = _integral(objective, at, start), _entry_jacobian(joint.fixed, terms, own)
    while found.check.failed.any() and (
        wider := objective.ranges.widened(objective.coefficients(at), found.check)
    ):
        objective = objective.over(wider)
        found = _integral(objective, at, start)
    return EffectPosterior.of(joint, at, found, to_entries @ to_coordinates), found.value


def _integral(objective: MarginalObjective, at: Vector, effects: EffectVector) -> Integral:
    inverse = np.linalg.pinv(objective.joint.factor(at))
    start = np.clip(objective.effects.times(inverse, effects), -10, 10)
    if (found := objective.integral(at, start)) is None:
        raise InputError(
            "The likeliest random effects could not be found at the estimates. Simplify the random "
            "terms, or give other values in start=."
        )
    return found


def _entry_jacobian(fixed: int, terms: Sequence[variances.Term], own: Vector) -> Square:
    """Whatever is on its boundary is held there."""
    jacobian: Float[np.ndarray, "rank rank"] = np.eye(fixed + len(own))
    jacobian[fixed:, fixed:] = variances.cholesky_jacobian(terms, own) * ~variances.on_boundary(
        terms, own
    )
    return jacobian


def held_on_boundary(problem: Problem, coefficients: Vector) -> list[tuple[str, str]]:
    """The labels of the standard deviations and correlations that are on a boundary."""
    if (effects := problem.likelihood.effects) is None:
        return []
    count = sum(effects.sizes.values())
    held = variances.on_boundary(effects.terms, coefficients[-count:])
    return [label for label, is_held in zip(problem.labels[-count:], held, strict=True) if is_held]


def effect_warnings(problem: Problem, found: Reported) -> Iterator[JaxnmixWarning]:
    held = held_on_boundary(problem, found.point.at)
    correlations = dict(zip(reversed(problem.labels), reversed(found.point.at), strict=False))
    for name, term in held:
        if name == "sd":
            result = "without that effect" if " | " in term else "with a straight line in its place"
            yield BoundaryWarning(
                f"The standard deviation of {term!r} is estimated at 0, so it has no standard "
                f"error, and this is the fit {result}."
            )
        elif abs(correlations[name, term]) > 1:
            yield BoundaryWarning(
                f"The correlation {term!r} is estimated at ±1, so it has no standard error. The "
                "data cannot separate those effects. Write || in place of |, or remove one."
            )
    if found.error is not None:
        effects = found.posterior.effects
        rule = f"Quadrature with {effects.nodes} nodes" if effects.nodes > 1 else "Laplace's method"
        yield ApproximationWarning(
            f"{rule} is poor here: its log-likelihood is out by roughly {found.error:.2g}, since "
            "the counts say little about each random effect. The standard deviations may be "
            "biased, and AIC is out by twice that. Check the fit with sample()."
        )
