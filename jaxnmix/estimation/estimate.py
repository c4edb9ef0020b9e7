"""A maximum-likelihood estimate, from a problem and the user's options."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from jaxnmix.core.custom import CustomProtocol
from jaxnmix.core.dense import is_static
from jaxnmix.core.engines import ClosedForm, Dense
from jaxnmix.errors import InputError, JaxnmixWarning
from jaxnmix.estimation import coordinates, diagnostics, wide
from jaxnmix.estimation.approximations import approximated, approximation_warnings
from jaxnmix.estimation.covariance import Covariance, hessian_rounding
from jaxnmix.estimation.objective import Objective, Point, Vector
from jaxnmix.estimation.search import Maximum, Search
from jaxnmix.estimation.sharding import check_mesh
from jaxnmix.estimation.starts import default_starts
from jaxnmix.model.guards import check_suits, checked_bound
from jaxnmix.model.likelihood import Likelihood, Params, check_params, link_values, split
from jaxnmix.model.options import choose
from jaxnmix.model.problem import Problem
from jaxnmix.model.ranges import bucket, first_bound, is_costly, suits_windows
from jaxnmix.model.validity import check_cells
from jaxnmix.progress import Progress

METHODS = ("exact", "asymptotic", "mvn")


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that a search found. It holds only NumPy arrays, so it pickles."""

    problem: Problem
    method: str
    # The user's K, if one was given.
    ceiling: int | None
    # What was maximised, with the engine that was in use at the end.
    likelihood: Likelihood
    coefficients: Vector
    covariance: Covariance
    loglik: float
    converged: bool
    warnings: tuple[JaxnmixWarning, ...]

    @property
    def K(self) -> int | None:
        return self.ceiling or self.likelihood.K

    @property
    def params(self) -> dict[str, Vector]:
        return split(self.likelihood, self.coefficients.copy())

    @property
    def rank(self) -> int:
        """The number of coefficients, less those that repeat others."""
        return sum(basis.effective.shape[1] for basis in self.likelihood.bases.values())

    @functools.cached_property
    def values(self) -> dict[str, Float[np.ndarray, "..."]]:
        """Every parameter's link-scale values, fixed ones too."""
        return link_values(self.likelihood, self.coefficients)

    @functools.cached_property
    def boundaries(self) -> dict[str, str]:
        """The parameters that reached an end of their range, and which end."""
        return diagnostics.boundaries(self.likelihood, self.values, self.covariance)


def estimate(
    problem: Problem,
    *,
    K: int | None = None,
    start: Params | None = None,
    method: str = "exact",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    also: Sequence[Params] = (),
) -> Estimate:
    """`start` replaces the default starts, and `also` adds to them. Either may be partial."""
    choose("method", method, dict.fromkeys(METHODS))
    check_mesh(mesh)
    likelihood = approximated(problem.likelihood, method)
    ceiling = _ceiling(likelihood, K, method)
    if not sum(likelihood.sizes.values()):
        raise InputError("Every parameter is fixed. Free one, or use log_likelihood for the value.")
    white = coordinates.whitened(likelihood)
    starts = default_starts(white)
    given = [_given(likelihood, white, params, starts[0]) for params in also]
    starts = given + (starts if start is None else [_given(likelihood, white, start, starts[0])])
    with jax.enable_x64(True), Progress("Fitting", show=progress) as bar:

        def watch(point: Point) -> None:
            bar.advance(note=f"log-likelihood {point.value:.3f}")

        objective = Objective(white, np.ones(len(problem.y)), mesh).distinct()
        maximum = Search(ceiling, watch=watch)(*first_range(objective, starts, ceiling))
        if not math.isfinite(maximum.point.value):
            raise InputError(
                "These counts are impossible under this model at every start. Check that fix= "
                "allows them (with gamma = 0 and p = 1, say, no count can rise), and check start=."
            )
        result = concluded(problem, likelihood, maximum, method, ceiling)
        if isinstance(likelihood.structure.protocol, CustomProtocol):
            values = jax.tree.map(jnp.asarray, result.values)
            check_cells(likelihood.structure, values, problem.y.shape[2])
    return result


def _ceiling(likelihood: Likelihood, K: int | None, method: str) -> int | None:
    if K is None:
        return None
    if method == "mvn":
        raise InputError("method='mvn' does not sum over N, so it does not use K. Remove K.")
    check_suits(np.asarray(likelihood.survey.y), likelihood.structure.protocol, K)
    return checked_bound(K)


def _given(likelihood: Likelihood, white: Likelihood, params: Params, default: Vector) -> Vector:
    """The user's coefficients in the optimiser's coordinates."""
    check_params(likelihood.sizes, params, partial=True)
    whole = split(likelihood, coordinates.effective_directions(likelihood) @ default)
    for name, value in params.items():
        whole[name] = np.asarray(value, float).ravel()
        if not np.isfinite(whole[name]).all():
            raise InputError(f"The start for {name} must be finite, not {value!r}.")
    return coordinates.of(likelihood, white, whole)


def first_range(
    objective: Objective, starts: Sequence[Vector], ceiling: int | None
) -> tuple[Objective, Sequence[Vector]]:
    """The objective with the engine that a search begins with, and the starts to try."""
    likelihood = objective.likelihood
    structure, (sites, periods, _) = likelihood.structure, likelihood.survey.y.shape
    is_placeholder = isinstance(likelihood.engine, ClosedForm)
    if not is_placeholder or (ceiling is None and structure.has_closed_form(periods)):
        return objective, starts
    K = first_bound(likelihood)
    if ceiling is None and suits_windows(likelihood, K):
        return wide.begin(objective, starts)
    if is_costly(likelihood, min(K, ceiling or K)):
        return wide.begin(objective, starts, min(K, ceiling or K))
    # Where states cost little, spare ones are cheaper than a second compilation.
    is_cheap = is_static(structure, likelihood.survey) and not structure.availability
    if is_cheap and sites * periods * K < 100_000:
        K = bucket(4 * K)
    return objective.with_engine(Dense(min(K, ceiling or K))), starts


def concluded(
    problem: Problem, likelihood: Likelihood, maximum: Maximum, method: str, ceiling: int | None
) -> Estimate:
    """The estimate at the end of a search, with its warnings."""
    effective = coordinates.effective_directions(likelihood)
    aliased = coordinates.aliased_directions(likelihood)
    likelihood = replace(likelihood, engine=maximum.objective.likelihood.engine)
    coefficients = effective @ maximum.point.at
    rounding = hessian_rounding(likelihood, link_values(likelihood, coefficients))
    covariance = Covariance.of(maximum.point.hessian, effective, aliased, rounding)
    if maximum.climbing:
        # The curvature there belongs to K, and not to the data.
        covariance = covariance._replace(variances=np.full(len(effective), np.inf))
    result = Estimate(
        problem,
        method,
        ceiling,
        likelihood,
        coefficients,
        covariance,
        maximum.point.value,
        maximum.converged,
        (),
    )
    warnings = [
        *problem.warnings,
        *diagnostics.design_warnings(problem),
        *diagnostics.search_warnings(maximum, ceiling),
        *approximation_warnings(result.likelihood, result.values, method),
    ]
    if not maximum.climbing:
        warnings += diagnostics.curvature_warnings(problem, covariance, result.boundaries)
    return replace(result, warnings=tuple(warnings))
