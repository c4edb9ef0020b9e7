"""Any layout of counts as a long table, with the role of each column."""

from dataclasses import replace

import pandas as pd

from jaxnmix.data.labels import find_name
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.cells import covariate_column
from jaxnmix.data.tables.roles import (
    Request,
    Roles,
    choose,
    choose_site,
    count_columns,
    named_roles,
    no_column,
)
from jaxnmix.data.tables.table import ROW_NAMES, Table, as_list, combine, first_repeat
from jaxnmix.data.tables.vocabulary import columns_called, word
from jaxnmix.data.tables.wide import check_left_out, stack_counts
from jaxnmix.errors import InputError


def as_long(table: Table, request: Request) -> tuple[Table, Roles]:
    """Stack any numbered columns of counts, and settle the columns that the user did not name."""
    count, family = count_columns(table, request)
    free = table.without(count, *family.values())
    if request.count is None or (family and len(as_list(request.count)) == 1):
        check_left_out(table, count, family)

    def unclaimed(option: object) -> Table:
        return free if option else free.without(*request.claimed(free))

    is_added = request.rows in ("animals", "sum")
    if request.site is False:
        table, site = _with_sites(table, 1 if is_added else range(1, len(table) + 1)), [ROW_NAMES]
    else:
        site = choose_site(unclaimed(request.site), request.site)
    period = _period_column(unclaimed(request.period), request)
    visit = choose(unclaimed(request.visit), request.visit, "visit", vocabulary.VISIT)
    roles = Roles(
        site,
        count,
        period,
        visit,
        request.period_length,
        request.time,
        pooled=request.period is False,
        count_is_guessed=request.count is None and not family,
        absent=request.absent,
        is_added=is_added,
    )
    if request.site is None and _only_numbers_rows(table, roles, bool(family)):
        roles = replace(roles, site=[])
    written = table
    if family:
        table, roles = stack_counts(table, roles, family, request.across, request.n_periods)
    elif request.across is not None or request.n_periods is not None:
        raise InputError(
            f"across= and n_periods= are for several columns of counts, not {count!r}."
        )
    if roles.period is None and request.period is None:
        table, roles = _years_from_dates(table, roles)
    _report(table, roles)
    if not roles.site:
        _check_one_series(table, roles, written)
        table, roles = _with_sites(table, 1), replace(roles, site=[ROW_NAMES])
    return table, named_roles(table, roles)


def _with_sites(table: Table, numbers: int | range) -> Table:
    column = pd.Series(numbers, index=range(len(table)))
    return replace(table, columns=table.columns | {ROW_NAMES: column})


def _check_one_series(table: Table, roles: Roles, written: Table) -> None:
    """With no column of sites, the rows are one site's if each has a time of its own."""
    keys = [key for key in (roles.period, roles.visit) if key]
    dates = [] if roles.visit else columns_called(table.columns, vocabulary.DATE)[:1]
    codes = [table.distinct(name)[0] for name in (*keys, *dates)]
    if not codes or first_repeat(combine(*codes)):
        cure = ", or give site=False if each row is a site of its own. The rows of a single site"
        raise no_column(written, "site", f"{cure} each need their own period, visit or date")
    # Sites that were each surveyed once, on different days, would look just the same.
    is_dated = bool(dates) and (
        len(codes) == 1 or first_repeat(combine(*codes[:-1])) or dates[0] in keys
    )
    others = table.without(*keys, *dates, roles.count, ROW_NAMES, *table.headers)
    doubtful = [
        name
        for name in others.columns
        if len(table.distinct(name)[1]) > 1
        and not vocabulary.tells_visits_apart(name)
        and find_name(name, map(str, as_list(table.style.factors))) is None
        and (is_dated or covariate_column(table, name).dtype == "category")
    ]
    if doubtful:
        table.log.warn(
            f"All rows are read as one site. If {' or '.join(map(repr, doubtful[:6]))} names the "
            "sites, say so with site=. Otherwise add a column of sites to confirm."
        )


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
    columns = {
        n: covariate_column(table, n) for n in columns_called(table.columns, vocabulary.DATE)
    }
    dates = [name for name in columns if table.log.reading(name).kind == "dates"]
    days = [n for n, c in columns.items() if c.dtype.kind == "f" and not (c % 1 > 0).any()]
    unfit = set(columns) - set(dates or days)
    return choose(table.without(*unfit), None, "period", vocabulary.DATE)


def _years_from_dates(table: Table, roles: Roles) -> tuple[Table, Roles]:
    """With dates and no column of periods, each calendar year is a period."""
    for name in columns_called(table.columns, vocabulary.DATE):
        dates = covariate_column(table, name)
        if dates.dtype.kind != "M" and table.log.reading(name).kind == "dates":
            table.log.stop_at_faults()
        if dates.dtype.kind != "M" or dates.dt.year.nunique() < 2:
            continue
        if {12, 1} <= set(dates.dt.month):
            table.log.warn(
                f"The dates in {name!r} fall in both December and January, so calendar years may "
                "split a season. Add a column of seasons and name it with period=."
            )
        table.log.note(
            f"Each calendar year of {name!r} is a period. To change that, give period_length=."
        )
        if find_name("year", table.columns) is None:
            years = pd.Series(dates.dt.year.astype("Int64").astype(object), dtype=object)
            table = replace(table, columns=table.columns | {"year": years})
        return table, replace(roles, period=name, period_length="year")
    return table, roles


def _report(table: Table, roles: Roles) -> None:
    def source(name: str) -> str:
        if name not in table.headers:
            return repr(name)
        return "those columns" if name == roles.count else "their names"

    chosen = {"counts": roles.count, "periods": roles.period, "visits": roles.visit}
    parts = [f"sites from {' and '.join(map(source, roles.site))}" if roles.site else "one site"]
    parts += [f"{role} from {source(name)}" for role, name in chosen.items() if name]
    table.log.note(f"Read {', '.join(parts)}{'' if roles.period else ', all in one period'}.")
