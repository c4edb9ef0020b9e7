"""Tables of the random effects, of their standard deviations, and of the smooths."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnmix.errors import InputError
from jaxnmix.estimation.effects.posterior import EffectPosterior
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.tables import coefficient_index, from_link, in_given_order
from jaxnmix.model.effects.layout import Effects
from jaxnmix.model.effects.variances import Term, positions, term_by_term
from jaxnmix.model.local import Vector


def _posterior(estimate: Estimate, smooth: bool | None = None) -> EffectPosterior:
    kinds = {term.is_smooth for _, term in estimate.problem.random}
    if not kinds or smooth not in (None, *kinds):
        what = "smooth, such as s(elev)" if smooth else "random effect, such as (1 | region)"
        raise InputError(f"This model has no {what}. Add one to a formula.")
    return estimate.effects


def covariance_roots(effects: Effects, reported: Vector) -> list[Float[np.ndarray, "size size"]]:
    """Each term's Cholesky factor, in the units of its columns."""
    pairs = zip(effects.terms, positions(effects.terms), strict=True)
    return [term.root(term.to_entries(reported[own])) for term, own in pairs]


def log_sd_and_z(effects: Effects, reported: Vector) -> Vector:
    """With Fisher's z of the correlations themselves, in place of the partial ones."""
    correlations = []
    for root in covariance_roots(effects, reported):
        unit = root / np.sqrt((root**2).sum(1, keepdims=True))
        correlations.append((unit @ unit.T)[np.tril_indices(len(root), -1)])
    return np.append(reported[: effects.sizes["sd"]], np.arctanh(np.concatenate(correlations)))


def variance_parameters(estimate: Estimate) -> Vector:
    """`sd` and then `cor`."""
    return estimate.coefficients[-_posterior(estimate).effects.variances :]


def random_effects(estimate: Estimate, level: float) -> pd.DataFrame:
    from scipy.sparse import eye_array

    posterior, problem = _posterior(estimate, smooth=False), estimate.problem
    labels, places = [], []
    for (name, term), own in zip(problem.random, problem.places, strict=True):
        if not term.is_smooth:
            labels += [
                (name, term.group, one, column) for one in term.levels for column in term.terms
            ]
            places.append(own.ravel())
    chosen, count = np.concatenate(places), len(estimate.coefficients)
    rows = eye_array(count + len(posterior.mode), format="csr")[count + chosen]
    index = in_given_order(labels, ["parameter", "group", "level", "term"])
    return from_link(
        index, posterior.mode[chosen], estimate.standard_errors(rows), "identity", level
    )


def variance_components(estimate: Estimate, level: float) -> pd.DataFrame:
    """Intervals are made for log sd, and for Fisher's z of each correlation."""
    effects, own = _posterior(estimate).effects, variance_parameters(estimate)
    count = effects.sizes["sd"]

    steps = 1e-20j * np.eye(len(estimate.coefficients))[:, -len(own) :]
    jacobian = np.stack([log_sd_and_z(effects, own + step).imag for step in steps], 1) * 1e20
    index = coefficient_index(estimate.problem)[-len(own) :]
    se = estimate.covariance.standard_errors(jacobian)
    table = from_link(index, log_sd_and_z(effects, own), se, "identity", level)
    ends, is_sd = ["estimate", "lower", "upper"], np.arange(len(own)) < count
    table[ends] = np.where(is_sd[:, None], np.exp(table[ends]), np.tanh(table[ends]))
    table["se"] *= np.where(is_sd, table["estimate"], 1 - table["estimate"] ** 2)
    table.loc[is_sd & term_by_term(Term.on_boundary, effects.terms, own), "estimate"] = 0.0
    return table


def smooths(estimate: Estimate) -> pd.DataFrame:
    """The trace of the matrix that takes unpenalised coefficients to penalised ones (Wood 2017)."""
    posterior, problem = _posterior(estimate, smooth=True), estimate.problem
    rows = {
        (name, term.group): (
            len(term.terms) + posterior.freedom[own].sum(),
            len(term.terms) + own.size,
        )
        for (name, term), own in zip(problem.random, problem.places, strict=True)
        if term.is_smooth
    }
    index = in_given_order(list(rows), ["parameter", "smooth"])
    return pd.DataFrame(list(rows.values()), index, ["edf", "most"])
