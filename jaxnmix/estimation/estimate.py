"""A maximum-likelihood estimate, from a problem and the user's options."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from jaxnmix.core.dense import Dense
from jaxnmix.errors import InputError, JaxnmixWarning
from jaxnmix.estimation import coordinates, diagnostics
from jaxnmix.estimation.approximations import approximated, approximation_warnings
from jaxnmix.estimation.covariance import Covariance, hessian_rounding, ran_off
from jaxnmix.estimation.effects.estimates import effect_warnings, reported, start_with_effects
from jaxnmix.estimation.effects.objective import MarginalObjective, objective_of
from jaxnmix.estimation.effects.posterior import EffectPosterior
from jaxnmix.estimation.large_counts import from_normal_approximation
from jaxnmix.estimation.objective import Objective, Point
from jaxnmix.estimation.ridge import Ridge
from jaxnmix.estimation.search import Search
from jaxnmix.estimation.starts import default_starts, typical_coefficients
from jaxnmix.estimation.verdict import Verdict, abundance_warnings, judged, unbounded_abundance
from jaxnmix.model.bounds import first_range
from jaxnmix.model.devices import check_mesh
from jaxnmix.model.guards import check_suits, checked_bound
from jaxnmix.model.likelihood import (
    Likelihood,
    Params,
    check_params,
    link_values,
    split,
    without_effects,
)
from jaxnmix.model.local import Vector
from jaxnmix.model.options import choose
from jaxnmix.model.problem import Problem
from jaxnmix.progress import Progress

METHODS = ("exact", "asymptotic", "mvn")
# Over this many evaluations, spare states cost more than the compilation that they may save.
_MANY = 100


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
    # Whether `loglik` is the highest that the likelihood reaches, if only in the limit.
    converged: bool
    warnings: tuple[JaxnmixWarning, ...]
    # Whether the search ran to infinite abundance.
    at_limit: bool = False
    effects: EffectPosterior | None = None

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
    def conditional(self) -> Float[np.ndarray, "columns *sites"]:
        """The coefficients of `problem.conditional`, with any random effects at their modes."""
        if self.effects is None:
            return self.coefficients
        return self.problem.given(self.coefficients, self.effects.mode)

    def nodes(
        self,
    ) -> Iterator[tuple[Float[np.ndarray, "columns *sites"], Float[np.ndarray, " sites"]]]:
        """The same across the distribution of the effects, each with its weight at every site."""
        if self.effects is None:
            yield self.coefficients, np.ones(len(self.problem.y))
            return
        for effects, weights in self.effects.nodes():
            yield self.problem.given(self.coefficients, effects), weights

    def shifted(
        self, step: Vector | None = None, rng: np.random.Generator | None = None
    ) -> Float[np.ndarray, "columns *sites"]:
        """The same after a step in the coefficients, which the effects follow.

        With `rng`, the effects are drawn from their distribution given the counts.
        """
        step = 0 * self.coefficients if step is None else step
        if (effects := self.effects) is None:
            return self.coefficients + step
        centre = effects.mode if rng is None else effects.draw(rng)
        return self.problem.given(self.coefficients + step, centre + effects.slopes @ step)

    def standard_errors(self, jacobian: Any) -> Float[np.ndarray, " rows"]:
        """The delta method, for gradients in the coefficients and then the effects.

        The variance is that at known coefficients, plus what their error adds both directly and
        through the effects (Kass and Steffey 1989). The rows may be a sparse matrix.
        """
        count = len(self.coefficients)
        direct = jacobian[:, :count] @ np.eye(count)
        if self.effects is None:
            return self.covariance.standard_errors(direct)
        own = jacobian[:, count:]
        errors = self.covariance.standard_errors(direct + own @ self.effects.slopes)
        return np.sqrt(errors**2 + self.effects.variances(own))

    @functools.cached_property
    def values(self) -> dict[str, Float[np.ndarray, "..."]]:
        """Every parameter's link-scale values, fixed ones too, with any random effects at 0."""
        return link_values(self.likelihood, self.coefficients)

    @functools.cached_property
    def boundaries(self) -> dict[str, str]:
        """The parameters that reached an end of their range, and which end."""
        return diagnostics.boundaries(self.likelihood, self.values, self.covariance)

    @functools.cached_property
    def unbounded(self) -> Bool[np.ndarray, "sites #periods"]:
        """Where the data do not bound abundance. No result may report it."""
        return unbounded_abundance(self.likelihood, self.coefficients, self.covariance)


def estimate(
    problem: Problem,
    *,
    K: int | None = None,
    start: Params | None = None,
    method: str = "exact",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    also: Sequence[Params] = (),
    least: Dense | None = None,
) -> Estimate:
    """`start` replaces the default starts, and `also` adds to them. Either may be partial.

    `least` is a range of N to begin with, unless the counts need more.
    """
    choose("method", method, dict.fromkeys(METHODS))
    check_mesh(mesh)
    if mesh is not None and problem.random:
        raise InputError("A model with random effects or smooths cannot use a mesh. Remove mesh=.")
    likelihood = approximated(problem.likelihood, method)
    ceiling = _ceiling(likelihood, K, method)
    if not sum(likelihood.sizes.values()):
        raise InputError("Every parameter is fixed. Free one, or use log_likelihood for the value.")
    white = coordinates.whitened(likelihood)
    with jax.enable_x64(True), Progress("Fitting", show=progress) as bar:

        def watch(point: Point) -> None:
            bar.advance(note=f"log-likelihood {point.value:.3f}")

        starts = default_starts(white)
        given = [_given(likelihood, white, params) for params in also]
        starts = starts if start is None else [_given(likelihood, white, start)]
        objective = objective_of(likelihood, ceiling=ceiling, mesh=mesh)
        search = Search(ridge := Ridge(white), watch=watch)
        if isinstance(objective, MarginalObjective):
            fixed = [at[: objective.joint.fixed] for at in starts]
            plain, near = with_first_engine(objective.without_effects(), fixed, method, least)
            objective = objective.over(plain.ranges)
            if start is None:
                starts = [start_with_effects(plain, white, near, starts[0])]
            maximum = search(objective, [*starts, *given])
        else:
            maximum = search(*with_first_engine(objective, [*given, *starts], method, least))
        if not math.isfinite(maximum.point.value):
            raise InputError(_no_finite_value(likelihood, has_start=start is not None))
        verdict = judged(search, ridge, maximum)
        result = estimate_at(problem, likelihood, verdict, ridge, method)
    likelihood.structure.protocol.check(result.values, problem.y.shape[2])  # type: ignore[arg-type]
    return result


def _no_finite_value(likelihood: Likelihood, has_start: bool) -> str:
    if fixed := [name for name in likelihood.predictors if name not in likelihood.sizes]:
        return (
            f"These counts are impossible at the fixed {' and '.join(fixed)}, from every start. "
            "Check that fix= allows them: with gamma = 0 and p = 1, say, no count can rise."
        )
    cure = "Give another start=, or none" if has_start else "Check the largest counts and offsets"
    return f"The likelihood could not be computed at any start. {cure}."


def _ceiling(likelihood: Likelihood, K: int | None, method: str) -> int | None:
    if K is None:
        return None
    if method == "mvn":
        raise InputError("method='mvn' does not sum over N, so it does not use K. Remove K.")
    check_suits(np.asarray(likelihood.survey.y), likelihood.structure.protocol, K)
    return checked_bound(K)


def _given(likelihood: Likelihood, white: Likelihood, params: Params) -> Vector:
    """The user's coefficients in the optimiser's coordinates."""
    check_params(likelihood.sizes, params, partial=True)
    whole = split(likelihood, typical_coefficients(likelihood))
    for name, value in params.items():
        whole[name] = np.asarray(value, float).ravel()
        if not np.isfinite(whole[name]).all():
            raise InputError(f"The start for {name} must be finite, not {value!r}.")
    return coordinates.of(likelihood, white, whole)


def with_first_engine(
    objective: Objective, starts: Sequence[Vector], method: str, least: Dense | None = None
) -> tuple[Objective, Sequence[Vector]]:
    """The objective with the engine that a search begins with, and the starts to try."""
    ranges = objective.ranges
    structure, survey = ranges.likelihood.structure, ranges.likelihood.survey
    if method == "mvn" or (not ranges.ceiling and structure.has_closed_form(survey.y.shape[1])):
        return objective, starts
    dense = first_range(ranges.likelihood, ranges.ceiling, spare=ranges.evaluations < _MANY)
    if least is not None and not ranges.ceiling and least.covers(dense):
        dense = least
    if dense.is_costly(structure, survey):
        return from_normal_approximation(objective, starts, dense)
    return objective.over(ranges.with_engine(dense)), starts


def estimate_at(
    problem: Problem, likelihood: Likelihood, verdict: Verdict, ridge: Ridge, method: str
) -> Estimate:
    """The estimate at the end of a search, with its warnings."""
    maximum, reason = verdict
    effective = coordinates.effective_directions(likelihood)
    aliased, ranges = coordinates.aliased_directions(likelihood), maximum.objective.ranges
    likelihood = replace(likelihood, engine=ranges.widest)
    point, integrated = maximum.point, None
    if isinstance(maximum.objective, MarginalObjective):
        likelihood = replace(likelihood, effects=maximum.objective.effects)
        integrated = reported(maximum.objective, likelihood, point)
        point = integrated.point
    coefficients = effective @ point.at
    values = link_values(likelihood, coefficients)
    rounding = hessian_rounding(likelihood, values)
    covariance = Covariance.of(point.hessian, effective, aliased, rounding)
    if reason is not None or maximum.at_limit:
        covariance = covariance._replace(ridge=effective @ ridge.direction)
    unbounded = unbounded_abundance(likelihood, coefficients, covariance)
    warnings = [
        *problem.warnings,
        *diagnostics.design_warnings(problem),
        *abundance_warnings(problem, reason, unbounded),
        *approximation_warnings(without_effects(likelihood), coefficients, method),
        *(() if integrated is None else effect_warnings(problem, integrated)),
    ]
    if covariance.ridge is not None and maximum.point.reaches_bound:
        # The curvature there belongs to K, and not to the data.
        covariance = covariance._replace(variances=np.full(len(effective), np.inf))
    else:
        edges = diagnostics.boundaries(likelihood, values, covariance)
        warnings += () if maximum.at_limit else diagnostics.search_warnings(maximum)
        warnings += diagnostics.curvature_warnings(problem, coefficients, covariance, edges)
    # A replicate gets no verdict, and some sites can run off without the rest.
    is_endless = unbounded.any() and ran_off(values["lam"], problem.y)
    return Estimate(
        problem,
        method,
        ranges.ceiling,
        likelihood,
        coefficients,
        covariance,
        point.value,
        maximum.converged,
        tuple(warnings),
        maximum.at_limit or bool(is_endless),
        None if integrated is None else integrated.posterior,
    )
