"""Cross-validation over folds of sites."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnmix.data.arrays import whole_option
from jaxnmix.data.counts import Counts
from jaxnmix.errors import ConvergenceWarning, InputError, warn
from jaxnmix.estimation.estimate import Estimate, objective_near
from jaxnmix.estimation.refits import Replicate, position, refit
from jaxnmix.inference.nesting import check_comparable
from jaxnmix.inference.resampling import is_singular
from jaxnmix.inference.simulation import generator
from jaxnmix.inference.tables import site_groups
from jaxnmix.progress import Progress

Folds = Int[np.ndarray, " sites"]


def folds_of(counts: Counts, folds: int, groups: str | None, seed: int) -> Folds:
    """Each site's fold, or -1 if it has no counts. Groups stay whole."""
    rng, counted = generator(seed, "folds"), ~np.isnan(counts.y).all((1, 2))
    codes = np.arange(len(counted)) if groups is None else site_groups(counts, groups)[0]
    units, unit = np.unique(codes[counted], return_inverse=True)
    if (count := min(whole_option(folds, "folds"), len(units))) < 2:
        raise InputError("Cross-validation needs at least 2 folds, and as many sites or groups.")
    fold = np.full(len(counted), -1)
    fold[counted] = (rng.permutation(len(units)) % count)[unit]
    return fold


def cross_validation(
    estimates: Mapping[str, Estimate], fold: Folds, by_site: bool, progress: bool | None
) -> pd.DataFrame:
    """The error of a difference is over sites where they are independent, and else over folds."""
    check_comparable({repr(name): one for name, one in estimates.items()})
    count, terms = fold.max() + 1, {}
    held_out = [fold == number for number in range(count)]
    by_site &= not any(one.problem.random for one in estimates.values())
    with Progress("Cross-validating", count * len(estimates), progress) as bar:
        for name, original in estimates.items():
            kept = (np.where(out[:, None, None], np.nan, original.problem.y) for out in held_out)
            parts = []
            for out, trained in zip(
                held_out, refit(original, map(Replicate, kept), count), strict=True
            ):
                part = _held_out(original, trained, out)
                parts.append(part if by_site else [part.sum()])
                bar.advance(note=str(name))
            terms[name] = np.concatenate(parts)
    table = pd.DataFrame(terms)
    for name in table.columns[table.isna().any()]:
        warn(
            ConvergenceWarning(
                f"The model {name!r} could not predict every fold: a refit failed, or some term "
                "rests on the sites of one fold alone. Merge rare levels, or use more folds."
            )
        )
    loglik = table.sum(skipna=False)
    differences = table.sub(table[loglik.fillna(-np.inf).idxmax()], axis=0)
    errors = differences.std(skipna=False) * math.sqrt(len(table))
    result = pd.DataFrame({"loglik": loglik, "difference": loglik - loglik.max(), "se": errors})
    return result.rename_axis("model").sort_values("loglik", ascending=False, kind="stable")


def _held_out(
    original: Estimate, trained: Estimate | None, out: np.ndarray
) -> Float[np.ndarray, " terms"]:
    """log P(each held-out site's counts | the others'), or under random effects of them all."""
    failure = np.full(out.sum(), np.nan)
    if trained is None or not trained.converged:
        return failure
    if is_singular(trained) and not (is_singular(original) or trained.at_limit):
        return failure
    engine = trained.likelihood.engine
    whole = replace(trained.likelihood, survey=original.likelihood.survey)
    if engine.has_range and original.likelihood.engine.has_range:
        engine = max(engine, original.likelihood.engine, key=lambda one: one.bound or math.inf)
    frequencies = np.ones(len(out)) if original.problem.random else 1.0 * out
    objective = objective_near(
        replace(whole, engine=engine), original.method, frequencies, ceiling=original.ceiling
    )
    point = objective.accurate(position(trained))
    if original.problem.random:
        return np.array([point.value - trained.loglik])
    return objective.evaluator.by_site(point.terms.value)[out]
