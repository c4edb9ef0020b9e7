"""Counts that are spread over several columns, stacked into one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.arrays import whole_option
from jaxnmix.data.labels import listing
from jaxnmix.data.limits import MAX_CELLS
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.dates import FIRST_YEAR, LAST_YEAR, is_date
from jaxnmix.data.tables.families import Family, find_families, stack
from jaxnmix.data.tables.long import Roles
from jaxnmix.data.tables.table import ROW_NAMES, Table
from jaxnmix.data.tables.vocabulary import columns_called
from jaxnmix.errors import InputError

# For each role that the columns take, its label in each column.
Keys = dict[str, list[Any]]


def stack_counts(
    table: Table, roles: Roles, family: Family, across: str | None, n_periods: int | None
) -> tuple[Table, Roles]:
    """Stack the columns of counts, and any covariates that are numbered in the same way."""
    keys = _keys(roles, family, across, n_periods)
    for role in set(keys) - {"site", "date"}:
        if (column := getattr(roles, role)) is not None:
            raise InputError(
                f"Both the column {column!r} and the columns of counts give the {role}s. Give "
                f"{role}=False, or say what the columns of counts are with across=."
            )
    kinds = " and ".join(f"{role}s" for role in keys)
    table.note(f"The counts in {listing(family.values(), 4)} are read as different {kinds}.")
    groups = _covariate_groups(table.without(*family.values()), family, keys)
    count = _free_name("count", table.without(*family.values()))
    groups[count] = list(family.values())
    kept = len(table.columns) - sum(len(set(group) - {None}) - 1 for group in groups.values())
    if len(table) * len(family) * kept > 2 * MAX_CELLS:
        raise InputError(
            f"With a row for each count, {table.file} would have over {2 * MAX_CELLS:,} cells. "
            "Leave out the columns that are not needed with ignore=."
        )
    long = stack(table, groups)
    names: dict[str, Any] = {"count": count}
    for role, labels in keys.items():
        is_year = role == "period" and _are_years(labels)
        names[role] = _free_name("year" if is_year else role, long)
        column = np.tile(np.array([str(label) for label in labels], dtype=object), len(table))
        long = replace(long, columns=long.columns | {names[role]: pd.Series(column, dtype=object)})
    if (dates := names.pop("date", None)) and roles.period_length and not roles.period:
        names["period"] = dates
    if "site" in keys:
        # The stops of different routes are different sites.
        outer = [n for n in roles.site if n != ROW_NAMES and len(table.distinct(n)[1]) > 1]
        names["site"] = [*outer, names["site"]]
    return long, replace(roles, **names)


def _keys(roles: Roles, family: Family, across: str | None, n_periods: int | None) -> Keys:
    if across not in (None, "visits", "periods", "sites"):
        raise InputError(f"across must be 'visits', 'periods' or 'sites', not {across!r}.")
    sizes = {len(numbers) for numbers in family}
    if len(sizes) > 1:
        raise InputError(
            f"The columns {listing(family.values())} are not all numbered in the same way. Give "
            "each a period and a visit, as in y.2012.1, or list the right ones in count=."
        )
    if (sizes == {2}) + (across is not None) + (n_periods is not None) > 1:
        raise InputError("Give one of across=, n_periods=, or two numbers in each column's name.")
    if sizes == {2}:
        return {"period": [key[0] for key in family], "visit": [key[1] for key in family]}
    if n_periods is not None:
        visits, spare = divmod(len(family), whole_option(n_periods, "n_periods"))
        if spare:
            raise InputError(f"{len(family)} columns do not divide into n_periods={n_periods}.")
        positions = range(len(family))
        return {
            "period": [i // visits + 1 for i in positions],
            "visit": [i % visits + 1 for i in positions],
        }
    labels: list[Any] = [key[0] for key in family]
    role = across[:-1] if across else _obvious_role(roles, labels)
    are_dates = all(map(is_date, family.values()))
    if are_dates and across is None:
        # As in a column of dates, they may span several periods.
        role = "date"
    return {role: list(family.values()) if are_dates or role == "site" else labels}


def _obvious_role(roles: Roles, numbers: list[int]) -> str:
    if columns_called([roles.count], vocabulary.SITE):
        return "site"
    if columns_called([roles.count], vocabulary.PERIOD) or _are_years(numbers):
        return "period"
    return "period" if roles.visit and not roles.period else "visit"


def _are_years(labels: list[Any]) -> bool:
    return all(isinstance(label, int) and FIRST_YEAR <= label <= LAST_YEAR for label in labels)


def _covariate_groups(table: Table, counts: Family, keys: Keys) -> dict[str, list[str | None]]:
    """For each numbered covariate, the column that goes with each column of counts."""
    numberings = [list(counts)]
    if len(keys) == 2:
        numberings.append([(period,) for period in keys["period"]])
    groups = {}
    for stem, family in find_families(table.columns).items():
        # A covariate may lack one column, as a rate's does for the last period.
        fits = [n for n in numberings if set(family) <= set(n)]
        full = [n for n in fits if len(set(n)) - len(family) <= 1 < len(family) or len(n[0]) == 2]
        if stem and full:
            groups[stem] = [family.get(numbers) for numbers in full[-1]]
            table.note(f"{listing(family.values(), 4)} are the covariate {stem!r}.")
    return groups


def _free_name(name: str, table: Table) -> str:
    while name in table.columns:
        name += "_"
    return name
