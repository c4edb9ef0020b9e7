"""Intervals for coefficients, for weighted sums of them, and for any function of them."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxnmix.core.parameters import Link
from jaxnmix.errors import ApproximationWarning, InputError, suggest, warn
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.profiles import Profile
from jaxnmix.inference.tables import Numbers, coefficient_index, from_link, inverse_link, wald
from jaxnmix.model.likelihood import split
from jaxnmix.model.local import Vector
from jaxnmix.model.options import choose
from jaxnmix.model.problem import Problem
from jaxnmix.progress import Progress


def weights_of(problem: Problem, terms: Mapping[Any, float]) -> Vector:
    """From weights by (parameter, term), or by a parameter that has only one term."""
    if not isinstance(terms, Mapping):
        raise InputError("The weights must be a dict, such as {('p', 'Intercept'): 1}.")
    weights = np.zeros(len(problem.labels))
    for key, weight in terms.items():
        name, term = key if isinstance(key, tuple) and len(key) == 2 else (key, None)
        choose("estimated parameter", name, problem.likelihood.sizes)
        known = [own for parameter, own in problem.labels if parameter == name]
        if term is None and len(known) > 1:
            raise InputError(f"{name} has several terms, so name one of: {', '.join(known)}.")
        if term is not None and term not in known:
            raise InputError(f"{name} has no term {term!r}. {suggest(term, known)}")
        if not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise InputError(f"The weight of {key!r} must be a finite number, not {weight!r}.")
        weights[problem.labels.index((name, term or known[0]))] += float(weight)
    if not weights.any():
        raise InputError("Give at least one weight that is not 0.")
    return weights


def confint(estimate: Estimate, method: str, level: float) -> pd.DataFrame:
    index = coefficient_index(estimate.problem)
    return _combinations(estimate, np.eye(len(index)), index, "identity", method, level)


def contrast(
    estimate: Estimate, terms: Mapping[Any, float], link: Link, method: str, level: float
) -> pd.DataFrame:
    weights = weights_of(estimate.problem, terms)
    table = _combinations(estimate, weights[None], pd.Index(["contrast"]), link, method, level)
    return _without_unestimated(estimate, table)


def _without_unestimated(estimate: Estimate, table: pd.DataFrame) -> pd.DataFrame:
    """Where abundance is unbounded, a value with no error is only where the search stopped."""
    is_known = table["se"].notna() | ~estimate.unbounded.any()
    return table.assign(estimate=table["estimate"].where(is_known))


def _combinations(
    estimate: Estimate,
    weights: Float[np.ndarray, "rows coefficients"],
    index: pd.Index,
    link: Link,
    method: str,
    level: float,
) -> pd.DataFrame:
    choose("interval method", method, dict.fromkeys(("wald", "profile")))
    _check_link(link)
    se = estimate.covariance.standard_errors(weights)
    table = from_link(index, weights @ estimate.coefficients, se, link, level)
    if method == "profile":
        ends = []
        with Progress("Profiling", len(weights)) as bar:
            for label, row in zip(index, weights, strict=True):
                ends.append(_profile_interval(estimate, row, label, level, len(weights) > 1))
                bar.advance()
        table[["lower", "upper"]] = inverse_link(link, np.array(ends))[0]
    return table


def _profile_interval(
    estimate: Estimate, weights: Vector, label: Any, level: float, is_one_of_many: bool
) -> tuple[float, float]:
    try:
        profile = Profile(estimate, weights, label)
    except InputError as error:
        if not is_one_of_many:
            raise
        warn(ApproximationWarning(f"The interval of {label[1]!r} is NaN. {error}"))
        return np.nan, np.nan
    return profile.interval(level)


def delta(
    estimate: Estimate, function: Callable[..., Any], link: Link, level: float
) -> pd.DataFrame:
    """The delta method for a JAX function of the params dict."""
    _check_link(link)
    if not callable(function):
        raise InputError(f"delta needs a function of the params dict, not {function!r}.")
    labels: list[Any] = []

    def twice(at: Array) -> tuple[Any, Any]:
        labels[:], values = flattened(function(split(estimate.likelihood, at)), jnp)
        return values, values

    with jax.enable_x64(True):
        try:
            # Reverse mode, since a user's function may have a rule for nothing else.
            results = jax.jit(jax.jacrev(twice, has_aux=True))(estimate.coefficients)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "JAX cannot differentiate this function. Write it with jax.numpy in place of "
                "numpy or math, and with jnp.where in place of if."
            ) from error
    jacobian, value = map(np.asarray, results)
    if link != "identity" and ((value < 0) | (value > (1 if link == "logit" else np.inf))).any():
        raise InputError(
            f"The function's values lie outside the range of link={link!r}. Remove it."
        )
    se = estimate.covariance.standard_errors(jacobian)
    return _without_unestimated(estimate, wald(pd.Index(labels), value, se, link, level))


def flattened(result: Any, xp: Any = np) -> tuple[list[Any], Numbers]:
    """The labels and values of a user's number, array, Series or dict of them."""
    if isinstance(result, pd.Series):
        return list(result.index), result.to_numpy(float)
    if not isinstance(result, Mapping):
        values = xp.ravel(xp.asarray(result, float))
        return list(range(len(values))), values
    parts = {name: flattened(value, xp) for name, value in result.items()}
    labels = [
        name if np.ndim(result[name]) == 0 else f"{name}[{label}]"
        for name, (own, _) in parts.items()
        for label in own
    ]
    return labels, xp.concatenate([values for _, values in parts.values()])


def _check_link(link: Any) -> None:
    choose("link", link, dict.fromkeys(get_args(Link)))
