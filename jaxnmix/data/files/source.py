"""A path as a table, and the columns of it that the user wants."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxnmix.data.files.header import header_row, sheet_table
from jaxnmix.data.files.text import read_text
from jaxnmix.data.files.workbook import read_workbook
from jaxnmix.data.labels import find_name
from jaxnmix.data.limits import MAX_FILE_BYTES
from jaxnmix.data.tables.families import find_families
from jaxnmix.data.tables.table import Style, Table, as_list
from jaxnmix.errors import InputError, suggest

FilePath = str | os.PathLike[str]

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Reader:
    """Reads the files of one survey in one style, and gathers the notes on all of them."""

    style: Style
    encoding: str | None
    separator: str | None
    expected: Sequence[str]
    notes: list[str] = field(default_factory=list)

    def table(self, path: FilePath, sheet: str | None) -> Table:
        """The table in a text file or a workbook, told apart by content."""
        name, data = _contents(path)
        log = Table.from_frame({}, self.style, self.notes, name)
        if data.startswith(_OLD_EXCEL):
            raise InputError(f"{name} is an old or locked Excel file. Save it as xlsx or CSV.")
        if data.startswith(_ZIP):
            decimal = self.style.decimal or "."
            cells = read_workbook(
                name, data, sheet, decimal, lambda s: header_row(s, self.expected)[1]
            )
            if cells.name != name:
                log.note(f"The table is read from {cells.name}.")
        elif sheet is not None:
            raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
        else:
            cells = read_text(name, data, self.encoding, self.separator, log)
        return sheet_table(cells, self.expected, self.style, self.notes)

    def sites(self, sites: Any, sheet: str | None, path: FilePath) -> Table | None:
        """The table of sites: a file, a data frame, or just another sheet of `path`."""
        if sites is None:
            return None if sheet is None else self.table(path, sheet)
        if isinstance(sites, str | os.PathLike):
            return self.table(sites, sheet)
        return Table.from_frame(sites, self.style, self.notes, "sites")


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


def drop_columns(table: Table, sites: Table | None, ignore: Any) -> tuple[Table, Table | None]:
    """Both tables without the columns, or sets of numbered columns, named in `ignore`."""
    names = [*table.columns, *(sites.columns if sites else ())]
    groups = {stem: list(family.values()) for stem, family in find_families(names).items()}
    groups |= {name: [name] for name in names}
    gone = []
    for name in as_list(ignore):
        if (found := find_name(str(name), groups)) is None:
            raise InputError(f"ignore= names {name!r}, not a column. {suggest(name, names)}")
        gone += groups[found]
    return table.without(*gone), sites and sites.without(*gone)
