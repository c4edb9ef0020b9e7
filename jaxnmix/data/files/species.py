"""The counts of every species in one file."""

from collections.abc import Callable
from typing import Any

from jaxnmix.data.counts import Counts
from jaxnmix.data.files.read import FilePath, file_table, read_counts, read_distances
from jaxnmix.data.labels import find_name, listing
from jaxnmix.data.tables.cells import NO_LABEL, loose
from jaxnmix.data.tables.log import Log
from jaxnmix.data.tables.table import as_list
from jaxnmix.errors import DataWarning, InputError, warn


def read_species(
    path: FilePath, by: str = "species", **options: Any
) -> dict[str, Counts | InputError]:
    """Each species' counts, from a column that names them or from a column of counts for each.

    Args:
        path: A CSV, TSV, xlsx, xls or ods file.
        by: The column that names the species. If there is none, list their columns in `count`.
        **options: Those of `read_counts`, or of `read_distances` if they have `breaks` or
            `truncation`.

    Returns:
        The counts by species, as `fit_all` takes them. A species that cannot be read gives a
            warning, and has its `InputError` in their place. If none can be read, that is raised.

    Examples:
        >>> table = pd.DataFrame({"site": ["Ash", "Bay"], "Tit": [3, 0], "Wren": [1, 2]})
        >>> table.to_csv("birds.csv", index=False)
        >>> nm.read_species("birds.csv", count=["Tit", "Wren"])["Wren"].y.ravel().tolist()
        [1.0, 2.0]
    """
    read = read_distances if {"breaks", "truncation"} & set(options) else read_counts
    return each_species(read, path, by, options)


def each_species(
    read: Callable[..., Counts], path: FilePath, by: str, options: dict[str, Any]
) -> dict[str, Counts | InputError]:
    found: dict[str, Counts | InputError] = {}
    for name, own in _options_by_species(path, by, options).items():
        try:
            found[name] = read(path, **options | own)
        except InputError as error:
            found[name] = error
    errors = {name: one for name, one in found.items() if isinstance(one, InputError)}
    if len(errors) == len(found):
        raise next(iter(errors.values()))
    for name, fault in errors.items():
        warn(DataWarning(f"The counts of {name!r} could not be read. {fault}"))
    return found


def _options_by_species(
    path: FilePath, by: str, options: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    with (log := Log()).reporting():
        table = file_table(path, options.get("sheet"), options | {"by": by}, log)
    if (column := find_name(by, table.columns)) is not None:
        select = dict(options.get("select") or {})
        wanted = as_list(select.pop(find_name(by, select), None))
        names = [
            name
            for name in wanted or table.distinct(column)[1]
            if str(name).strip() not in NO_LABEL
        ]
        if options.get("ignore_case"):
            names = list({loose(name): name for name in reversed(names)}.values())
        if names:
            return {name: {"select": select | {column: name}} for name in sorted(names)}
    if len(columns := [table.find(name, "count") for name in as_list(options.get("count"))]) < 2:
        raise InputError(
            f"{table.file} has no column {by!r} that names the species. Name it with by=, or list "
            f"a column of counts for each species in count=. The columns are "
            f"{listing(table.columns, 20)}."
        )
    ignored = as_list(options.get("ignore"))
    return {
        name: {"count": name, "ignore": [*ignored, *(other for other in columns if other != name)]}
        for name in columns
    }
