"""A set of candidate models: fitted, compared and averaged."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.counts import Counts
from jaxnmix.errors import InputError, JaxnmixWarning, warn
from jaxnmix.estimation.estimate import Estimate, estimate
from jaxnmix.inference.averaging import ModelAverage
from jaxnmix.inference.comparison import comparison
from jaxnmix.inference.validation import cross_validation, folds_of
from jaxnmix.model.likelihood import split
from jaxnmix.model.model import Model, specification
from jaxnmix.model.problem import Problem, prepare_to_fit
from jaxnmix.progress import Progress
from jaxnmix.results.fit import Fit, estimate_of
from jaxnmix.results.species import fit_species

Fits = Mapping[str, Fit] | Iterable[Fit]


def fit_all(
    models: Mapping[str, Model] | Iterable[Model] | Model,
    counts: Counts | Mapping[str, Any],
    *,
    K: int | None = None,
    method: str = "exact",
    integration: str | None = None,
    progress: bool | None = None,
) -> dict[str, Fit]:
    """Fit many models to one data set, or one model to many. Each warning names its fit.

    A model also starts from the best simpler one in the set, which guards against a larger model
    ending below a smaller one.

    Args:
        models: Models by name or as a list, or one model for many data sets.
        counts: One `Counts`, or a dict of them by name, as `read_species` gives.
        K: The largest N in the sums. By default it is chosen, as in `fit`.
        method: "exact", or one of the approximations "asymptotic" and "mvn".
        integration: "quadrature" or "laplace", for random effects. The default is as in `fit`.
        progress: Whether to show progress. By default a long run shows it on a terminal.

    Returns:
        The fits by name. Models in a list are named by their options. For many data sets it is a
            `SpeciesFits`, which also has `trends` and `failures`.

    Examples:
        >>> list(nm.fit_all({"elev": model, "cover": model.replace(lam="~ cover")}, counts))
        ['elev', 'cover']
    """
    if isinstance(counts, Mapping):
        if not isinstance(models, Model):
            raise InputError("Give many models and one Counts, or one Model and a dict of Counts.")
        return fit_species(models, counts, integration, progress, K=K, method=method)
    named = _named(models, Model)
    problems = {name: _prepared(name, model, counts, integration) for name, model in named.items()}
    found: dict[str, Estimate] = {}
    for name, problem in problems.items():
        _warn_of(name, problem.warnings)
    with Progress("Fitting models", len(named), progress) as bar:
        for name in sorted(named, key=lambda name: len(problems[name].labels)):
            also = _simpler(problems[name], found.values())
            found[name] = estimate(problems[name], K=K, method=method, progress=False, also=also)
            bar.advance(note=str(name))
    for name in named:
        _warn_of(name, found[name].warnings[len(problems[name].warnings) :])
    return {name: Fit(model, counts, found[name]) for name, model in named.items()}


def cross_validate(
    models: Mapping[str, Model] | Iterable[Model],
    counts: Counts,
    folds: int = 10,
    *,
    seed: int,
    groups: str | None = None,
    K: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """How well each model predicts the counts of sites that it was not fitted to.

    Args:
        models: Models by name or as a list.
        counts: The counts, whose sites are divided into folds at random.
        folds: The number of folds. With fewer sites or groups than that, each is a fold.
        seed: The seed of the random numbers, a whole number.
        groups: A site covariate. Sites that share a value of it stay in one fold.
        K: The largest N in the sums. By default it is chosen, as in `fit`.
        progress: Whether to show progress. By default a long run shows it on a terminal.

    Returns:
        A row for each model, with the best first: the held-out `loglik`, its `difference` from the
            best, and the `se` of that difference.

    Examples:
        >>> models = {"elev": model, "cover": model.replace(lam="~ cover")}
        >>> nm.cross_validate(models, counts, folds=3, seed=1).index.tolist()
        ['elev', 'cover']
    """
    if not isinstance(counts, Counts):
        raise InputError(f"The counts must be a Counts, not a {type(counts).__name__}.")
    fold = folds_of(counts, folds, groups, seed)
    fits = fit_all(
        [models] if isinstance(models, Model) else models, counts, K=K, progress=progress
    )
    return cross_validation(_estimates(fits), fold, groups is None, progress)


def compare(
    fits: Fits, *, criterion: str | None = None, c_hat: float = 1.0, n: int | None = None
) -> pd.DataFrame:
    """A table of information criteria and weights, with the best model first.

    Args:
        fits: Fits to the same counts by the same method, by name or as a list.
        criterion: "AIC", "AICc", "BIC", "QAIC" or "QAICc", for the order, `delta` and `weight`. The
            default is AIC, or QAIC where `c_hat` is above 1.
        c_hat: Overdispersion, from `goodness_of_fit` on the largest model.
        n: The sample size in AICc and BIC. The default is the number of sites with counts.

    Returns:
        A row for each model, with its number of coefficients `k`, `loglik`, all five criteria,
            `delta`, `weight` and `converged`.

    Examples:
        >>> fits = nm.fit_all({"cover": model.replace(lam="~ cover"), "elev": model}, counts)
        >>> nm.compare(fits).index.tolist()
        ['elev', 'cover']
    """
    return comparison(_estimates(fits), criterion, c_hat, n)


def average(
    fits: Fits, *, criterion: str | None = None, c_hat: float = 1.0, n: int | None = None
) -> ModelAverage:
    """Abundance, trend and predictions averaged by the weights that `compare` gives.

    Args:
        fits: Fits to the same counts by the same method, by name or as a list.
        criterion: The criterion that sets the weights, as for `compare`.
        c_hat: Overdispersion, as for `compare`. It also inflates the variances.
        n: The sample size in AICc and BIC. The default is the number of sites with counts.

    Returns:
        A `ModelAverage`.

    Examples:
        >>> fits = nm.fit_all([model, model.replace(lam="~ cover")], counts)
        >>> nm.average(fits).abundance().shape
        (4, 4)
    """
    estimates = _estimates(fits)
    next(iter(estimates.values())).problem.warn_of_changing_effort()
    return ModelAverage(estimates, comparison(estimates, criterion, c_hat, n)["weight"], c_hat)


def _estimates(fits: Fits) -> dict[str, Estimate]:
    return {name: estimate_of(one) for name, one in _named(fits, Fit).items()}


def _named(items: Any, kind: type) -> dict[str, Any]:
    """Models or fits by name. Those in a list are named by their model's options."""
    listed = items.values() if isinstance(items, Mapping) else items
    listed = list(listed) if isinstance(listed, Iterable) else []
    if not listed or not all(isinstance(item, kind) for item in listed):
        raise InputError(f"Give a list of {kind.__name__} objects, or a dict of them by name.")
    if isinstance(items, Mapping):
        return dict(items)
    names = [repr(getattr(item, "model", item)) for item in listed]
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names, 1)]
    return dict(zip(names, listed, strict=True))


def _warn_of(name: str, warnings: Iterable[JaxnmixWarning]) -> None:
    for warning in warnings:
        warn(type(warning)(f"In the model {name!r}: {warning}"))


def _prepared(name: str, model: Model, counts: Counts, integration: str | None) -> Problem:
    try:
        return prepare_to_fit(specification(model), counts).integrated_by(integration)
    except InputError as error:
        raise InputError(f"In the model {name!r}: {error}") from None


def _simpler(problem: Problem, fitted: Iterable[Estimate]) -> list[dict[str, np.ndarray]]:
    """The estimates of the best fit with the same dynamics and only some of these terms."""
    dynamics, labels = problem.structure.dynamics, problem.labels
    inside = [
        one
        for one in fitted
        if one.converged
        and not one.at_limit
        and one.problem.structure.dynamics == dynamics
        and set(one.problem.labels) <= set(labels)
    ]
    if not inside:
        return []
    best = max(inside, key=lambda one: one.loglik)
    known = dict(zip(best.problem.labels, best.coefficients, strict=True))
    params = split(problem.likelihood, np.array([known.get(label, 0.0) for label in labels]))
    return [{name: params[name] for name in best.params}]
