"""Each row's period, and the order and times of the periods."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnmix.data.arrays import whole_option
from jaxnmix.data.covariates import as_covariate
from jaxnmix.data.labels import label_text, listing
from jaxnmix.data.limits import MAX_GAP
from jaxnmix.data.tables.dates import FIRST_YEAR, LAST_YEAR, is_year
from jaxnmix.data.tables.order import label_order, report_order
from jaxnmix.data.tables.table import Rows, Table, Values, as_list
from jaxnmix.errors import InputError

_CALENDAR = {"year": "datetime64[Y]", "month": "datetime64[M]"}
_SUSPECT_YEARS = 50


class Periods(NamedTuple):
    """`codes` is -1 for a row with no period. Without `times`, periods are one step apart."""

    codes: Rows
    labels: pd.Index
    times: Float[np.ndarray, "periods"] | None = None


def read_periods(
    table: Table, name: str, column: pd.Series, sites: Rows, length: int | str | None = None
) -> Periods:
    """The periods that a typed column names, or into which `length` groups it."""
    is_date = column.dtype.kind == "M"
    if isinstance(column.dtype, pd.CategoricalDtype):
        if length is not None:
            raise InputError(
                f"Column {name!r} holds labels ({listing(column.cat.categories, 3)}), but "
                "period_length needs days or dates."
            )
        return _labelled(table, name, column, sites)
    if is_date and length is None:
        table.log.note(f"Each day in {name!r} is a period. To group days, give period_length=.")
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


def _numbered(table: Table, name: str, numbers: Values, may_be_years: bool = True) -> Periods:
    unwhole = (numbers > np.floor(numbers)) | (np.abs(numbers) > 2.0**53)
    table.flag(
        unwhole,
        name,
        "is not a whole number, so it cannot be a time. Number the periods in a smaller unit, or "
        "group days with period_length=.",
    )
    codes, times = pd.factorize(np.where(unwhole, np.nan, numbers), sort=True)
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
    may_be_years = may_be_years and "day" not in name.lower()
    is_years = may_be_years and FIRST_YEAR <= usual <= LAST_YEAR
    # Such as from 01 to 98, or from 201212 to 201301.
    is_jump = may_be_years and gaps[widest] > _SUSPECT_YEARS * np.sort(gaps)[(len(gaps) - 1) // 2]
    is_sure = is_years and re.search("year|yr|date|season", name.lower())
    limit = LAST_YEAR - FIRST_YEAR if is_sure else MAX_GAP
    problem = f"leaves a gap of {gaps[widest]:,.0f} between periods"
    if gaps[widest] > limit:
        table.flag(
            codes == odd, name, f"{problem}, and the limit is {limit:,}. Check it for a slip."
        )
    elif is_years and gaps[widest] > _SUSPECT_YEARS:
        table.doubt(codes == odd, name, f"{problem}. Check it for a slip.")
    elif is_jump:
        cure = "Periods are times, so write years with four digits, and months as dates"
        table.doubt(codes == odd, name, f"{problem}, far more than the others. {cure}.")


def _labelled(table: Table, name: str, column: pd.Series, sites: Rows) -> Periods:
    """Words go in a Categorical's own order, or else in that of `label_order`."""
    codes, labels = column.cat.codes.to_numpy(np.intp), column.cat.categories
    if labels.dtype.kind in "iuf" and labels.is_monotonic_increasing:
        return _numbered(table, name, column.to_numpy(float, na_value=np.nan))
    if isinstance(table.columns[name].dtype, pd.CategoricalDtype) or not len(labels):
        return Periods(codes, labels)
    if (order := label_order(list(labels), codes, sites)) is None:
        raise InputError(
            f"The periods in {name!r} ({listing(labels)}) come in different orders at different "
            "sites, so their order is unclear. Number the periods, or sort the rows by time."
        )
    codes, labels = np.append(np.argsort(order.positions), -1)[codes], labels[order.positions]
    times = None if order.is_doubtful else _times_in_labels(labels)
    if times is None:
        report_order(table.log, f"The periods in {name!r} are one step apart, and", labels, order)
    else:
        _check_gaps(table, name, codes, times)
        table.log.note(f"The periods in {name!r} are at the times {listing(times)}.")
    return Periods(codes, labels, times)


def _times_in_labels(labels: pd.Index) -> Float[np.ndarray, "periods"] | None:
    """Labels of one pattern, such as S1, S2 and S4, are at their years or first numbers."""
    if len({re.sub(r"\d+", "0", label) for label in labels}) > 1:
        return None
    parts = list(zip(*(re.findall(r"\d{1,15}", label) for label in labels), strict=False))
    years = [part for part in parts if all(map(is_year, part)) and len(set(part)) > 1]
    times = np.array((years or parts or [()])[0], dtype=float)
    return times if len(times) and (np.diff(times) > 0).all() else None


def chosen_periods(
    table: Table, found: Periods, wanted: Any, numberings: list[set[int]]
) -> tuple[Periods, pd.Index]:
    """The periods that are `wanted`, and all those that are known, kept or not.

    A period with no animals shows only in the `numberings` of the columns of the table of sites.
    """
    known, is_numbered = found.labels, found.labels.dtype.kind == "i"
    wider = [numbers for numbers in numberings if numbers > set(known)]
    if is_numbered and wider and set(known) not in numberings:
        known = pd.Index(sorted(sorted(wider, key=len)[0]))
    if wanted is None and len(known) > len(found.labels):
        raise InputError(
            f"The table of sites has columns for the periods {listing(known)}, but there are "
            f"animals only in {listing(found.labels)}. List the periods that were surveyed in "
            "periods=. Those without animals then count as zeros."
        )
    if wanted is None:
        return found, known
    texts = {label_text(label) for label in as_list(wanted)}
    labels = known[[label_text(label) in texts for label in known]]
    if is_numbered and len(labels) and all(text.isdecimal() and len(text) < 16 for text in texts):
        labels = pd.Index(sorted(map(int, texts)))
    if not 0 < len(texts) <= len(labels):
        raise InputError(f"periods={wanted!r} does not match the periods {listing(known)}.")
    codes = np.append(labels.get_indexer(found.labels), -1)[found.codes]
    if left_out := (codes < 0).sum():
        table.log.note(f"periods= leaves out {left_out:,} of the {len(table):,} surveys.")
    if is_numbered:
        return Periods(codes, labels, labels.to_numpy(float)), known.union(labels)
    times = np.arange(len(known)) if found.times is None else found.times
    return Periods(codes, labels, times[known.get_indexer(labels)]), known
