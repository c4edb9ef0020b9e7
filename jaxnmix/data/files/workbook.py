"""The sheets of an xlsx workbook."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from datetime import datetime, time, timedelta
from typing import Any

from jaxnmix.data.files.sheet import Sheet, make_sheet
from jaxnmix.data.labels import find_name, listing
from jaxnmix.data.limits import MAX_CELLS, MAX_FILE_BYTES
from jaxnmix.errors import InputError, suggest

# A cell takes several times as many bytes in a workbook's XML as it does in CSV.
_MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, SyntaxError, TypeError)


def read_workbook(
    name: str, data: bytes, sheet: str | None, decimal: str, score: Callable[[Sheet], int]
) -> Sheet:
    """The sheet that is named, or else the one whose header scores highest."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips, none of which hold values.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = _sheets(name, data, sheet, decimal)
    except InputError:
        raise
    except (*_DAMAGE, ValueError) as error:
        raise InputError(
            f"{name} is not an xlsx workbook that can be read ({error}). Save it again as xlsx "
            "or CSV."
        ) from None
    scores = {title: score(s) for title, s in sheets.items() if len(s.cells)}
    best = [title for title in scores if scores[title] == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"{name} has the sheets {listing(best)}. Choose one with sheet=.")
    return sheets[best[0]] if best else make_sheet(name, (), None)


def _sheets(name: str, data: bytes, wanted: str | None, decimal: str) -> dict[str, Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name} unpacks to more than the limit of {_MAX_UNPACKED_BYTES:,} bytes. Save "
                "the sheet of counts as CSV."
            )
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only, keep_links=False)
        for only in (True, False)
    )
    titles = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
    if wanted is not None:
        if (title := find_name(wanted, (sheet.title for sheet in values.worksheets))) is None:
            raise InputError(f"{name} has no sheet {wanted!r}. {suggest(wanted, titles)}")
        titles = [title]
    sheets = {}
    for title in titles:
        label = f"{name} (sheet {title})" if len(values.worksheets) > 1 else name
        sheets[title] = make_sheet(
            label, _rows(label, values[title], formulas[title], decimal), None
        )
    return sheets


def _rows(name: str, values: Any, formulas: Any, decimal: str) -> Iterator[tuple[int, list[str]]]:
    # The size that a sheet declares is often wrong.
    values.reset_dimensions()
    formulas.reset_dimensions()
    written = formulas.iter_rows()
    position = cells = 0
    for number, row in enumerate(values.iter_rows(), start=1):
        if (cells := cells + len(row) + 1) > MAX_CELLS:
            raise InputError(f"{name} has over {MAX_CELLS:,} cells. Delete those not in use.")
        # A formula that was never calculated looks blank, so only then are the formulas read.
        blanks = [c for c in row if c.value is None and c.data_type == "n" and hasattr(c, "row")]
        while blanks and position < number:
            twin, position = next(written), position + 1
        for cell in blanks:
            if twin[cell.column - 1].data_type == "f":
                raise InputError(
                    f"Cell {cell.coordinate} of {name} has a formula with no saved value. Open "
                    "the workbook in a spreadsheet program and save it again."
                )
        yield number, [_text(cell, decimal) for cell in row]


def _text(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime | time):
        return value.isoformat(timespec="seconds").removesuffix("T00:00:00")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float) and value == int(value):
        # The format 000 shows the number 7 as the label 007.
        padding = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(padding[0]) if padding else 0)
    return str(value).replace(".", decimal)
