"""A parameter's values, at the surveys that were fitted or at new covariates."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnmix.core.parameters import Parameter
from jaxnmix.data.formulas.variables import from_newdata
from jaxnmix.estimation.covariance import EXTREME
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.tables import Numbers, crossed, from_link, inverse_link, level_axes
from jaxnmix.model.likelihood import split
from jaxnmix.model.options import choose

_ROWS_AT_ONCE = 2**16


class Prediction(NamedTuple):
    index: pd.Index
    # Both on the link scale.
    value: Float[np.ndarray, " rows"]
    se: Float[np.ndarray, " rows"]


def parameter_of(estimate: Estimate, name: str) -> Parameter:
    return choose("parameter", name, {p.name: p for p in estimate.problem.structure.parameters})


def predict(estimate: Estimate, name: str, newdata: Any, level: float) -> pd.DataFrame:
    return from_link(
        *on_link_scale(estimate, name, newdata), parameter_of(estimate, name).link, level
    )


def on_link_scale(
    estimate: Estimate, name: str, newdata: Any, with_empty_sites: bool = False
) -> Prediction:
    """`with_empty_sites` turns lam into the mixture's mean, which under zip is lam (1 - psi)."""
    axes = level_axes(estimate.problem.counts, parameter_of(estimate, name).level)
    if newdata is None:
        index, shape = crossed(**axes), tuple(map(len, axes.values()))
    else:
        shape = (from_newdata(newdata, {})[1],)
        index = newdata.index if isinstance(newdata, pd.DataFrame) else pd.RangeIndex(*shape)
    matrix, offset = _rows(estimate, name, newdata)
    # Each term's place among all of the coefficients.
    places = split(estimate.likelihood, np.eye(len(estimate.coefficients)))
    own = places.get(name, np.zeros((0, len(estimate.coefficients))))
    value, shared = matrix @ own @ estimate.coefficients + offset, np.zeros(own.shape[1])
    if with_empty_sites and name == "lam" and "psi" in estimate.values:
        logit = estimate.values["psi"].item()
        value = value - np.logaddexp(0, logit)
        shared = -inverse_link("logit", np.array(logit))[0] * places.get("psi", shared[None])[0]
    rows = matrix.reshape(offset.size, -1) if matrix.size else np.zeros((offset.size, len(own)))
    blocks = np.array_split(rows, math.ceil(len(rows) / _ROWS_AT_ONCE) or 1)
    se = np.concatenate([estimate.covariance.standard_errors(b @ own + shared) for b in blocks])
    se = np.where(np.isnan(value), np.nan, se.reshape(value.shape))
    at_an_end = (value < -EXTREME) | ((value > EXTREME) & (name != "lam"))
    value = np.where(np.isnan(se) & ~(at_an_end & (name in estimate.boundaries)), np.nan, value)
    return Prediction(index, *(np.broadcast_to(part, shape).ravel() for part in (value, se)))


def _rows(estimate: Estimate, name: str, newdata: Any) -> tuple[Numbers, Numbers]:
    """The matrix and offset, which is NaN where a covariate is missing."""
    design = estimate.problem.designs.get(name)
    if design is None:
        return np.zeros((1, 0)), estimate.values[name].ravel()[:1]
    if newdata is not None:
        return design.rows(newdata)
    return design.matrix, np.where(design.missing, np.nan, design.offset)
