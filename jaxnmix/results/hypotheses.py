"""Tests of one model against another."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxnmix.data.arrays import number_of_draws
from jaxnmix.data.counts import Counts
from jaxnmix.errors import InputError
from jaxnmix.inference.closure import closure, closure_fits, closure_models, in_periods
from jaxnmix.inference.ratios import LikelihoodRatioTest, likelihood_ratio
from jaxnmix.inference.simulation import generator
from jaxnmix.model.model import Model
from jaxnmix.results.fit import Fit, estimate_of


@dataclass(frozen=True, eq=False, repr=False)
class ClosureTest:
    """A small `pvalue` is evidence that the population is open. `note` says how it was found."""

    statistic: float
    # The weight of χ²(2) in the asymptotic null distribution, or NaN where there is none.
    delta: float
    pvalue: float
    note: str
    # The statistic of each simulated data set, or NaN if its fits failed.
    replicates: Float[np.ndarray, " replicates"]
    closed: Fit
    open: Fit

    @property
    def failed(self) -> int:
        return int(np.isnan(self.replicates).sum())

    def __repr__(self) -> str:
        failures = f" {self.failed:,} of them failed." if len(self.replicates) else ""
        return (
            f"Closure test against {self.open.model.dynamics} dynamics: statistic = "
            f"{self.statistic:.4g}, delta = {self.delta:.3g}, p = {self.pvalue:.3g}\n"
            f"{self.note}{failures}"
        )


def closure_test(
    model: Model,
    counts: Counts,
    *,
    period_length: int | str | None = None,
    time: str | None = None,
    simulate: int | None = None,
    seed: int | None = None,
    K: int | None = None,
    progress: bool | None = None,
) -> ClosureTest:
    """Test a closed population (gamma = 0, omega = 1) against the model's open dynamics.

    With LR = 2 (open loglik − closed loglik), p = ½ P(χ²₁ > LR) + δ P(χ²₂ > LR) (Dail and Madsen
    2011; Self and Liang 1987). A closed model is tested against constant dynamics.

    Args:
        model: The open model. Its closed counterpart is fitted too.
        counts: The counts, with the covariates that the formulas name.
        period_length: First regroups the visits into periods of this many days, as `Counts.regroup`
            does.
        time: The covariate that holds those days. By default they are the periods' own times.
        simulate: Takes the p-value from this many data sets simulated from the closed fit.
        seed: The seed for `simulate`.
        K: The largest N in the sums. By default it is chosen, as in `fit`.
        progress: Whether to show progress. By default a long run shows it on a terminal.

    Returns:
        A result with the `statistic` LR, `delta`, the `pvalue`, a `note` on how that was found, and
            the fits `closed` and `open`. A simulated test also has `replicates`, and how many
            `failed`. A small p-value is evidence that the population is open.

    Examples:
        >>> bool(nm.closure_test(model, counts).pvalue < 0.05)
        True
    """
    if simulate is not None:
        number_of_draws(simulate, "simulate")
        generator(seed, "replicates")
    elif seed is not None:
        raise InputError(
            "seed= is only used for a simulated null. Give simulate= too, such as 999."
        )
    models, counts = closure_models(model), in_periods(counts, period_length, time)
    closed, found = closure_fits(models, counts, K, progress, simulate is not None)
    result = closure(closed, found, simulate, seed, progress)
    return ClosureTest(*result, Fit(models[0], counts, closed), Fit(models[1], counts, found))


def likelihood_ratio_test(smaller: Fit, larger: Fit) -> LikelihoodRatioTest:
    """Test a model against one that contains it.

    Where the smaller model lies on the larger's boundary, as Poisson does for negbin and zip, the
    null distribution is a mixture of chi-squares (Self and Liang 1987). If the larger model fits
    worse, the p-value is NaN, with a warning.

    Args:
        smaller: The fit of the simpler model.
        larger: The fit of a model that contains it, to the same counts.

    Returns:
        A result with the `statistic`, the number of further coefficients `df`, the `pvalue`, and a
            `note` on how that was found.

    Examples:
        >>> larger = nm.fit(model.replace(lam="~ elev + cover"), counts)
        >>> nm.likelihood_ratio_test(fit, larger).df
        1
    """
    return likelihood_ratio(estimate_of(smaller), estimate_of(larger))
