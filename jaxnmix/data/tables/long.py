"""A long table, with one row for each visit, as the arguments of `Counts`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.labels import label_text, listing
from jaxnmix.data.limits import check_size
from jaxnmix.data.tables.cells import (
    check_factors,
    count_column,
    number_column,
    site_column,
    typed_column,
)
from jaxnmix.data.tables.grid import Grid, Values, add_covariate, as_floats
from jaxnmix.data.tables.guess import refuse_several_species
from jaxnmix.data.tables.periods import Periods, check_years_apart, one_period, read_periods
from jaxnmix.data.tables.sites import SiteTable
from jaxnmix.data.tables.table import ROW_NAMES, Rows, Table, as_list, first_repeat
from jaxnmix.errors import InputError

# Where sites keep their own times, `to_frame` writes them under this name.
TIME_COLUMN = "period_time"


@dataclass(frozen=True)
class Roles:
    """The columns that say what was counted, where and when."""

    site: list[str]
    count: str
    period: str | None = None
    visit: str | None = None
    period_length: int | str | None = None
    time: str | None = None
    # The user said that there is one period, whatever the columns suggest.
    pooled: bool = False


def named_roles(
    table: Table, *, site: Any, period_length: Any = None, pooled: bool = False, **names: Any
) -> Roles:
    """The columns that the options name, each of which must exist and serve once."""
    sites = [table.find(name, "site") for name in as_list(site)]
    if names.get("time") is None and TIME_COLUMN in table.columns:
        names["time"] = TIME_COLUMN
    found = {role: table.find(name, role) for role, name in names.items() if name is not None}
    if not sites or "count" not in found:
        raise InputError("site= and count= must each name a column.")
    if period_length is not None and "period" not in found:
        raise InputError("period_length groups a column of days or dates. Name it with period=.")
    # One column of days can give both the periods and the order of their visits.
    keys = [*sites, found["count"], *{found.get("period"), found.get("visit")} - {None}]
    if len(set(keys)) < len(keys):
        raise InputError(f"One column has two roles in {listing(keys)}. Give each its own.")
    return Roles(sites, period_length=period_length, pooled=pooled, **found)


def long_arguments(
    table: Table, roles: Roles, site_table: Table | None = None, hidden: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The arguments of `Counts`. Columns become covariates, except for those in `hidden`."""
    if not len(table):
        raise InputError(f"There are no counts: {table.file or 'the table'} has no rows of data.")
    check_factors(table, site_table)
    site_codes, sites = site_column(table, roles.site)
    listed = None if site_table is None else SiteTable.read(site_table, roles.site)
    if listed is not None:
        site_codes, sites = listed.locate(table, roles.site, site_codes, sites), listed.labels
    refuse_several_species(table, site_codes)
    columns = _covariate_columns(table, roles)
    periods = one_period(table)
    if roles.period:
        days = columns[roles.period]
        periods = read_periods(table, roles.period, days, site_codes, roles.period_length)
    if table.file and not roles.pooled:
        others = {name: column for name, column in columns.items() if name != roles.period}
        check_years_apart(table, others, site_codes, periods)
    counts = _counts(table, roles, periods, columns)
    visit_codes, visits = _visits(table, roles, columns, site_codes, periods)
    shape = (len(sites), len(periods.labels), len(visits))
    check_size(*shape)
    grid = Grid(table, (site_codes, periods.codes, visit_codes), shape, ~np.isnan(counts))
    arguments: dict[str, Any] = {"y": grid.spread(counts, 3), "times": _times(grid, roles, periods)}
    arguments |= {"sites": sites, "periods": periods.labels, "visits": visits}
    for name in (name for name in columns if name not in hidden):
        values, levels = as_floats(columns[name])
        add_covariate(arguments, name, _place_covariate(grid, roles, name, values), levels)
    if listed is not None:
        listed.add_covariates(arguments, periods.labels, visits if roles.period is None else None)
    _report(table, arguments["y"], sites)
    return arguments | {"notes": table.notes}


def _covariate_columns(table: Table, roles: Roles) -> dict[str, pd.Series]:
    keys = (roles.period, roles.visit)
    # The parts of a compound site, such as its route, are covariates too.
    spent = {roles.count, TIME_COLUMN, ROW_NAMES, *(roles.site if len(roles.site) == 1 else ())}
    names = [name for name in table.columns if name in keys or name not in spent]
    return {name: typed_column(table, name, is_key=name in keys) for name in names}


def _counts(table: Table, roles: Roles, periods: Periods, columns: dict[str, pd.Series]) -> Values:
    counts = count_column(table, roles.count, periods.codes >= 0)
    if np.isnan(counts).all():
        raise InputError(f"There are no counts: every value in {roles.count!r} is missing.")
    for role, name in (("period", roles.period), ("visit", roles.visit)):
        if name:
            unplaced = columns[name].isna().to_numpy() & ~np.isnan(counts)
            table.refuse(unplaced, name, f"gives no {role}, but the row has a count. Fill it in.")
    return counts


def _visits(
    table: Table, roles: Roles, columns: dict[str, pd.Series], sites: Rows, periods: Periods
) -> tuple[Rows, pd.Index]:
    """Each row's visit: as labelled if the labels recur in every period, and otherwise by rank."""
    surveys = np.where(periods.codes < 0, -1, sites * len(periods.labels) + periods.codes)
    if roles.visit is None:
        dates = [name for name, column in columns.items() if column.dtype.kind == "M"]
        clock = roles.period if roles.period_length else next(iter(dates), None)
        ranks = _rank(surveys, None if clock is None else as_floats(columns[clock])[0])
        _check_repeats(table, ranks, surveys, columns[clock] if clock in dates else None)
        return ranks, pd.RangeIndex(1, ranks.max() + 2)
    codes, labels = pd.factorize(columns[roles.visit], sort=True)
    surveys = np.where(codes < 0, -1, surveys)
    _refuse_duplicates(table, roles, np.where(surveys < 0, -1, surveys * len(labels) + codes))
    ranks = _rank(surveys, codes)
    if labels.dtype.kind == "M" or len(labels) > 2 * (ranks.max() + 1):
        return ranks, pd.RangeIndex(1, ranks.max() + 2)
    if labels.dtype.kind == "f" and (labels % 1 == 0).all() and abs(labels).max() < 2**53:
        labels = labels.astype(np.int64)
    return np.where(surveys < 0, -1, codes), pd.Index(labels.tolist())


def _rank(surveys: Rows, order: np.ndarray | None) -> Rows:
    rows = np.arange(len(surveys)) if order is None else np.argsort(order, kind="stable")
    ranks = np.empty_like(surveys)
    ranks[rows] = pd.Series(surveys[rows]).groupby(surveys[rows], sort=False).cumcount()
    return np.where(surveys < 0, -1, ranks)


def _refuse_duplicates(table: Table, roles: Roles, cells: Rows) -> None:
    if (rows := first_repeat(cells)) is None:
        return
    names = dict.fromkeys(name for name in (*roles.site, roles.period, roles.visit) if name)
    visit = ", ".join(f"{n} {label_text(table.columns[n].iloc[rows[1]])}" for n in names)
    cure = "" if roles.period else ", or name the column of periods with period="
    raise InputError(
        f"One visit ({visit}) appears twice, in {table.line(*rows)}. Delete or renumber one of "
        f"them{cure}."
    )


def _check_repeats(table: Table, ranks: Rows, surveys: Rows, dates: pd.Series | None) -> None:
    """With no column of visits, a row entered twice would pass for a second visit."""
    if ranks.max() < 1:
        return
    order = "the rows" if dates is None else "their dates"
    table.note(f"Rows of the same site and period are repeat visits, in the order of {order}.")
    keys = surveys
    if dates is not None:
        moments = pd.factorize(dates)[0]
        keys = np.where((surveys < 0) | (moments < 0), -1, surveys * len(ranks) + moments)
    repeats = pd.Series(keys[keys >= 0]).duplicated().sum()
    if 10 * repeats < (ranks == 0).sum() and (rows := first_repeat(keys)):
        table.warn(
            f"The {table.line(*rows)} are read as two visits in one period, which is rare in this "
            "table. Delete one if it was entered twice, or number the visits in a column."
        )


def _times(grid: Grid, roles: Roles, periods: Periods) -> np.ndarray | None:
    if roles.time is None:
        return periods.times
    values = number_column(grid.table, roles.time, "is not a time. Write a whole number.")
    times, cells = grid.spread(values, 2), grid.cells(2)
    differs = (cells >= 0) & ~np.isnan(values) & (times.ravel()[cells] != values)
    grid.table.refuse(differs, roles.time, "is not the time in this site and period's other rows.")
    return times


def _place_covariate(grid: Grid, roles: Roles, name: str, values: Values) -> np.ndarray:
    """The period and visit columns also hold for the surveys that have no row."""
    for axis, key in ((1, roles.period), (2, roles.visit)):
        codes = grid.codes[axis]
        if name == key and grid.shape[axis] > 1:
            by_position = np.full(grid.shape[axis], np.nan)
            by_position[codes[codes >= 0]] = values[codes >= 0]
            if (by_position[codes] == values)[codes >= 0].all():
                return np.broadcast_to(by_position, grid.shape[: axis + 1])
    return grid.coarsest(name, values)


def _report(table: Table, y: np.ndarray, sites: pd.Index) -> None:
    if len(empty := sites[np.isnan(y).all(axis=(1, 2))]):
        table.note(f"These sites have no counts, and are kept as not surveyed: {listing(empty)}.")
    absent = y.size - len(table)
    is_unsettled = table.file and table.style.blank is None and len(table) >= 20
    if is_unsettled and 10 * absent > y.size and np.nanmin(y) == 1:
        table.warn(
            f"No count is zero, and {absent:,} visits have no row, so they are read as missed. "
            "Add rows for surveys that found nothing, or give blank='missed' to confirm."
        )
