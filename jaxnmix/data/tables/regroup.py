"""Visits sorted into new periods by their days."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnmix.data.arrays import Place, first_true
from jaxnmix.data.labels import find_name
from jaxnmix.data.tables.long import Roles, long_arguments
from jaxnmix.data.tables.table import Style, Table
from jaxnmix.errors import InputError, suggest

# No formula can name these, so they cannot clash with a covariate that matters.
_SITE, _VISIT, _COUNT, _DAY = "`site`", "`visit`", "`count`", "`day`"


def regrouped_arguments(
    y: Float[np.ndarray, "sites periods visits"],
    visits: pd.Index,
    covariates: Mapping[str, np.ndarray | pd.Categorical],
    period_length: int | str,
    time: str,
    place: Place,
) -> dict[str, Any]:
    """The arguments of `Counts`, as a long table with this `period_length` would give them."""
    days = _days(y, covariates, time, place)
    site, _, visit = np.unravel_index(np.arange(y.size), y.shape)
    is_calendar = isinstance(period_length, str)
    columns = {**covariates, _SITE: site, _COUNT: y.ravel()}
    columns[_DAY] = pd.to_datetime(days, unit="D") if is_calendar else days
    if y.shape[1] == 1:
        columns[_VISIT] = pd.Categorical.from_codes(visit, visits)
    table = Table.from_frame(columns, Style(fills_covariates=False), [], "counts")
    roles = Roles([_SITE], _COUNT, _DAY, _VISIT if _VISIT in columns else None, period_length)
    return long_arguments(table, roles, hidden=(_DAY, _VISIT))


def _days(
    y: Float[np.ndarray, "sites periods visits"],
    covariates: Mapping[str, np.ndarray | pd.Categorical],
    time: str,
    place: Place,
) -> Float[np.ndarray, "rows"]:
    name = find_name(time, covariates)
    if name is None:
        raise InputError(f"time={time!r} is not a covariate. {suggest(time, covariates)}")
    if isinstance(covariates[name], pd.Categorical):
        raise InputError(f"time={time!r} holds labels. Name a covariate of days or dates.")
    days = np.reshape(covariates[name], y.shape)
    if (undated := ~np.isfinite(days) & ~np.isnan(y)).any():
        raise InputError(f"{name!r} is missing for the count at {place(first_true(undated))}.")
    latest = np.fmax.accumulate(np.fmax.reduce(days, axis=2), axis=1)
    if (early := days[:, 1:] < latest[:, :-1, None]).any():
        site, period, visit = first_true(early)
        raise InputError(
            f"{name!r} goes back in time at {place((site, period + 1, visit))}. To regroup several "
            "periods, name a covariate that runs on through all of them, such as the date."
        )
    return days.ravel()
