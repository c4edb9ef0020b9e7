"""The values of a formula's names, from counts or from new data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.counts import Counts
from jaxnmix.data.covariates import (
    Covariate,
    Levels,
    as_covariate,
    collapse,
    encode,
    named_columns,
)
from jaxnmix.data.formulas.values import Factor, Value, as_factor
from jaxnmix.data.labels import find_name, label_text
from jaxnmix.errors import InputError, suggest

_AXES = {"site": 1, "step": 2, "period": 2, "visit": 3}
_BUILT_IN = {"site": 0, "period": 1, "visit": 2, "occasion": 2}


def level_shape(counts: Counts, level: str) -> tuple[int, ...]:
    """The full shape of a level's rows."""
    sites, periods, _ = counts.y.shape
    return (sites, periods - (level == "step"), counts.occasions)[: _AXES[level]]


def from_counts(name: str, counts: Counts, level: str, parameter: str = "") -> Value:
    """A covariate with one axis for each of the level's, of length 1 where it does not vary."""
    array, levels = _lookup(name, counts)
    axes = _AXES[level]
    values = array if levels is None else encode(name, array, levels)
    full: Covariate = np.expand_dims(values, tuple(range(values.ndim, 3)))
    if max(full.shape[axes:], default=1) > 1:
        kind = "visit" if full.shape[2] > 1 else "period"
        unit = "site" if axes == 1 else "site and period"
        cure = f"Use it in the formula for p, or reduce it to one value for each {unit}"
        if kind == "period" and parameter == "lam":
            cure = (
                "A separate abundance for each period needs dynamics='reshuffle'. Otherwise lam is "
                "the abundance at the start, and the covariate can go on a rate such as gamma"
            )
        raise InputError(
            f"{name!r} is a {kind} covariate, but this parameter has one value for each {unit}. "
            f"{cure}."
        )
    if level == "step" and full.shape[1] > 1:
        full = full[:, :-1]
    return _value(collapse(full.reshape(full.shape[:axes])), levels)


def _lookup(name: str, counts: Counts) -> tuple[Covariate, Levels | None]:
    covariates = {**counts.site_covs, **counts.period_covs, **counts.visit_covs}
    if (found := find_name(name, covariates)) is not None:
        return covariates[found], counts.levels.get(found)
    if (found := find_name(name, _BUILT_IN)) is None:
        known = dict.fromkeys([*covariates, "site", "period", "visit"])
        raise InputError(f"there is no covariate {name!r}. {suggest(name, known)}")
    axis = _BUILT_IN[found]
    labels = (counts.sites, counts.periods, counts.visits)[axis]
    is_number = labels.dtype.kind in "iuf"
    array, levels = as_covariate(name, labels, None if is_number else labels.unique())
    return array.reshape((1,) * axis + (-1,)), levels


def _value(array: Covariate, levels: Levels | None) -> Value:
    return array if levels is None else Factor(array, tuple(map(label_text, levels)), is_text=True)


def from_newdata(newdata: Any, is_label: Mapping[str, bool]) -> tuple[dict[str, Value], int]:
    """The named columns, each of the kind that it had in training, and the number of rows."""
    columns = named_columns(newdata, "newdata")
    shapes = {np.shape(column) for column in columns.values()} - {()}
    if any(len(shape) > 1 for shape in shapes) or len(shapes - {(1,)}) > 1:
        raise InputError("each column of newdata must be one value, or a list of one length.")
    rows = len(newdata) if isinstance(newdata, pd.DataFrame) else np.broadcast_shapes(1, *shapes)[0]
    values = {}
    for name, labelled in is_label.items():
        if (found := find_name(name, columns)) is None:
            raise InputError(f"newdata has no column {name!r}. {suggest(name, columns)}")
        array, levels = as_covariate(name, columns[found])
        if levels is not None and not labelled:
            array, levels = _unlabelled(name, array), None
        array = np.broadcast_to(array, (rows,))
        value = _value(array if levels is None else encode(name, array, levels), levels)
        values[name] = as_factor(value) if labelled else value
    return values, rows


def _unlabelled(name: str, array: Covariate) -> Covariate:
    """Numbers that came as a Categorical or as text."""
    try:
        return np.where(pd.isna(array), np.nan, array).astype(np.float64)
    except ValueError as error:
        raise InputError(f"{name!r} in newdata must hold numbers or dates ({error}).") from None
