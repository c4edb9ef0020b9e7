"""A long table, with one row for each visit, as the arguments of `Counts`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxnmix.data.labels import listing
from jaxnmix.data.limits import check_size
from jaxnmix.data.tables import checks
from jaxnmix.data.tables.cells import (
    check_factors,
    count_column,
    covariate_column,
    number_column,
    require,
    site_column,
    typed_column,
)
from jaxnmix.data.tables.grid import Grid, Gridded, Values, add_covariate, as_floats
from jaxnmix.data.tables.order import label_order, report_order
from jaxnmix.data.tables.periods import Periods, one_period, read_periods
from jaxnmix.data.tables.roles import TIME_COLUMN, Roles
from jaxnmix.data.tables.sites import SiteTable
from jaxnmix.data.tables.table import ROW_NAMES, Rows, Table
from jaxnmix.errors import InputError

Visits = Bool[np.ndarray, "sites periods visits"]

# Visits with no more labels than this keep them, however few rows an added table has.
_FEW_VISITS = 12


def long_arguments(
    table: Table, roles: Roles, site_table: Table | None = None, hidden: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The arguments of `Counts`. Columns become covariates, except for those in `hidden`."""
    if not len(table):
        raise InputError(f"There are no counts: {table.file or 'the table'} has no rows of data.")
    check_factors(table, site_table)
    columns = _typed_columns(table, roles)
    counts = _counts(table, roles, columns)
    site_codes, sites = site_column(table, roles.site)
    listed = None if site_table is None else SiteTable.read(site_table, roles.site)
    if listed is not None:
        site_codes, sites = listed.locate(table, roles.site, site_codes, sites), listed.labels
    checks.check_one_species(table, site_codes)
    periods = one_period(table)
    if roles.period:
        days = columns[roles.period]
        periods = read_periods(table, roles.period, days, site_codes, roles.period_length)
    if table.file and not roles.pooled:
        others = {name: column for name, column in columns.items() if name != roles.period}
        checks.check_years_apart(table, others, site_codes, periods.codes)
        for name, column in columns.items():
            if roles.period is None and column.dtype.kind == "M" and name not in table.headers:
                checks.check_dates_apart(table, name, column, site_codes)
    unplaced = (periods.codes < 0) | table.flagged(*roles.site)
    surveys = np.where(unplaced, -1, site_codes * len(periods.labels) + periods.codes)
    if roles.count_is_guessed:
        checks.check_counts_vary(table, roles.count, counts, surveys, site_codes)
    if table.file and roles.period and roles.period_length is None:
        checks.check_lone_periods(table, roles.period, site_codes, periods.codes)
    visit_codes, visits = _visits(table, roles, columns, surveys)
    table.log.stop_at_faults()

    shape = (len(sites), len(periods.labels), len(visits))
    check_size(*shape)
    grid = Grid(table, (site_codes, periods.codes, visit_codes), shape, ~np.isnan(counts))
    y, has_row = grid.spread(counts, 3), grid.spread(np.ones(len(table)), 3) == 1
    if table.file and listed is None and table.style.ignore_case is not False:
        checks.check_site_spellings(table, site_codes, sites, has_row.sum(axis=2))
    zeros = _absent_zeros(table, roles, y, has_row)
    y[zeros] = 0
    arguments: dict[str, Any] = {"y": y, "times": _times(grid, roles, periods)}
    arguments |= {"sites": sites, "periods": periods.labels, "visits": visits}
    for name in (name for name in columns if name not in hidden):
        values, levels = as_floats(columns[name])
        array = _place_covariate(grid, roles, name, values)
        _check_known_at_zeros(table, name, array, zeros)
        add_covariate(arguments, name, array, levels)
    if listed is not None:
        listed.add_covariates(arguments, periods.labels, visits if roles.period is None else None)
    if len(empty := sites[np.isnan(y).all(axis=(1, 2))]):
        table.log.note(
            f"These sites have no counts, and are kept as not surveyed: {listing(empty)}."
        )
    return arguments


def _typed_columns(table: Table, roles: Roles) -> dict[str, pd.Series]:
    """The columns of periods and visits, and the covariates."""
    keys = (roles.period, roles.visit)
    # The parts of a compound site, such as its route, are covariates too.
    spent = {roles.count, TIME_COLUMN, ROW_NAMES, *(roles.site if len(roles.site) == 1 else ())}
    for name in filter(None, keys):
        table.log.record(name, fault=None)
    return {
        name: typed_column(table, name, is_key=True)
        if name in keys
        else covariate_column(table, name)
        for name in table.columns
        if name in keys or name not in spent
    }


def _counts(table: Table, roles: Roles, columns: dict[str, pd.Series]) -> Values:
    dated = columns[roles.period].notna().to_numpy() if roles.period else True
    counts = count_column(table, roles.count, dated)
    if np.isnan(counts).all() and not table.log.faults:
        raise InputError(f"There are no counts: every value in {roles.count!r} is missing.")
    for role, name in (("period", roles.period), ("visit", roles.visit)):
        if name:
            unplaced = columns[name].isna().to_numpy() & ~np.isnan(counts)
            table.flag(unplaced, name, f"gives no {role}, but the row has a count. Fill it in.")
    return counts


def _visits(
    table: Table, roles: Roles, columns: dict[str, pd.Series], surveys: Rows
) -> tuple[Rows, pd.Index]:
    """Each row's visit: as labelled if the labels recur in every period, and otherwise by rank."""
    if roles.visit is None:
        ranks = _unlabelled_visits(table, roles, columns, surveys)
        return ranks, pd.RangeIndex(1, ranks.max() + 2)
    codes, labels = _ordered_visits(table, roles.visit, columns[roles.visit], surveys)
    surveys = np.where(codes < 0, -1, surveys)
    cells = np.where(surveys < 0, -1, surveys * len(labels) + codes)
    checks.check_visits_distinct(table, roles, cells)
    ranks = _rank(surveys, codes)
    most = max(2 * (ranks.max() + 1), _FEW_VISITS if roles.absent else 0)
    if labels.dtype.kind == "M" or len(labels) > most:
        return ranks, pd.RangeIndex(1, ranks.max() + 2)
    if labels.dtype.kind == "f" and (labels % 1 == 0).all() and abs(labels).max() < 2**53:
        labels = labels.astype(np.int64)
    return np.where(surveys < 0, -1, codes), pd.Index(labels.tolist())


def _ordered_visits(
    table: Table, name: str, column: pd.Series, surveys: Rows
) -> tuple[Rows, pd.Index]:
    codes, labels = pd.factorize(column, sort=True)
    is_text = column.dtype == "category" and table.columns[name].dtype != "category"
    if not is_text or len(labels) < 2:
        return codes, labels
    if (order := label_order(list(labels), codes, surveys)) is None:
        table.log.warn(
            f"The visits in {name!r} come in different orders in different rows, and are ordered "
            f"alphabetically: {listing(labels)}. Number them if their order matters, as it does "
            "for removal passes."
        )
        return codes, labels
    labels = labels[order.positions]
    # Alphabetical words, such as observers' names, are seldom passes whose order matters.
    if order.positions == sorted(order.positions) and not any(map(str.isdigit, "".join(labels))):
        order = order._replace(is_doubtful=False)
    report_order(table.log, f"The visits in {name!r} are", labels, order)
    return np.append(np.argsort(order.positions), -1)[codes], labels


def _unlabelled_visits(
    table: Table, roles: Roles, columns: dict[str, pd.Series], surveys: Rows
) -> Rows:
    """The rows of one site and period are its visits, in the order of their dates if any."""
    ranks = _rank(surveys, None)
    if ranks.max() < 1:
        return ranks
    dates = [name for name in columns if table.log.reading(name).kind == "dates"]
    clock = roles.period if roles.period_length else next(iter(dates), None)
    order = "the rows" if clock is None else repr(clock)
    table.log.note(f"Rows of the same site and period are repeat visits, in the order of {order}.")
    if clock is not None:
        require(table, clock)
        ranks = _rank(surveys, as_floats(columns[clock])[0])
    checks.check_repeat_visits(table, roles, surveys, [clock] if clock in dates else [])
    return ranks


def _rank(surveys: Rows, order: np.ndarray | None) -> Rows:
    rows = np.arange(len(surveys)) if order is None else np.argsort(order, kind="stable")
    ranks = np.empty_like(surveys)
    ranks[rows] = pd.Series(surveys[rows]).groupby(surveys[rows], sort=False).cumcount()
    return np.where(surveys < 0, -1, ranks)


def _times(grid: Grid, roles: Roles, periods: Periods) -> np.ndarray | None:
    if roles.time is None:
        return periods.times
    values = number_column(grid.table, roles.time, "is not a time. Write a whole number.")
    times, cells = grid.spread(values, 2), grid.cells(2)
    differs = (cells >= 0) & ~np.isnan(values) & (times.ravel()[cells] != values)
    grid.table.flag(differs, roles.time, "is not the time in this site and period's other rows.")
    grid.table.log.stop_at_faults()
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
    if grid.table.log.reading(name).fault:
        # Its gaps are the faulty cells, whose values nobody knows.
        style = replace(grid.table.style, fills_covariates=False)
        grid = replace(grid, table=replace(grid.table, style=style))
    return grid.coarsest(name, values)


def _absent_zeros(table: Table, roles: Roles, y: Gridded, has_row: Visits) -> Visits:
    """The visits that have no row because they found nothing. Other visits with none were missed.

    Only rows that were added up can have such visits, and only those that some site has a row for.
    """
    absent, blank = ~has_row & has_row.any(axis=0), table.style.blank
    number, none = f"{absent.sum():,} visits have no row", np.zeros(y.shape, dtype=bool)
    if roles.absent is None or not absent.any():
        is_unsettled = table.file and blank is None and len(table) >= 20
        if is_unsettled and 10 * absent.sum() > y.size and np.nanmin(y) == 1:
            table.log.warn(
                f"No count is zero, and {number}, so they are read as missed. Give rows='sum' and "
                "blank='zero' if they found nothing, or blank='missed' to confirm."
            )
        return none
    listing_them = "list the surveys that took place in surveys="
    if roles.absent == "missed" and blank == "zero":
        raise InputError(
            f"After select=, {number}, and not all can be zeros. Please {listing_them}."
        )
    # A table that can show a survey which found nothing has no row only where there was none.
    is_zero = blank == "zero" or (blank is None and roles.absent == "either" and np.nanmin(y) > 0)
    reading = f"{number}, and are read as {'surveys that found nothing' if is_zero else 'missed'}."
    if is_zero and (unseen := np.sum(~has_row.any(axis=0))):
        table.log.note(f"Visits that have no row at any site stay missed ({unseen:,} of them).")
    if blank is None:
        cure = "Give blank='zero' if they all took place, or blank='missed' if none did, or"
        table.log.warn(f"{reading} {cure} {listing_them}.")
    else:
        table.log.note(reading)
    return absent if is_zero else none


def _check_known_at_zeros(table: Table, name: str, array: Gridded, zeros: Visits) -> None:
    """A fit drops the counts whose covariates are missing, and dropping only zeros biases it."""
    if zeros.any() and (np.isnan(array)[(..., *[None] * (3 - array.ndim))] & zeros).any():
        fault = (
            f"Column {name!r} has no value for the surveys that found nothing. Give a table with "
            "a row for every survey in surveys=."
        )
        table.log.record(name, fault=table.log.reading(name).fault or fault)
