"""Tables of the random effects, of their standard deviations, and of the smooths."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnmix.data.formulas.random import RandomTerm
from jaxnmix.data.labels import label_text
from jaxnmix.errors import InputError
from jaxnmix.estimation.effects.posterior import EffectPosterior
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.tables import coefficient_index, from_link, in_given_order
from jaxnmix.model.effects.layout import Effects
from jaxnmix.model.effects.variances import Term, positions, term_by_term
from jaxnmix.model.local import Vector

_LOGARITHMS = ("sd", "range")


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
    correlations, whole = [], reported.copy()
    for root in covariance_roots(effects, reported):
        unit = root / np.sqrt((root**2).sum(1, keepdims=True))
        correlations.append((unit @ unit.T)[np.tril_indices(len(root), -1)])
    whole[_kinds(effects) == "cor"] = np.arctanh(np.concatenate(correlations))
    return whole


def natural_variances(effects: Effects, links: Vector) -> Vector:
    """From logarithms and Fisher's z, which are on the last axis."""
    with np.errstate(over="ignore"):
        return np.where(np.isin(_kinds(effects), _LOGARITHMS), np.exp(links), np.tanh(links))


def _kinds(effects: Effects) -> np.ndarray:
    return np.repeat(list(effects.sizes), list(effects.sizes.values()))


def variance_parameters(estimate: Estimate) -> Vector:
    """`sd`, `cor`, `range` and `rho`, in that order."""
    return estimate.coefficients[-_posterior(estimate).effects.variances :]


def random_effects(estimate: Estimate, level: float) -> pd.DataFrame:
    from scipy.sparse import eye_array

    posterior, problem = _posterior(estimate, smooth=False), estimate.problem
    labels, places = [], []
    for (name, term), own in zip(problem.random, problem.places, strict=True):
        if not term.is_smooth:
            labels += [
                (name, term.group, one, column)
                for one in level_labels(term)
                for column in term.terms
            ]
            places.append(own.ravel())
    chosen, count = np.concatenate(places), len(estimate.coefficients)
    rows = eye_array(count + len(posterior.mode), format="csr")[count + chosen]
    index = in_given_order(labels, ["parameter", "group", "level", "term"])
    return from_link(
        index, posterior.mode[chosen], estimate.standard_errors(rows), "identity", level
    )


def level_labels(term: RandomTerm) -> Sequence[str]:
    """Under gp and ar1 each has its place or time, after any group."""
    if term.points is None:
        return term.levels
    points = [", ".join(map(label_text, point)) for point in term.points]
    return [f"{level}:{point}" if level else point for level in term.levels for point in points]


def variance_components(estimate: Estimate, level: float) -> pd.DataFrame:
    """Intervals are made for log sd and log range, and for Fisher's z of each correlation."""
    effects, own = _posterior(estimate).effects, variance_parameters(estimate)
    steps = 1e-20j * np.eye(len(estimate.coefficients))[:, -len(own) :]
    jacobian = np.stack([log_sd_and_z(effects, own + step).imag for step in steps], 1) * 1e20
    index = coefficient_index(estimate.problem)[-len(own) :]
    se = estimate.covariance.standard_errors(jacobian)
    table = from_link(index, log_sd_and_z(effects, own), se, "identity", level)
    ends, kinds = ["estimate", "lower", "upper"], _kinds(effects)
    table[ends] = natural_variances(effects, table[ends].to_numpy().T).T
    table["se"] *= np.where(
        np.isin(kinds, _LOGARITHMS), table["estimate"], 1 - table["estimate"] ** 2
    )
    is_zero = (kinds == "sd") & term_by_term(Term.on_boundary, effects.terms, own)
    table.loc[is_zero, "estimate"] = 0.0
    # Effects with no variance have no range and no rho.
    zero = index.get_level_values("term").isin(index.get_level_values("term")[is_zero])
    table.loc[zero & ~is_zero, "estimate"] = np.nan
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
