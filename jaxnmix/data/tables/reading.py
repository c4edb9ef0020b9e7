"""The one path from tables to the arguments of `Counts`.

It first finds the surveys that took place, and then puts each row in a survey and a cell.
"""

from typing import Any

from jaxnmix.data.labels import find_name
from jaxnmix.data.tables.captures import capture_arguments
from jaxnmix.data.tables.distances import distance_arguments
from jaxnmix.data.tables.families import find_families
from jaxnmix.data.tables.layout import as_long
from jaxnmix.data.tables.long import place_rows
from jaxnmix.data.tables.roles import Request
from jaxnmix.data.tables.selection import select_rows
from jaxnmix.data.tables.surveys import Tables, add_rows
from jaxnmix.data.tables.table import as_list
from jaxnmix.errors import InputError, suggest


def counts_arguments(tables: Tables, request: Request) -> dict[str, Any]:
    """The arguments of `Counts`, for repeated counts or for the cells of `request.protocol`."""
    tables = tables._replace(ignored=_ignored_columns(request.ignore, tables))
    tables = tables._replace(sites=tables.sites and tables.sites.without(*tables.ignored))
    if request.protocol is not None:
        tabulate = distance_arguments if request.protocol == "distance" else capture_arguments
        return tabulate(tables, request) | {"protocol": request.protocol}
    if request.rows in ("animals", "sum"):
        table, request = add_rows(tables, request)
    elif request.rows not in (None, "counts"):
        raise InputError(f"rows must be 'counts', 'animals' or 'sum', not {request.rows!r}.")
    elif tables.surveys is not None:
        raise InputError("A table of surveys goes with rows='animals' or rows='sum'.")
    else:
        table = select_rows(tables.rows, request)
    return place_rows(*as_long(table.without(*tables.ignored), request), tables.sites).arguments


def _ignored_columns(ignore: Any, tables: Tables) -> list[str]:
    """The columns, or members of sets of numbered columns, that `ignore` names in any table."""
    names = list(dict.fromkeys(name for one in tables[:3] if one for name in one.columns))
    families = find_families(names) if ignore else {}
    groups = {stem: list(family.values()) for stem, family in families.items()}
    groups |= {name: [name] for name in names}
    gone = []
    for name in as_list(ignore):
        if (found := find_name(str(name), groups)) is None:
            raise InputError(f"ignore= names {name!r}, not a column. {suggest(name, names)}")
        gone += groups[found]
    for name in gone:
        tables.rows.log.record(name, role="unused")
    return gone
