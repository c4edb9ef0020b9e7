"""Counts and captures from files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jaxnmix.bands import checked_breaks
from jaxnmix.data.counts import Counts
from jaxnmix.data.files.header import header_row, sheet_table
from jaxnmix.data.files.text import read_text
from jaxnmix.data.files.workbook import is_workbook, read_workbook
from jaxnmix.data.labels import find_name
from jaxnmix.data.limits import MAX_FILE_BYTES
from jaxnmix.data.tables.adding import add_rows
from jaxnmix.data.tables.captures import CaptureOptions, capture_arguments
from jaxnmix.data.tables.distances import DistanceOptions, distance_arguments
from jaxnmix.data.tables.families import find_families
from jaxnmix.data.tables.layout import as_long
from jaxnmix.data.tables.log import Log
from jaxnmix.data.tables.long import long_arguments
from jaxnmix.data.tables.roles import Request, count_columns, no_column
from jaxnmix.data.tables.selection import as_selection, select_rows
from jaxnmix.data.tables.table import Style, Table, as_list
from jaxnmix.errors import InputError, suggest

FilePath = str | os.PathLike[str]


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
    rows: str | None = None,
    surveys: FilePath | pd.DataFrame | None = None,
    surveys_sheet: str | None = None,
) -> Counts:
    """Counts from a text file or a workbook, with a row for each visit or with numbered columns.

    Columns with obvious names need no options. Each choice that was made is in the result's
    `notes`, and whatever is ambiguous gets a message that names the option that settles it.

    Args:
        path: A CSV, TSV, xlsx, xls or ods file.
        site: The column that names the sites, or several that do so together. False says that each
            row is a site.
        count: The column of counts, the stem of numbered columns, or a list of columns.
        period: The column of periods, or False if there is none. Whole numbers are times, so a
            skipped year is a gap.
        visit: The column of visits, or False if there is none.
        period_length: Groups days or dates into periods of this many days, counted from the first,
            or by calendar "year" or "month".
        time: A column of whole-number times, where a period's time differs between sites.
        across: Whether several columns of counts are "visits", "periods" or "sites". With two
            numbers in each name, it is "periods,visits" or "visits,periods".
        n_periods: The periods that the columns of counts divide into, as for unmarked.
        sites: A file or data frame with one row for each site, and its covariates.
        select: Keeps the rows with these values, such as `{"species": "Wren"}`.
        ignore: Columns to leave out.
        factors: Columns that hold labels, even if they look like numbers.
        blank: Whether a blank count is "zero" or "missed". It also settles the surveys that have no
            row for the species in `select`, or no row at all where rows are added up.
        missing: More spellings of a missing value, such as -999.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 03/05/2012 is in May, where no other date settles it.
        ignore_case: Whether labels that differ only in case are the same.
        encoding: A text file's encoding, where the automatic choice is wrong.
        separator: A text file's separator, where the automatic choice is wrong.
        sheet: The sheet of a workbook that holds the table.
        sites_sheet: The sheet that holds the table of sites.
        rows: "counts" (the default) if each row is a visit's count, "sum" to add up the rows of
            each visit, or "animals" to count them. Under the last two, `site=False` is one site.
        surveys: With rows that are added up, a file or data frame with a row for each survey that
            took place, and its covariates. A survey with no animals is a zero.
        surveys_sheet: The sheet that holds the table of surveys.

    Returns:
        The counts, with every other column as a covariate.

    Examples:
        >>> survey = nm.read_counts("examples/survey.csv", select={"year": [2019, 2020]})
        >>> survey.periods.tolist(), list(survey.site_covs)
        ([2019, 2020], ['elev'])
    """
    style = Style(blank, decimal, dayfirst, ignore_case, missing, factors)
    reader = Reader(style, encoding, separator, _names(site, count, period, visit))
    request = Request(site, count, period, visit, period_length, time, across, n_periods, rows)
    if rows not in (None, "counts", "animals", "sum"):
        raise InputError(f"rows must be 'counts', 'animals' or 'sum', not {rows!r}.")
    with reader.log.reporting():
        table = reader.table(path, sheet)
        listed = reader.second_table(sites, sites_sheet, path, "sites")
        effort = reader.second_table(surveys, surveys_sheet, path, "surveys")
        ignored = _ignored_columns(ignore, table, listed, effort)
        if rows in ("animals", "sum"):
            table, request = add_rows(table, effort, request, as_selection(select), ignored)
        elif effort is not None:
            raise InputError("A table of surveys goes with rows='animals' or rows='sum'.")
        else:
            table = select_rows(table, as_selection(select), request)
        table, roles = as_long(table.without(*ignored), request)
        arguments = long_arguments(table, roles, listed and listed.without(*ignored))
        return Counts(**arguments)._with_log(reader.log)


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

    Args:
        path: A CSV, TSV, xlsx, xls or ods file.
        sites: A file or data frame with one row for each site, so that sites with no captures count
            as zeros. It is required, unless `sites_sheet` is given.
        protocol: "capture", "double", "removal" or "dependent_double".
        site: The column that names the sites, or several that do so together.
        history: A column of histories such as "011", or one 0/1 column for each occasion, as a list
            or by their stem.
        first: In place of `history` for removals, the column of each animal's pass number.
        occasions: The number of occasions. It restores leading zeros that were lost.
        period: The column of periods, or False to pool them.
        periods: The periods to tabulate, such as [1] for the first survey alone.
        count: A column with the number of animals that each row stands for.
        surveyed: The column of `sites` that says what took place, as for `Counts.from_captures`.
        select: Keeps the rows with these values, such as `{"species": "Wren"}`.
        ignore: Columns to leave out.
        factors: Columns that hold labels, even if they look like numbers.
        blank: Whether a blank count is "zero" or "missed".
        missing: More spellings of a missing value, such as -999.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 03/05/2012 is in May, where no other date settles it.
        ignore_case: Whether labels that differ only in case are the same.
        encoding: A text file's encoding, where the automatic choice is wrong.
        separator: A text file's separator, where the automatic choice is wrong.
        sheet: The sheet of a workbook that holds the table.
        sites_sheet: The sheet that holds the table of sites.

    Returns:
        Counts whose last axis holds the protocol's cells.

    Examples:
        >>> animals = pd.DataFrame({"site": ["Ash", "Ash"], "history": ["01", "11"]})
        >>> animals.to_csv("animals.csv", index=False)
        >>> sites = pd.DataFrame({"site": ["Ash", "Bay"]})
        >>> nm.read_captures("animals.csv", sites=sites).y[:, 0].tolist()
        [[1.0, 0.0, 1.0], [0.0, 0.0, 0.0]]
    """
    style = Style(blank, decimal, dayfirst, ignore_case, missing, factors)
    reader = Reader(style, encoding, separator, _names(site, history, first, period))
    survey = CaptureOptions(
        protocol, site, history, first, occasions, period, periods, count, surveyed
    )
    with reader.log.reporting():
        table = select_rows(reader.table(path, sheet), as_selection(select))
        listed = reader.second_table(sites, sites_sheet, path, "sites")
        ignored = _ignored_columns(ignore, table, listed)
        listed = listed and listed.without(*ignored)
        arguments = capture_arguments(table.without(*ignored), listed, survey)
        return Counts(**arguments)._with_log(reader.log)


def read_distances(
    path: FilePath,
    *,
    breaks: Any,
    sites: FilePath | pd.DataFrame | None = None,
    distance: str | None = None,
    band: str | None = None,
    interval: str | None = None,
    occasions: int | None = None,
    site: str | Sequence[str] | None = None,
    period: str | bool | None = None,
    periods: Any = None,
    count: str | Sequence[str] | None = None,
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
    """Counts in bands, from a file with a row for each detection or a column for each band.

    Args:
        path: A CSV, TSV, xlsx, xls or ods file.
        breaks: The ends of the bands. A distance on a break goes in the band inside it.
        sites: A file or data frame with one row for each site, so that sites with no detections
            count as zeros. It is optional with a column for each band.
        distance: The column of measured distances.
        band: In place of `distance`, a column of bands such as 2 or "25-50".
        interval: The column that numbers time intervals from 1.
        occasions: The number of time intervals.
        site: The column that names the sites, or several that do so together.
        period: The column of periods, or False to pool them.
        periods: The periods to tabulate, such as [1] for the first survey alone.
        count: A column of group sizes, or the columns of the bands, as a list or by their stem.
        surveyed: The column of `sites` that says what took place, as for `Counts.from_distances`.
        select: Keeps the rows with these values, such as `{"species": "Wren"}`.
        ignore: Columns to leave out.
        factors: Columns that hold labels, even if they look like numbers.
        blank: Whether a blank count is "zero" or "missed".
        missing: More spellings of a missing value, such as -999.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 03/05/2012 is in May, where no other date settles it.
        ignore_case: Whether labels that differ only in case are the same.
        encoding: A text file's encoding, where the automatic choice is wrong.
        separator: A text file's separator, where the automatic choice is wrong.
        sheet: The sheet of a workbook that holds the table.
        sites_sheet: The sheet that holds the table of sites.

    Returns:
        Counts whose last axis holds the bands, or each interval's bands in turn.

    Examples:
        >>> seen = pd.DataFrame({"site": ["Ash", "Ash", "Bay"], "distance": [12.0, 31.5, 8.0]})
        >>> seen.to_csv("seen.csv", index=False)
        >>> sites = pd.DataFrame({"site": ["Ash", "Bay"]})
        >>> nm.read_distances("seen.csv", breaks=[0, 25, 50], sites=sites).y[:, 0].tolist()
        [[1.0, 1.0], [1.0, 0.0]]
    """
    style = Style(blank, decimal, dayfirst, ignore_case, missing, factors)
    breaks = checked_breaks(breaks)
    reader = Reader(style, encoding, separator, _names(site, distance, band, period, count))
    options = DistanceOptions(breaks, distance, band, interval)
    with reader.log.reporting():
        table = reader.table(path, sheet)
        listed = reader.second_table(sites, sites_sheet, path, "sites")
        ignored = _ignored_columns(ignore, table, listed)
        listed = listed and listed.without(*ignored)
        if options.column(table.without(*ignored))[0] is not None:
            survey = CaptureOptions(
                "distance", site, None, None, occasions, period, periods, count, surveyed
            )
            table = select_rows(table, as_selection(select)).without(*ignored)
            return Counts(**distance_arguments(table, listed, survey, options))._with_log(
                reader.log
            )
        if any(option is not None for option in (interval, periods, surveyed)):
            raise InputError("interval=, periods= and surveyed= need a row for each detection.")
        request = Request(site, count, period, False, None, None, "visits", None)
        table = select_rows(table, as_selection(select), request).without(*ignored)
        if not count_columns(table, request)[1]:
            cure = ", a column of bands with band=, or a column for each band with count="
            raise no_column(table, "distance", cure)
        arguments = long_arguments(*as_long(table, request), listed)
        if (cells := arguments["y"].shape[2]) != (len(breaks) - 1) * (occasions or 1):
            raise InputError(
                f"The {len(breaks)} breaks make {len(breaks) - 1} bands, but {table.file} has "
                f"{cells} counts for each survey. List a column for each band in count=, or name "
                "a column of measured distances with distance=."
            )
        return Counts(**arguments, protocol="distance", breaks=breaks)._with_log(reader.log)


def _names(*options: Any) -> list[str]:
    return [str(name) for option in options if option for name in as_list(option)]


@dataclass(frozen=True)
class Reader:
    """Reads the files of one survey in one style, and gathers the notes on all of them."""

    style: Style
    encoding: str | None
    separator: str | None
    expected: Sequence[str]
    log: Log = field(default_factory=Log)

    def table(self, path: FilePath, sheet: str | None) -> Table:
        """The table in a text file or a workbook, told apart by content."""
        name, data = _contents(path)
        if is_workbook(data):
            decimal = self.style.decimal or "."
            cells = read_workbook(
                name, data, sheet, decimal, lambda s: header_row(s, self.expected)[1]
            )
            if cells.name != name:
                self.log.note(f"The table is read from {cells.name}.")
        elif sheet is not None:
            raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
        else:
            cells = read_text(name, data, self.encoding, self.separator, self.log)
        return sheet_table(cells, self.expected, self.style, self.log)

    def second_table(
        self, source: Any, sheet: str | None, path: FilePath, what: str
    ) -> Table | None:
        """The table of sites or of surveys: a file, a data frame, or another sheet of `path`."""
        if source is None:
            return None if sheet is None else self.table(path, sheet)
        if isinstance(source, str | os.PathLike):
            return self.table(source, sheet)
        if not len(table := Table.from_frame(source, self.style, self.log, what)):
            raise InputError(f"The table of {what} has no rows.")
        return table


def _contents(path: FilePath) -> tuple[str, bytes]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"Give the path of a file, not a {type(path).__name__}. For a data frame, use "
            "Counts.from_frame or Counts.from_captures."
        )
    file = Path(path).expanduser()
    # A name in bytes that the locale cannot decode would break every message that holds it.
    name = file.name.encode(errors="surrogateescape").decode(errors="replace")
    try:
        with file.open("rb") as stream:
            fits = file.stat().st_size <= MAX_FILE_BYTES
            data = stream.read(MAX_FILE_BYTES + 1) if fits else b""
    except OSError as error:
        raise InputError(
            f"{str(file)!r} cannot be read: {error.strerror}. Check the path."
        ) from None
    if not fits or len(data) > MAX_FILE_BYTES:
        raise InputError(
            f"{name} is larger than the limit of {MAX_FILE_BYTES:,} bytes. Remove the columns "
            "that are not needed, or build Counts from arrays."
        )
    return name, data


def _ignored_columns(ignore: Any, table: Table, *more: Table | None) -> list[str]:
    """The columns, or members of sets of numbered columns, that `ignore` names in any table."""
    names = list(dict.fromkeys(name for one in (table, *more) if one for name in one.columns))
    groups = {stem: list(family.values()) for stem, family in find_families(names).items()}
    groups |= {name: [name] for name in names}
    gone = []
    for name in as_list(ignore):
        if (found := find_name(str(name), groups)) is None:
            raise InputError(f"ignore= names {name!r}, not a column. {suggest(name, names)}")
        gone += groups[found]
    for name in gone:
        table.log.record(name, role="unused")
    return gone
