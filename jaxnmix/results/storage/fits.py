"""What defines a fit, written to a file and read back without a new search."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxnmix import errors
from jaxnmix.core.independent import as_closed
from jaxnmix.core.limit import InfiniteAbundance
from jaxnmix.core.protocols.custom import CustomProtocol
from jaxnmix.data.counts import Counts
from jaxnmix.errors import InputError, JaxnmixWarning, warn
from jaxnmix.estimation.approximations import approximated
from jaxnmix.estimation.covariance import Covariance
from jaxnmix.estimation.effects.estimates import posterior_at
from jaxnmix.estimation.effects.posterior import EffectPosterior
from jaxnmix.estimation.estimate import METHODS, Estimate, objective_near
from jaxnmix.estimation.refits import position
from jaxnmix.estimation.search import Ending
from jaxnmix.inference.simulation import Simulator
from jaxnmix.model.bounds import finite_sum, with_bound
from jaxnmix.model.effects.arrowhead import Root
from jaxnmix.model.effects.layout import Effects
from jaxnmix.model.guards import check_suits, checked_bound
from jaxnmix.model.likelihood import Likelihood, conditional, link_values
from jaxnmix.model.local import Vector
from jaxnmix.model.model import Model, specification
from jaxnmix.model.problem import Problem, prepare
from jaxnmix.results.output import FilePath
from jaxnmix.results.storage.archive import Damage, Header, read_archive, write_archive
from jaxnmix.results.storage.counts import counts_from_state, counts_to_state
from jaxnmix.results.storage.models import is_custom, model_from_state, model_to_state

Supplied = CustomProtocol | Callable[..., Any] | None


def write_fit(path: FilePath, model: Model, counts: Counts, estimate: Estimate) -> None:
    described, arrays = counts_to_state(counts)
    header: Header = {
        "model": model_to_state(model),
        "method": estimate.method,
        "given_K": estimate.ceiling,
        "summed_K": estimate.likelihood.K,
        "loglik": estimate.loglik,
        "converged": bool(estimate.converged),
        "at_limit": bool(estimate.at_limit),
        "warnings": [[type(warning).__name__, str(warning)] for warning in estimate.warnings],
        "labels": estimate.problem.labels,
        "fixed_by_length": list(estimate.problem.offsets),
        "counts": described,
    }
    arrays["coefficients"] = estimate.coefficients
    arrays["directions"] = estimate.covariance.directions
    arrays["variances"] = estimate.covariance.variances
    if estimate.covariance.ridge is not None:
        arrays["ridge"] = estimate.covariance.ridge
    if estimate.problem.random:
        header["nodes"] = estimate.effects.effects.nodes
        parts = _posterior_arrays(estimate.effects).items()
        arrays |= {name: part for name, part in parts if part is not None and part.size}
    if is_custom(header["model"]):
        arrays["cell_probabilities"] = _cell_probabilities(estimate)
    write_archive(path, header, arrays)


def read_fit(path: FilePath, protocol: Supplied) -> tuple[Model, Counts, Estimate]:
    with _as_damage(path):
        header, arrays = read_archive(path)
    with _as_damage(path, InputError):
        custom = is_custom(header["model"])
    function = _function(protocol, custom)
    with _as_damage(path, InputError):
        model = model_from_state(header["model"], function)
        counts = counts_from_state(header["counts"], arrays)
    # With a function from the caller, the fault may be the function's.
    with _as_damage(path, *([] if custom else [InputError])):
        estimate = _estimate(_problem(model, counts, header), header, arrays)
    if custom:
        _check_function(estimate, arrays.get("cell_probabilities"))
    return model, counts, estimate


@contextmanager
def _as_damage(path: FilePath, *also: type[Exception]) -> Iterator[None]:
    """Turn the ways in which wrong contents fail into one error."""
    try:
        yield
    except (Damage, ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        if isinstance(error, InputError) and InputError not in also:
            raise
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(
            f"{os.fspath(path)!r} is damaged, or is not a saved fit: {reason[:300]}. "
            "Restore it from a copy, or fit and save again."
        ) from None


def _function(protocol: Supplied, custom: bool) -> Callable[..., Any] | None:
    function = protocol.function if isinstance(protocol, CustomProtocol) else protocol
    if custom and not callable(function):
        raise InputError(
            "This fit has a CustomProtocol, and a saved fit holds no code. Supply the function "
            "again from Python: load(path, protocol=function)."
        )
    if function is not None and not custom:
        raise InputError("This fit has no CustomProtocol, so it takes none. Leave protocol out.")
    return function


def _problem(model: Model, counts: Counts, header: Header) -> Problem:
    """In formats 1 and 2 a fixed number of animals is that of a whole line, whatever its length."""
    now = specification(model)
    unscaled = frozenset(now.fixed).difference(header.get("fixed_by_length", ()))
    return prepare(now._replace(unscaled=unscaled), counts)


def _estimate(problem: Problem, header: Header, arrays: dict[str, np.ndarray]) -> Estimate:
    if [tuple(label) for label in header["labels"]] != problem.labels:
        raise Damage("its coefficients are not those that its formulas give on its counts")
    coefficients, covariance = _numbers(arrays, len(problem.labels))
    method, loglik, converged = header["method"], header["loglik"], header["converged"]
    if method not in METHODS or not math.isfinite(loglik) or not isinstance(converged, bool):
        raise Damage("its method, log-likelihood or convergence is not valid")
    given, summed = (_bound(problem, header[key]) for key in ("given_K", "summed_K"))
    likelihood = approximated(problem.likelihood, method)
    # Format 1 has no fits at the limit, and no ridge.
    at_limit = header["version"] > 1 and header["at_limit"] is True
    at, posterior = coefficients, EffectPosterior.none(len(problem.y), len(coefficients))
    if (effects := likelihood.effects).terms:
        if header["nodes"] not in range(1, 200) or arrays["effects"].shape != (effects.count,):
            raise Damage("its random effects do not match its formulas")
        likelihood = replace(likelihood, effects=replace(effects, nodes=int(header["nodes"])))
        at = problem.given(coefficients, arrays["effects"])
    if method != "mvn":
        ranged = _with_range(conditional(likelihood)[0], summed or given, at, at_limit)
        likelihood = replace(likelihood, engine=ranged.engine)
    if effects.terms and header["version"] > 2:
        posterior = _posterior(likelihood.effects, arrays, len(coefficients))
    elif effects.terms:
        # Format 2 has only the mode, from which the rest is worked out again.
        objective = objective_near(likelihood, method, ceiling=given, evaluations=2)
        posterior = posterior_at(objective, likelihood, coefficients, arrays["effects"], True)
    return Estimate(
        problem=problem,
        method=method,
        ceiling=given,
        likelihood=likelihood,
        coefficients=coefficients,
        covariance=covariance,
        loglik=float(loglik),
        ending=Ending.of(converged, at_limit),
        warnings=tuple(_warning(*pair) for pair in header["warnings"]),
        effects=posterior,
    )


def _posterior_arrays(posterior: EffectPosterior) -> dict[str, np.ndarray | None]:
    return {
        "effects": posterior.mode,
        "effects_centre": posterior.centre,
        "effects_shared_root": posterior.root.shared,
        "effects_own_root": posterior.root.own,
        "effects_weights": posterior.weights,
        "effects_slopes": posterior.slopes,
        "effects_freedom": posterior.freedom,
    }


def _posterior(effects: Effects, arrays: dict[str, np.ndarray], size: int) -> EffectPosterior:
    def member(name: str, *shape: int) -> np.ndarray:
        array = arrays[name].astype(float) if math.prod(shape) else np.zeros(shape)
        if array.shape != shape or not np.isfinite(array).all():
            raise Damage(f"its {name} do not match its formulas")
        return array

    count, shared, own, clusters = effects.count, effects.shared, effects.own, effects.clusters
    return EffectPosterior(
        effects,
        member("effects", count),
        member("effects_centre", count),
        Root(
            member("effects_shared_root", count, shared),
            member("effects_own_root", clusters, own, own),
        ),
        member("effects_weights", effects.nodes**own, clusters) if effects.nodes > 1 else None,
        member("effects_slopes", count, size),
        member("effects_freedom", shared),
    )


def _numbers(arrays: dict[str, np.ndarray], size: int) -> tuple[Vector, Covariance]:
    names = ("coefficients", "directions", "variances")
    coefficients, directions, variances = (arrays[name].astype(float) for name in names)
    if (coefficients.shape, directions.shape, variances.shape) != ((size,), (size, size), (size,)):
        raise Damage("its estimates do not match its labels")
    if not (np.isfinite([coefficients, *directions]).all() and (variances > 0).all()):
        raise Damage("its estimates are not valid numbers")
    if (ridge := arrays.get("ridge")) is not None and (
        ridge.shape != (size,) or not np.isfinite(ridge).all()
    ):
        raise Damage("its ridge does not match its labels")
    return coefficients, Covariance(directions, variances, ridge)


def _bound(problem: Problem, K: Any) -> int | None:
    if K is None:
        return None
    check_suits(problem.y, problem.structure.protocol, K)
    return checked_bound(K)


def _with_range(
    likelihood: Likelihood, K: int | None, coefficients: Vector, at_limit: bool
) -> Likelihood:
    if K is not None:
        return with_bound(likelihood, K)
    if likelihood.structure.has_closed_form(likelihood.survey.y.shape[1]):
        return likelihood
    if at_limit and not likelihood.structure.negbin_gains:
        return replace(likelihood, engine=InfiniteAbundance())
    if (exact := finite_sum(likelihood)) is not None:
        return replace(likelihood, engine=exact)
    if not likelihood.structure.allows_windows:
        raise Damage("its model needs a K, and it has none")
    from jaxnmix.core.windows import plan_windows

    # Whatever computes with these windows checks them, and widens them if it must.
    with jax.enable_x64(True):
        values: Any = link_values(likelihood, coefficients)
        windows = plan_windows(*as_closed(likelihood.structure, values, likelihood.survey))
    return replace(likelihood, engine=windows)


def _warning(name: str, message: str) -> JaxnmixWarning:
    kind = getattr(errors, name, None)
    known = isinstance(kind, type) and issubclass(kind, JaxnmixWarning)
    return (kind if kind and known else JaxnmixWarning)(str(message))


def _cell_probabilities(estimate: Estimate) -> np.ndarray:
    return np.array(Simulator(estimate.problem, estimate.conditional).probabilities)


def _check_function(estimate: Estimate, saved: np.ndarray | None) -> None:
    """Another function would quietly give other predictions, so it must give the same values."""
    cure = "Supply the function that the fit was made with."
    if saved is not None:
        found = _cell_probabilities(estimate)
        if found.shape != saved.shape or not np.allclose(found, saved, 1e-8, 0, equal_nan=True):
            raise InputError(f"This function does not give the saved cell probabilities. {cure}")
        return
    # Formats 1 and 2 have only the log-likelihood, which under random effects is approximate.
    with jax.enable_x64(True):
        value = estimate.objective().accurate(position(estimate)).value
    message = (
        f"With this function the log-likelihood is {value:.6f}, but the saved fit's is "
        f"{estimate.loglik:.6f}. {cure}"
    )
    if estimate.problem.random and not abs(value - estimate.loglik) < 0.01:
        warn(JaxnmixWarning(message))
    elif not (
        estimate.problem.random or math.isclose(value, estimate.loglik, rel_tol=1e-8, abs_tol=1e-6)
    ):
        raise InputError(message)
