"""Likelihood-ratio tests, with the mixture of chi-squares that a boundary calls for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from jaxnmix.errors import ApproximationWarning, ConvergenceWarning, InputError, warn
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.information import closure_weight
from jaxnmix.inference.nesting import Nesting, check_comparable, nesting

# Two maxima closer than this in log-likelihood are one, as far as the optimiser can tell.
SAME_MAXIMUM = 1e-5


class Null(NamedTuple):
    """A mixture of chi-squares: weights by degrees of freedom, or none if no such mixture holds."""

    weights: Mapping[int, float]
    note: str

    def pvalue(self, statistic: float) -> float:
        if statistic == 0:
            return 1.0
        if not self.weights or not statistic > 0:
            return math.nan
        from scipy.special import chdtrc

        tails = (weight * chdtrc(df, statistic) for df, weight in self.weights.items() if df)
        return float(sum(tails))


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest:
    """`df` counts the further coefficients, and `note` says how `pvalue` was found."""

    statistic: float
    df: int
    pvalue: float
    note: str

    def __repr__(self) -> str:
        return (
            f"Likelihood-ratio test: statistic = {self.statistic:.4g}, df = {self.df}, "
            f"p = {self.pvalue:.3g}\n{self.note}"
        )


def ratio_statistic(small: Estimate, large: Estimate) -> float:
    """Negative only if the larger model's optimisation failed."""
    gain = large.loglik - small.loglik
    return 0.0 if abs(gain) < SAME_MAXIMUM else 2 * gain


def null_distribution(large: Estimate, nested: Nesting) -> Null:
    free, edges = nested.interior, nested.boundary
    if nested.meaningless:
        return Null(
            {},
            f"The asymptotic test does not apply: {' and '.join(nested.meaningless)} have "
            "coefficients with no meaning under the null model.",
        )
    if not edges:
        return Null({free: 1.0}, f"The null distribution is χ²({free}).")
    where = f"The null model holds {' and '.join(edges)} on a boundary"
    if len(edges) == 1:
        distribution = f"½ χ²({free}) + ½ χ²({free + 1})"
        return Null(
            {free: 0.5, free + 1: 0.5}, f"{where}, so the null distribution is {distribution}."
        )
    reason = "the weights of the null distribution are unknown"
    if (
        set(edges) == {"gamma", "omega"}
        and not free
        and not large.problem.random
        and large.likelihood.structure.dynamics.survives
    ):
        if (delta := closure_weight(large)) is not None:
            distribution = "(½ − δ) χ²(0) + ½ χ²(1) + δ χ²(2)"
            return Null({1: 0.5, 2: delta}, f"{where}, so the null distribution is {distribution}.")
        reason = "the information about them is not positive definite, so δ = ½ stands in"
    most = free + len(edges)
    return Null(
        {most - 1: 0.5, most: 0.5},
        f"{where}, and {reason}. The p-value is from ½ χ²({most - 1}) + ½ χ²({most}), which is "
        "conservative.",
    )


def caveats(small: Estimate, large: Estimate, statistic: float) -> list[str]:
    """What else a reader of the p-value must know. Failures are also issued as warnings."""
    notes = []
    if statistic < 0:
        notes.append(
            f"The larger model fits worse, by {-statistic / 2:.3g} in log-likelihood, so its "
            "optimisation failed. Fit it again with start= near the smaller model's estimates."
        )
    elif not (small.converged and large.converged):
        notes.append("A fit did not converge, so the statistic is unreliable. See its warnings.")
    for note in notes:
        warn(ConvergenceWarning(note))
    if small.boundaries:
        notes.append(
            f"The null fit also has {' and '.join(small.boundaries)} on a boundary, which the "
            "asymptotic distribution does not allow for."
        )
    return notes


def likelihood_ratio(small: Estimate, large: Estimate) -> LikelihoodRatioTest:
    check_comparable({"The first model": small, "the second": large})
    nested = nesting(small.problem, large.problem)
    if (df := large.rank - small.rank) == 0:
        raise InputError("The two models are the same, so there is nothing to test.")
    statistic, null = ratio_statistic(small, large), null_distribution(large, nested)
    notes = [null.note, *caveats(small, large, statistic)]
    if not null.weights:
        warn(ApproximationWarning(f"{null.note} Test simpler models, or compare these by AIC."))
    return LikelihoodRatioTest(statistic, df, null.pvalue(statistic), " ".join(notes))
