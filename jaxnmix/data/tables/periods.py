"""Each row's period, and the order and times of the periods."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnmix.data.arrays import whole_option
from jaxnmix.data.covariates import as_covariate
from jaxnmix.data.labels import label_text, listing
from jaxnmix.data.limits import MAX_GAP
from jaxnmix.data.tables.dates import FIRST_YEAR, LAST_YEAR
from jaxnmix.data.tables.table import Rows, Table
from jaxnmix.errors import InputError

_CALENDAR = {"year": "datetime64[Y]", "month": "datetime64[M]"}
_SUSPECT_YEARS = 50


class Periods(NamedTuple):
    """`codes` is -1 for a row with no period. Without `times`, periods are one step apart."""

    codes: Rows
    labels: pd.Index
    times: Float[np.ndarray, "periods"] | None = None


def one_period(table: Table) -> Periods:
    """Every row in the same period."""
    return Periods(np.zeros(len(table), dtype=np.intp), pd.RangeIndex(1, 2))


def read_periods(
    table: Table, name: str, column: pd.Series, sites: Rows, length: int | str | None = None
) -> Periods:
    """The periods that a typed column names, or into which `length` groups it."""
    is_date = column.dtype.kind == "M"
    if isinstance(column.dtype, pd.CategoricalDtype):
        if length is not None:
            raise table.fault(0, name, "is not a day or a date, which period_length needs.")
        return _labelled(table, name, column, sites)
    if is_date and length is None:
        table.note(f"Each day in {name!r} is a period. To group days, give period_length=.")
        return _dated(table, name, column.to_numpy().astype("datetime64[D]"))
    if isinstance(length, str):
        if length not in _CALENDAR or not is_date:
            raise InputError(
                "period_length must be a number of days, or 'year' or 'month' for a column of "
                f"dates, not {length!r} for the column {name!r}."
            )
        return _dated(table, name, column.to_numpy().astype(_CALENDAR[length]))
    numbers = as_covariate(name, column)[0]
    if length is None:
        return _numbered(table, name, numbers)
    days = np.floor(numbers)
    blocks = (days - np.fmin.reduce(days)) // whole_option(length, "period_length") + 1
    if is_date:
        _check_gaps(table, name, *pd.factorize(column.dt.year.to_numpy(float), sort=True))
    return _numbered(table, name, blocks, may_be_years=False)


def _dated(table: Table, name: str, dates: np.ndarray) -> Periods:
    numbers = np.where(np.isnat(dates), np.nan, dates.astype(np.int64))
    if dates.dtype == _CALENDAR["year"]:
        return _numbered(table, name, numbers + 1970)
    codes, times = pd.factorize(numbers, sort=True)
    _check_gaps(table, name, codes, times, may_be_years=False)
    return Periods(codes, pd.Index(times.astype(np.int64).astype(dates.dtype).astype(str)), times)


def _numbered(
    table: Table, name: str, numbers: Float[np.ndarray, "rows"], may_be_years: bool = True
) -> Periods:
    table.refuse(
        (numbers > np.floor(numbers)) | (np.abs(numbers) > 2.0**53),
        name,
        "is not a whole number, so it cannot be a time. Number the periods in a smaller unit, or "
        "group days with period_length=.",
    )
    codes, times = pd.factorize(numbers, sort=True)
    _check_gaps(table, name, codes, times, may_be_years)
    return Periods(codes, pd.Index(times.astype(np.int64)), times)


def _check_gaps(
    table: Table,
    name: str,
    codes: Rows,
    times: Float[np.ndarray, "periods"],
    may_be_years: bool = True,
) -> None:
    """Blame a huge gap on its rarer side, where a mistyped year would be."""
    if len(times) < 2:
        return
    gaps = np.diff(times)
    widest, known = int(np.argmax(gaps)), codes[codes >= 0]
    odd = widest + int(2 * (known > widest).sum() <= len(known))
    usual = times[int(np.median(known))]
    is_years = may_be_years and FIRST_YEAR <= usual <= LAST_YEAR and "day" not in name.lower()
    is_sure = is_years and re.search("year|yr|date|season", name.lower())
    limit = LAST_YEAR - FIRST_YEAR if is_sure else MAX_GAP
    problem = f"leaves a gap of {gaps[widest]:,.0f} between periods"
    row = int(np.argmax(codes == odd))
    if gaps[widest] > limit:
        raise table.fault(row, name, f"{problem}, and the limit is {limit:,}. Check it for a slip.")
    if is_years and gaps[widest] > _SUSPECT_YEARS:
        table.warn(str(table.fault(row, name, f"{problem}. Check it for a slip.")))


def check_years_apart(
    table: Table, columns: dict[str, pd.Series], sites: Rows, periods: Periods
) -> None:
    """Warn if periods, such as months, pool the surveys of different years as repeat visits."""
    placed = periods.codes >= 0
    for name, column in columns.items():
        if column.dtype.kind != "f" or not FIRST_YEAR <= column.min() < column.max() <= LAST_YEAR:
            continue
        # Evening times, written as 1930 or 2015, look like years.
        if re.search("time|hour|start|end", name.lower()):
            continue
        years, codes = column[placed], periods.codes[placed]
        if (years % 1 > 0).any() or (years.groupby([sites[placed], codes]).nunique() < 2).all():
            continue
        # A season may run over New Year, but it ends before the next one starts.
        spans = years.groupby(codes).agg(["min", "max"]).to_numpy()
        overlap = (spans[1:, 0] < spans[:-1, 1]).any()
        if len(spans) == 1 or (overlap and re.search("year|yr", name.lower())):
            table.warn(
                f"Column {name!r} seems to hold years, and surveys from different ones are read "
                f"as repeat visits in one period. Give period={name!r} to keep them apart, or "
                "leave the column out if they are meant to be pooled."
            )


def _labelled(table: Table, name: str, column: pd.Series, sites: Rows) -> Periods:
    """Words go in a Categorical's order, or by the numbers in them, or as the rows have them."""
    codes, labels = column.cat.codes.to_numpy(np.intp), column.cat.categories
    if labels.dtype.kind in "iuf" and labels.is_monotonic_increasing:
        return _numbered(table, name, column.to_numpy(float, na_value=np.nan))
    if isinstance(table.columns[name].dtype, pd.CategoricalDtype) or not len(labels):
        return Periods(codes, labels)
    numbers = [tuple(map(int, re.findall(r"\d{1,15}", label))) for label in labels]
    is_series = len({re.sub(r"\d+", "0", label) for label in labels}) == 1
    if is_series and len(set(numbers)) == len(numbers):
        order = np.array(sorted(range(len(labels)), key=numbers.__getitem__))
    else:
        order, is_series = pd.unique(codes[codes >= 0]), False
    codes = np.append(np.argsort(order), -1)[codes]
    if not is_series:
        _check_order(table, name, codes, sites)
    if is_series and len({number[:1] for number in numbers} - {()}) == len(numbers):
        times = np.array([numbers[i][0] for i in order], dtype=float)
        _check_gaps(table, name, codes, times)
        table.note(f"The periods in {name!r} are at the times {listing(times)}.")
        return Periods(codes, labels[order], times)
    shown = listing(map(label_text, labels[order]))
    table.note(f"The periods in {name!r} are one step apart, in the order {shown}.")
    return Periods(codes, labels[order])


def _check_order(table: Table, name: str, codes: Rows, sites: Rows) -> None:
    latest = pd.Series(codes).groupby(sites).cummax().to_numpy()
    table.refuse(
        (codes >= 0) & (codes < latest),
        name,
        "comes in another order here than above, so the order of the periods is unclear. Number "
        "the periods, or sort the rows by time.",
    )
