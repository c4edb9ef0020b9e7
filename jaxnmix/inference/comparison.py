"""Information criteria, and the weights that they give a set of models."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from jaxnmix.data.arrays import whole_option
from jaxnmix.data.labels import listing
from jaxnmix.errors import ConvergenceWarning, IdentifiabilityWarning, InputError, warn
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.nesting import check_comparable
from jaxnmix.model.options import choose


def comparison(
    estimates: Mapping[str, Estimate], criterion: str | None, c_hat: float, n: int | None
) -> pd.DataFrame:
    """One row for each model, with the best first."""
    check_comparable({repr(name): one for name, one in estimates.items()})
    if not isinstance(c_hat, Real) or not 1 <= c_hat < np.inf:
        raise InputError(f"c_hat must be at least 1, not {c_hat!r}. For a smaller estimate, use 1.")
    fits = list(estimates.values())
    # Sites are the independent units, however often each is counted.
    sites = int((~np.isnan(fits[0].problem.y)).any((1, 2)).sum())
    k, loglik = np.array([one.rank for one in fits]), np.array([one.loglik for one in fits])
    criteria = _criteria(k, loglik, c_hat, sites if n is None else whole_option(n, "n"))
    criterion = criterion or ("QAIC" if c_hat > 1 else "AIC")
    scores = choose("criterion", criterion, criteria)
    if np.isnan(scores).any():
        raise InputError(
            f"{criterion} needs more sites than coefficients, and a model has {k.max()}. Use "
            "another criterion, or give the sample size as n=."
        )
    delta, converged = scores - scores.min(), np.array([one.converged for one in fits])
    weight = np.exp(-delta / 2) / np.exp(-delta / 2).sum()
    table = pd.DataFrame(
        {"k": k, "loglik": loglik, **criteria, "delta": delta, "weight": weight},
        pd.Index(list(estimates), name="model", tupleize_cols=False),
    ).assign(converged=converged & ~np.array([one.at_limit for one in fits]))
    if (unbounded := np.array([one.unbounded.any() for one in fits])).any():
        warn(
            IdentifiabilityWarning(
                f"These fits do not identify abundance, so neither does an average that includes "
                f"them: {listing(table.index[unbounded])}. See their warnings."
            )
        )
    if not converged.all():
        warn(
            ConvergenceWarning(
                f"These fits did not converge, so their ranks and all of the weights are "
                f"unreliable: {listing(table.index[~converged])}. See their warnings."
            )
        )
    return table.sort_values("delta", kind="stable")


def _criteria(k: np.ndarray, loglik: np.ndarray, c_hat: float, n: int) -> dict[str, np.ndarray]:
    def correction(k: np.ndarray) -> np.ndarray:
        return 2 * k * (k + 1) / np.where(n > k + 1, n - k - 1, np.nan)

    # An estimated c-hat counts as one more parameter.
    quasi_k = k + (c_hat > 1)
    aic, qaic = 2 * (k - loglik), 2 * (quasi_k - loglik / c_hat)
    return {
        "AIC": aic,
        "AICc": aic + correction(k),
        "BIC": k * np.log(n) - 2 * loglik,
        "QAIC": qaic,
        "QAICc": qaic + correction(quasi_k),
    }
