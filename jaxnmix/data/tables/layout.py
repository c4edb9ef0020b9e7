"""Any layout of counts as a long table, with the role of each column."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from jaxnmix.data.labels import find_name, listing
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.cells import typed_column
from jaxnmix.data.tables.dates import is_date
from jaxnmix.data.tables.families import Family, find_families
from jaxnmix.data.tables.guess import choose, choose_site, no_column
from jaxnmix.data.tables.long import Roles, named_roles
from jaxnmix.data.tables.table import ROW_NAMES, Table, as_list
from jaxnmix.data.tables.vocabulary import columns_called, word
from jaxnmix.data.tables.wide import stack_counts
from jaxnmix.errors import InputError

# Stems of numbered columns of counts, from the most telling to the least.
_STEMS = (
    ("count", "counts"),
    ("y", "c", "n", "abundance"),
    ("", "x", "v", *vocabulary.VISIT, *vocabulary.PERIOD, *vocabulary.SITE),
)


@dataclass(frozen=True)
class Request:
    """What the user said of the layout. None leaves a choice open, and False rules a column out."""

    site: Any
    count: Any
    period: Any
    visit: Any
    period_length: int | str | None
    time: str | None
    across: str | None
    n_periods: int | None


def as_long(table: Table, request: Request) -> tuple[Table, Roles]:
    """Stack any numbered columns of counts, and settle the columns that the user did not name."""
    count, family = count_columns(table, request.count)
    named = [n for o in (request.site, request.period, request.visit) if o for n in as_list(o)]
    free = table.without(count, *family.values())

    def unclaimed(option: Any) -> Table:
        return free if option else free.without(*(find_name(str(n), free.columns) for n in named))

    if request.site is False:
        table, site = _numbered_rows(table), [ROW_NAMES]
    else:
        site = choose_site(unclaimed(request.site), request.site)
    period = _period_column(unclaimed(request.period), request)
    visit = choose(unclaimed(request.visit), request.visit, "visit", vocabulary.VISIT)
    roles = Roles(site, count, period, visit, request.period_length, pooled=request.period is False)
    if request.site is None and _only_numbers_rows(table, roles, bool(family)):
        roles = replace(roles, site=[])
    written = table
    if family:
        table, roles = stack_counts(table, roles, family, request.across, request.n_periods)
    elif request.across is not None or request.n_periods is not None:
        raise InputError(
            f"across= and n_periods= are for several columns of counts, not {count!r}."
        )
    if not roles.site:
        raise no_column(written, "site", ", or give site=False if each row is a site of its own")
    if roles.period is None and request.period is None:
        table, roles = _years_from_dates(table, roles)
    _report(table, roles)
    return table, named_roles(table, **vars(replace(roles, time=request.time)))


def _numbered_rows(table: Table) -> Table:
    numbers = pd.Series(range(1, len(table) + 1))
    return replace(table, columns=table.columns | {ROW_NAMES: numbers})


def _only_numbers_rows(table: Table, roles: Roles, is_wide: bool) -> bool:
    """Row names or an id that never recurs cannot be the sites, if rows are repeat surveys."""
    name = roles.site[0] if roles.site else ""
    if name != ROW_NAMES and word(name) != "id":
        return False
    keys = [key for key in (roles.period, roles.visit) if key]
    recurs = not is_wide or any(len(table.distinct(key)[1]) > 1 for key in keys)
    return recurs and len(table.distinct(name)[1]) == len(table)


def _period_column(table: Table, request: Request) -> str | None:
    if request.period is not None or request.period_length is None:
        return choose(table, request.period, "period", vocabulary.PERIOD)
    # A column called date often holds standardised days, which cannot be grouped.
    columns = {n: typed_column(table, n) for n in columns_called(table.columns, vocabulary.DATE)}
    dates = [name for name, column in columns.items() if column.dtype.kind == "M"]
    days = [n for n, c in columns.items() if c.dtype.kind == "f" and not (c % 1 > 0).any()]
    unfit = set(columns) - set(dates or days)
    return choose(table.without(*unfit), None, "period", vocabulary.DATE)


def count_columns(table: Table, option: Any) -> tuple[str, Family]:
    """The column of counts, or the stem and the members of a family of them."""
    families = find_families(table.columns)
    if option is None:
        return _obvious_counts(table, families)
    names = as_list(option)
    if len(names) == 1:
        stem = find_name(str(names[0]), families)
        if stem is not None and find_name(str(names[0]), table.columns) is None:
            return stem, families[stem]
        return table.find(names[0], "count"), {}
    columns = [table.find(name, "count") for name in names]
    if not columns or len(set(columns)) < len(columns):
        raise InputError(f"count= must name each column of counts once, not {option!r}.")
    for stem, family in find_families(columns).items():
        if len(family) == len(columns):
            return stem, family
    return "", _in_order(columns)


def _in_order(columns: list[str]) -> Family:
    return {(number,): name for number, name in enumerate(columns, start=1)}


def _obvious_counts(table: Table, families: dict[str, Family]) -> tuple[str, Family]:
    names = columns_called(table.columns, vocabulary.COUNT)
    for east, north in (("x", "y"), ("e", "n")):
        if columns_called(table.columns, [east]):
            names = [name for name in names if word(name) != north]
    groups: list[list[tuple[str, Family]]] = [
        [(name, {}) for name in columns_called(names, _STEMS[0])]
    ]
    several = {stem: family for stem, family in families.items() if len(family) > 1}
    groups += [[(s, several[s]) for s in columns_called(several, stems)] for stems in _STEMS]
    if len(days := list(filter(is_date, table.columns))) > 1:
        groups.append([("", _in_order(days))])
    groups.append([(name, {}) for name in names])
    for found in groups:
        if len(found) == 1:
            return found[0]
        if found:
            rivals = listing(repr(name) for name, _ in found)
            raise InputError(f"Any of {rivals} could hold the counts. Choose with count=.")
    raise no_column(table, "count")


def _years_from_dates(table: Table, roles: Roles) -> tuple[Table, Roles]:
    """With dates and no column of periods, each calendar year is a period."""
    for name in columns_called(table.columns, vocabulary.DATE):
        dates = typed_column(table, name)
        if dates.dtype.kind != "M" or dates.dt.year.nunique() < 2:
            continue
        if {12, 1} <= set(dates.dt.month):
            table.warn(
                f"The dates in {name!r} fall in both December and January, so calendar years may "
                "split a season. Add a column of seasons and name it with period=."
            )
        table.note(
            f"Each calendar year of {name!r} is a period. To change that, give period_length=."
        )
        if find_name("year", table.columns) is None:
            years = pd.Series(dates.dt.year.astype("Int64").astype(object), dtype=object)
            table = replace(table, columns=table.columns | {"year": years})
        return table, replace(roles, period=name, period_length="year")
    return table, roles


def _report(table: Table, roles: Roles) -> None:
    chosen = {"counts": roles.count, "periods": roles.period, "visits": roles.visit}
    parts = [f"sites from {' and '.join(map(repr, roles.site))}"]
    parts += [f"{role} from {name!r}" for role, name in chosen.items() if name]
    table.note(f"Read {', '.join(parts)}{'' if roles.period else ', all in one period'}.")
