"""Refits of replicate data sets, with their failures counted."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from jaxnmix.data.arrays import number_of_draws
from jaxnmix.data.community import is_community
from jaxnmix.errors import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    InputError,
    SingularHessianWarning,
    warn,
)
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.estimation.refits import Replicate, refit
from jaxnmix.inference.simulation import Simulator, generator, new_effects
from jaxnmix.model.options import choose
from jaxnmix.progress import Progress

Result = TypeVar("Result")

# Up to this share of failures cannot hide either end of a 95% interval.
_HARMLESS = 0.025


def replicates_of(estimate: Estimate, kind: str, n: int, seed: int) -> Iterator[Replicate]:
    choose("kind of bootstrap", kind, dict.fromkeys(("parametric", "sites")))
    count, rng, y = number_of_draws(n, "n"), generator(seed, "replicates"), estimate.problem.y
    if kind == "parametric" and estimate.problem.random:
        return (_with_new_effects(estimate, rng) for _ in range(count))
    if kind == "parametric":
        simulator = Simulator(estimate.problem, estimate.coefficients)
        return map(Replicate, simulator.replicates(rng, count))
    unit = _independent_units(estimate)
    counted = np.unique(unit[~np.isnan(y).all((1, 2))])
    if len(counted) < 2:
        raise InputError("One site cannot be resampled. Use kind='parametric'.")
    picks = (rng.choice(counted, len(counted)) for _ in range(count))
    return (Replicate(y, 1.0 * np.bincount(own, minlength=len(y))[unit]) for own in picks)


def _independent_units(estimate: Estimate) -> np.ndarray:
    """Each site's unit of resampling: itself, or the group whose random effects it shares."""
    if is_community(estimate.problem.counts):
        raise InputError("Sites cannot be resampled in a community. Use kind='parametric'.")
    effects = estimate.likelihood.effects
    for (_, source), term in zip(estimate.problem.random, effects.terms, strict=True):
        if not (term.is_own or source.is_smooth):
            raise InputError(
                f"Sites cannot be resampled, since the random effects of {source.group} cut across "
                "them and tie them together. Use kind='parametric'."
            )
    return np.asarray(effects.cluster) if effects.own else np.arange(len(estimate.problem.y))


def _with_new_effects(estimate: Estimate, rng: np.random.Generator) -> Replicate:
    problem, coefficients = estimate.problem, estimate.coefficients
    effects = new_effects(problem, coefficients, rng, estimate.effects.mode)
    y = Simulator(problem, problem.given(coefficients, effects)).draw(rng, 1)[1][0]
    return Replicate(y, effects=effects)


def refitted(
    estimate: Estimate, kind: str, n: int, seed: int, progress: bool | None
) -> Iterator[tuple[Replicate, Estimate | None]]:
    """Each replicate in turn with its estimate, or with None where its fit failed."""
    replicates, sources = itertools.tee(replicates_of(estimate, kind, n, seed))
    # A resample can lose every site that a term rests on, which leaves that term at its start.
    strict = kind == "sites" and not is_singular(estimate)
    lost = infinite = 0
    fits = (one if one and one.converged else None for one in refit(estimate, replicates, int(n)))
    for one in watched(fits, int(n), progress):
        if one is not None and strict and not one.at_limit and is_singular(one):
            lost, one = lost + 1, None
        infinite += one is not None and one.at_limit
        yield next(sources), one
    if lost > _HARMLESS * n:
        warn(
            ConvergenceWarning(
                f"{lost:,} of {n:,} resamples lost every site that some term or level rests on, "
                "and are left out. Merge the rare levels, or use kind='parametric'."
            )
        )
    if infinite > _HARMLESS * n and not estimate.unbounded.any():
        warn(
            IdentifiabilityWarning(
                f"In {infinite:,} of {n:,} replicates abundance ran to infinity, so its interval "
                "has no upper end. A statistic that is NaN there leaves those replicates out."
            )
        )


def is_singular(estimate: Estimate) -> bool:
    return any(isinstance(warning, SingularHessianWarning) for warning in estimate.warnings)


def watched(
    results: Iterable[Result | None], total: int, show: bool | None
) -> Iterator[Result | None]:
    """The same results, with a progress bar, and a warning at the end if many are None."""
    failed = 0
    with Progress("Refitting", total, show) as bar:
        for result in results:
            failed += result is None
            bar.advance(note=f"{failed} failed")
            yield result
    if failed > _HARMLESS * total:
        warn(
            ConvergenceWarning(
                f"{failed:,} of {total:,} replicates could not be fitted, and are left out, so "
                "the rest may understate the uncertainty. A simpler model may fail less often."
            )
        )


def monte_carlo_pvalue(observed: float, replicates: np.ndarray) -> float:
    """The observed value counts as one more draw, which keeps the test's size exact."""
    kept = replicates[~np.isnan(replicates)]
    if not len(kept) or np.isnan(observed):
        return np.nan
    return float((1 + (kept >= observed).sum()) / (1 + len(kept)))
