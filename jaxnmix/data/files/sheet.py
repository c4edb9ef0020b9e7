"""The cells of a file as a grid of tidy text."""

import itertools
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxnmix.data.labels import listing
from jaxnmix.data.limits import MAX_CELLS, MAX_COLUMNS
from jaxnmix.data.tables.table import DAY_ZERO
from jaxnmix.errors import InputError

_BATCH = 4_096
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x1a\xad\u200b\u200e\u200f\u2060\ufeff]")


class Sheet(NamedTuple):
    """Each cell is a position in `texts`, and 0 is blank. A text is stored and tidied once."""

    name: str
    cells: Int[np.ndarray, "rows columns"]
    texts: Shaped[np.ndarray, "texts"]
    lines: Int[np.ndarray, "rows"]
    lengths: Int[np.ndarray, "rows"]
    separator: str | None
    # Of a workbook: the origin of its dates, its hidden lines, and its hidden columns from 0.
    origin: str = DAY_ZERO
    hidden_lines: Sequence[int] = ()
    hidden_columns: Sequence[int] = ()

    def row(self, index: int) -> list[str]:
        """One row's texts."""
        return list(self.texts[self.cells[index]])

    def line(self, *indices: int) -> str:
        """Where some rows are, for a message."""
        unit = ("line" if self.separator else "row") + "s" * (len(indices) > 1)
        return f"{unit} {listing(self.lines[list(indices)], 4)} of {self.name}"


def tidy(text: str) -> str:
    """Text without padding or invisible characters, and with its accents composed."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def make_sheet(
    name: str, rows: Iterable[tuple[int, Sequence[str]]], separator: str | None
) -> Sheet:
    """A sheet from numbered rows, less those that are empty."""
    known: dict[str, int] = defaultdict(itertools.count(1).__next__, {"": 0})
    batches: list[Int[np.ndarray, " cells"]] = []
    pending: list[str] = []
    lines, lengths = array("i"), array("i")

    def encode_pending() -> None:
        """Looking texts up in batches is quicker than row by row, and holds few of them at once."""
        if width > MAX_COLUMNS or width * len(lines) > MAX_CELLS:
            raise InputError(
                f"By line {lines[-1]:,}, {name} passes the limit of {MAX_COLUMNS:,} columns or "
                f"{MAX_CELLS:,} cells. Remove the columns that are not needed."
            )
        batches.append(np.fromiter(map(known.__getitem__, pending), np.int32, len(pending)))
        pending.clear()

    width = 1
    for line, row in rows:
        if any(row):
            pending += row
            lines.append(line)
            lengths.append(length := len(row))
            if length > width:
                width = length
            if len(pending) > _BATCH:
                encode_pending()
    encode_pending()
    texts = np.array([tidy(text) for text in known], dtype=object)
    cells = np.zeros((len(lines), width), dtype=np.int32)
    cells[np.arange(width) < np.array(lengths)[:, None]] = np.concatenate(batches)
    cells[(texts == "")[cells]] = 0
    kept = cells.any(axis=1)
    return Sheet(
        name, cells[kept], texts, np.array(lines)[kept], np.array(lengths)[kept], separator
    )
