"""Priors for `sample`: the defaults on standardised covariates, and the user's own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnmix.errors import InputError
from jaxnmix.estimation.starts import typical_coefficients
from jaxnmix.inference.coefficients import weights_of
from jaxnmix.model.likelihood import split
from jaxnmix.model.local import Square, Vector
from jaxnmix.model.options import choose
from jaxnmix.model.problem import Problem

# Standard deviations: of an intercept on the log scale, of a slope, and of a random effect's sd.
_LEVEL, _SLOPE, _SPREAD = 2.5, 2.0, 1.0


class Priors(NamedTuple):
    """Independent distributions for x, where the coefficients are `matrix @ x`.

    A standard deviation's x is on its natural scale, and its coefficient is the logarithm.
    """

    distributions: list[Any]
    matrix: Square
    is_sd: Float[np.ndarray, " coefficients"]

    def values_at(self, coefficients: Vector) -> Vector:
        natural = np.where(self.is_sd, np.exp(coefficients * self.is_sd), coefficients)
        return np.linalg.solve(self.matrix, natural)


def priors_of(problem: Problem, given: Mapping[Any, Any] | None) -> Priors:
    from numpyro import distributions

    likelihood, count = problem.likelihood, len(problem.labels)
    own, places = _given(problem, given), split(likelihood, np.arange(count))
    typical, matrix, found = typical_coefficients(likelihood), np.eye(count), {}
    for parameter in likelihood.structure.parameters:
        if (columns := places.get(parameter.name)) is None or not len(columns):
            continue
        predictor = likelihood.predictors[parameter.name]
        rows = np.asarray(predictor.matrix)[np.asarray(predictor.used)]
        has_intercept = problem.labels[columns[0]][1] == "Intercept"
        means = rows.mean(0) * has_intercept
        spreads = np.sqrt(((rows - means) ** 2).mean(0))
        for column, spread in zip(columns, spreads, strict=True):
            matrix[column, column] = 1 if column in own else 1 / (spread or 1)
            centre = 0.0 if has_intercept else typical[column] * spread
            found[column] = distributions.Normal(centre, _SLOPE)
        if has_intercept and columns[0] not in own:
            # The intercept's prior is for the linear predictor at the mean covariates.
            matrix[columns[0], columns[1:]] = -means[1:] * matrix.diagonal()[columns[1:]]
            level = distributions.Normal(means @ typical[columns], _LEVEL)
            found[columns[0]] = distributions.Logistic() if parameter.link == "logit" else level
    is_sd = np.zeros(count, bool)
    if likelihood.effects.terms:
        is_sd[places["sd"]] = True
        scales = (scale for term in likelihood.effects.terms for scale in term.scales)
        found |= {i: distributions.HalfNormal(_SPREAD / next(scales)) for i in places["sd"]}
        # Fisher's z of a correlation that is uniform between -1 and 1.
        found |= {
            i: distributions.Logistic(0.0, 0.5)
            for i in (*places.get("cor", ()), *places.get("rho", ()))
        }
        found |= {i: distributions.Normal(typical[i], 1.0) for i in places.get("range", ())}
    for column in own.keys() & set(np.flatnonzero(is_sd)):
        if own[column].support(-1e-9):
            raise InputError("A prior for sd is for the deviation itself, so it must be positive.")
    return Priors([(found | own)[column] for column in range(count)], matrix, is_sd)


def _given(problem: Problem, given: Mapping[Any, Any] | None) -> dict[int, Any]:
    """By coefficient. A prior for one term overrides that for its whole parameter."""
    from numpyro.distributions import Distribution

    if not isinstance(given, Mapping | None):
        raise InputError("priors must be a dict, such as {('lam', 'elev'): dist.Normal(0, 1)}.")
    places, found = split(problem.likelihood, np.arange(len(problem.labels))), {}
    for key, prior in sorted((given or {}).items(), key=lambda pair: isinstance(pair[0], tuple)):
        if not isinstance(prior, Distribution) or prior.shape() or prior.is_discrete:
            raise InputError(
                f"The prior for {key!r} must be a NumPyro distribution of one continuous number, "
                "such as dist.Normal(0, 1)."
            )
        if isinstance(key, tuple):
            found[int(weights_of(problem, {key: 1}).argmax())] = prior
        else:
            found |= dict.fromkeys(choose("estimated parameter", key, places).tolist(), prior)
    return found
