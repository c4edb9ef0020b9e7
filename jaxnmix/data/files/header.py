"""The table within a sheet: its header, and the rows that are data."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxnmix.data.files.sheet import Sheet
from jaxnmix.data.labels import listing
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.numbers import is_number
from jaxnmix.data.tables.table import ROW_NAMES, Rows, Style, Table
from jaxnmix.errors import InputError

_HEADER_ROWS = 100
_NO_UNIT = re.compile(r"|[-–—]|units?:?|\(.*\)|\[.*\]", re.IGNORECASE)


def header_row(sheet: Sheet, expected: Sequence[str]) -> tuple[int, int]:
    """The full row that has the most known names, the first if several do, and their number."""
    filled = (sheet.cells[:_HEADER_ROWS] > 0).sum(axis=1)
    words = (*vocabulary.HEADERS, *expected)
    rows = np.flatnonzero((2 * filled > np.median(filled)) & (filled >= min(filled.max(), 2)))
    scores = [len(vocabulary.columns_called(set(sheet.row(int(row))), words)) for row in rows]
    # One known word further down may be a value, such as the method "point".
    first_full = int(np.argmax(filled[rows] >= filled.max() - 1))
    best = int(np.argmax(scores))
    if best > first_full + 1 and scores[best] < 2:
        best = first_full
    return int(rows[best if scores[best] else first_full]), scores[best]


def sheet_table(sheet: Sheet, expected: Sequence[str], style: Style, notes: list[str]) -> Table:
    """The rows below the header, as columns of text. `expected` are names that the user gave."""
    if not len(sheet.cells):
        raise InputError(f"{sheet.name} is empty. It needs a header and rows of data.")
    top = header_row(sheet, expected)[0]
    table = Table({}, pd.Index([]), style, notes, sheet.name, sheet.separator)
    if top:
        table.note(f"The header is in {sheet.line(top)}, and what is above it is left out.")
    if top and sum(map(_is_year, sheet.row(top - 1))) > 1:
        table.warn(
            f"The years in {sheet.line(top - 1)} are left out, because a header is one row. If "
            "they group the columns, put them into the columns' names, as in y.2012.1."
        )
    rows = _without_headers(sheet, top, _data_rows(sheet, top, table), table)
    if not len(rows):
        raise InputError(f"{sheet.name} has a header but no rows of data.")
    columns = {
        name: pd.Series(sheet.texts[sheet.cells[rows, position]], dtype=object)
        for name, position in _names(sheet, top, rows, table).items()
    }
    return replace(table, columns=columns, lines=pd.Index(sheet.lines[rows]))


def _is_year(text: str) -> bool:
    return re.fullmatch(r"(19|20)\d\d", text) is not None


def _data_rows(sheet: Sheet, top: int, table: Table) -> Rows:
    """Leave out comments, and the remarks and totals at the foot."""
    alone = ((sheet.cells > 0).sum(axis=1) == 1) & ((sheet.cells[top] > 0).sum() > 1)
    is_comment = np.array([text.startswith(("#", "```")) for text in sheet.texts])
    comments = alone & is_comment[sheet.cells[:, 0]]
    rows = np.flatnonzero(~comments & (np.arange(len(alone)) > top))
    if len(skipped := np.flatnonzero(comments[top + 1 :])):
        table.note(f"Comments are left out, from {sheet.line(top + 1 + skipped[0])}.")
    end = len(rows)
    while end > 1 and alone[rows[end - 1]]:
        end -= 1
    # A lone label may be a site that was never surveyed, unless it is set apart or is a phrase.
    for row in rows[end:]:
        is_apart = sheet.lines[row] > sheet.lines[row - 1] + 1
        if is_apart or re.search(r": |( \S+){3}", "".join(sheet.row(row))):
            table.warn(f"The text from {sheet.line(row)} on is left out, as a remark.")
            rows = rows[rows < row]
            break
    while len(rows) > 1 and _is_total(sheet, rows):
        table.warn(f"The totals in {sheet.line(rows[-1])} are left out.")
        rows = rows[:-1]
    return rows


def _without_headers(sheet: Sheet, top: int, rows: Rows, table: Table) -> Rows:
    """Leave out a row of units, and the header's copies in files that were joined end to end."""
    copies = (sheet.cells[rows] == sheet.cells[top]).all(axis=1)
    if copies.any():
        table.note(f"Copies of the header are left out, from {sheet.line(rows[copies][0])}.")
        rows = rows[~copies]
    if len(rows) > 1 and _is_units(sheet, rows):
        table.warn(f"The text in {sheet.line(rows[0])} is left out, as the units of the columns.")
        rows = rows[1:]
    return rows


def _is_units(sheet: Sheet, rows: Rows) -> bool:
    """Words above numbers, with no label in the first column that could make them a site's row."""
    pairs = list(zip(sheet.row(rows[0]), sheet.row(rows[1]), strict=True))
    first = next(text for text, below in pairs if text or below)
    return (
        _NO_UNIT.fullmatch(first) is not None
        and not any(is_number(text) for text, _ in pairs)
        and any(text and is_number(below) for text, below in pairs)
    )


def _is_total(sheet: Sheet, rows: Rows) -> bool:
    last = sheet.cells[rows[-1]]
    column = int(np.argmax(last > 0))
    is_new = not (sheet.cells[rows[:-1], column] == last[column]).any()
    return is_new and vocabulary.TOTAL.fullmatch(sheet.texts[last[column]]) is not None


def _names(sheet: Sheet, top: int, rows: Rows, table: Table) -> dict[str, int]:
    """The position of each column that has a name or any values."""
    header, length = sheet.row(top), sheet.lengths[top]
    used = (sheet.cells[rows] > 0).any(axis=0)
    if sheet.separator and _has_row_names(sheet, rows, length):
        header, length = ["", *header[:-1]], length + 1
    if sheet.separator:
        _check_lengths(sheet, rows, length, np.flatnonzero(used).max(), table)
    names: dict[str, int] = {}
    for position, text in enumerate(header):
        name = text.rstrip(": ")
        if name in ("", "Unnamed: 0", "...1"):
            if not used[position]:
                continue
            name = f"column {position + 1}" if names else ROW_NAMES
        if names.setdefault(name, position) != position:
            raise InputError(f"The header in {sheet.line(top)} has {name!r} twice. Rename one.")
    if unnamed := [name for name, position in names.items() if position and not header[position]]:
        table.note(f"Values with no header are named by their place: {listing(unnamed)}.")
    return names


def _has_row_names(sheet: Sheet, rows: Rows, length: int) -> bool:
    """R's write.table gives its row names no place in the header."""
    if not (sheet.lengths[rows] == length + 1).all() or not sheet.cells[rows, length].all():
        return False
    return len(np.unique(sheet.cells[rows, 0])) == len(rows)


def _check_lengths(sheet: Sheet, rows: Rows, length: int, last_used: int, table: Table) -> None:
    """A separator too many or too few puts the values after it in the wrong columns."""
    long = sheet.cells[rows, length:].any(axis=1)
    if long.any():
        row = rows[np.argmax(long)]
        raise InputError(
            f"There are {sheet.lengths[row]} values in {sheet.line(row)}, but {length} in the "
            f"header. Put quotes round a value that has {sheet.separator!r} in it, such as a "
            "number with a decimal comma."
        )
    short = sheet.lengths[rows] <= last_used
    if short.any():
        table.warn(
            f"There are fewer values than columns in {sheet.line(rows[np.argmax(short)])} "
            f"({short.sum():,} of the rows are so). The last columns are read as blank there."
        )
