"""Counts and captures from files."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxnmix.data.counts import Counts
from jaxnmix.data.files.source import FilePath, Reader, drop_columns
from jaxnmix.data.tables.captures import Survey, capture_arguments
from jaxnmix.data.tables.layout import Request, as_long
from jaxnmix.data.tables.long import long_arguments
from jaxnmix.data.tables.selection import select_rows
from jaxnmix.data.tables.table import Style, as_list


def read_counts(
    path: FilePath,
    *,
    site: str | Sequence[str] | bool | None = None,
    count: str | Sequence[str] | None = None,
    period: str | bool | None = None,
    visit: str | bool | None = None,
    period_length: int | str | None = None,
    time: str | None = None,
    across: str | None = None,
    n_periods: int | None = None,
    sites: FilePath | pd.DataFrame | None = None,
    select: Mapping[str, Any] | None = None,
    ignore: Sequence[str] = (),
    factors: Sequence[str] = (),
    blank: str | None = None,
    missing: Sequence[str | float] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    ignore_case: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    sites_sheet: str | None = None,
) -> Counts:
    """Counts from a CSV, TSV or xlsx file, with a row for each visit or with numbered columns.

    Columns with obvious names need no options. Each choice that was made is in the result's
    `notes`, and whatever is ambiguous gets a message that names the option that settles it.

    Args:
        site, period, visit, period_length, time, factors, dayfirst, ignore_case: As for
            `Counts.from_frame`. `period=False` or `visit=False` says that there is no such
            column, and `site=False` that each row is a site.
        count: The column of counts, the stem of numbered columns, or a list of columns.
        across: Whether several columns of counts are "visits", "periods" or "sites".
        n_periods: The periods that the columns of counts divide into, as for unmarked.
        sites: A file or data frame with one row for each site, and its covariates.
        select: Keeps the rows with these values, such as `{"species": "Wren"}`.
        ignore: Columns to leave out.
        blank: Whether a blank count is "zero" or "missed". It also settles the surveys that have
            no row for the species in `select`.
        missing: More spellings of a missing value, such as -999.
        decimal: The decimal mark, "." or ",".
        encoding, separator: Of a text file, where the automatic choice is wrong.
        sheet, sites_sheet: The sheets of a workbook that hold the counts and the sites.
    """
    style = Style(blank, decimal, dayfirst, ignore_case, missing, factors)
    reader = Reader(style, encoding, separator, _names(site, count, period, visit))
    request = Request(site, count, period, visit, period_length, time, across, n_periods)
    table = select_rows(reader.table(path, sheet), select, request)
    table, listed = drop_columns(table, reader.sites(sites, sites_sheet, path), ignore)
    return Counts(**long_arguments(*as_long(table, request), listed))


def read_captures(
    path: FilePath,
    *,
    sites: FilePath | pd.DataFrame | None = None,
    protocol: str = "capture",
    site: str | Sequence[str] | None = None,
    history: str | Sequence[str] | None = None,
    first: str | None = None,
    occasions: int | None = None,
    period: str | bool | None = None,
    periods: Any = None,
    count: str | None = None,
    surveyed: str | None = None,
    select: Mapping[str, Any] | None = None,
    ignore: Sequence[str] = (),
    factors: Sequence[str] = (),
    blank: str | None = None,
    missing: Sequence[str | float] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    ignore_case: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    sites_sheet: str | None = None,
) -> Counts:
    """Counts from a file with one row for each animal, and a table with one row for each site.

    The options are those of `Counts.from_captures`, and those of `read_counts` for the files.
    """
    style = Style(blank, decimal, dayfirst, ignore_case, missing, factors)
    reader = Reader(style, encoding, separator, _names(site, history, first, period))
    table = select_rows(reader.table(path, sheet), select)
    table, listed = drop_columns(table, reader.sites(sites, sites_sheet, path), ignore)
    survey = Survey(protocol, site, history, first, occasions, period, periods, count, surveyed)
    return Counts(**capture_arguments(table, listed, survey))


def _names(*options: Any) -> list[str]:
    return [str(name) for option in options if option for name in as_list(option)]
