"""Counts as a long table again, to export them or to sort their visits into new periods."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnmix.data.arrays import Place, first_true
from jaxnmix.data.covariates import Covariate, Levels, encode
from jaxnmix.data.labels import find_name
from jaxnmix.data.tables.log import Log
from jaxnmix.data.tables.long import place_rows
from jaxnmix.data.tables.roles import TIME_COLUMN, Request
from jaxnmix.data.tables.table import Style, Table
from jaxnmix.errors import InputError, suggest

# No formula can name these, so they cannot clash with a covariate that matters.
_SITE, _VISIT, _COUNT, _DAY = "`site`", "`visit`", "`count`", "`day`"


def long_columns(
    covariates: Mapping[str, Covariate], levels: Mapping[str, Levels], shape: tuple[int, ...]
) -> dict[str, np.ndarray | pd.Categorical]:
    """Each covariate with one value for every count, and labels as a Categorical."""
    columns: dict[str, np.ndarray | pd.Categorical] = {}
    for name, array in covariates.items():
        values = encode(name, array, levels[name]) if name in levels else array
        parts = {name: values}
        if values.ndim == 3 and values.shape != shape:
            # Occasions do not line up with a protocol's cells, so each gets a column.
            parts = {f"{name}.{k + 1}": values[..., k] for k in range(values.shape[2])}
        for header, part in parts.items():
            flat = np.broadcast_to(np.expand_dims(part, tuple(range(part.ndim, 3))), shape).ravel()
            is_label = name in levels
            columns[header] = pd.Categorical.from_codes(flat, levels[name]) if is_label else flat
    return columns


def long_frame(
    y: Float[np.ndarray, "sites periods cells"],
    times: Int[np.ndarray, "sites periods"],
    labels: tuple[pd.Index, pd.Index, pd.Index],
    covariates: Mapping[str, np.ndarray | pd.Categorical],
) -> pd.DataFrame:
    """The columns site, period, visit and count, then the covariates."""
    positions = np.unravel_index(np.arange(y.size), y.shape)
    keys = {
        name: _key(index, codes, keeps_order=name != "site")
        for name, index, codes in zip(("site", "period", "visit"), labels, positions, strict=True)
    }
    keys["count"] = y.ravel()
    is_timed = labels[1].dtype.kind == "i" and labels[1].is_monotonic_increasing
    implied = labels[1].to_numpy() if is_timed else np.arange(y.shape[1])
    if np.ptp(times - implied):
        keys[TIME_COLUMN] = times[positions[:2]]
    for name, values in covariates.items():
        if name not in keys:
            keys[name] = values
        elif (np.asarray(values, object) != np.asarray(keys[name], object)).any():
            keys[f"{name}_covariate"] = values
    return pd.DataFrame(keys)


def _key(labels: pd.Index, codes: Int[np.ndarray, "rows"], keeps_order: bool) -> object:
    if not keeps_order or (labels.dtype.kind == "i" and labels.is_monotonic_increasing):
        return labels[codes]
    return pd.Categorical.from_codes(codes, [str(label) for label in labels])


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
    table = Table.from_frame(columns, Style(fills_covariates=False), Log(), "counts")
    roles = Request([_SITE], _COUNT, _DAY, _VISIT if _VISIT in columns else None, period_length)
    with table.log.reporting():
        return place_rows(table, roles, hidden=(_DAY, _VISIT)).arguments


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
