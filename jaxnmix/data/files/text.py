"""Delimited text, whatever its encoding, separator and line ends."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator

from jaxnmix.data.files.sheet import Sheet, make_sheet
from jaxnmix.errors import InputError

# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLE_LINES = 200


def read_text(
    name: str, data: bytes, encoding: str | None, separator: str | None, note: Callable[[str], None]
) -> Sheet:
    """The cells of a CSV or TSV file."""
    text = _decode(name, data, encoding or _encoding(name, data, note)).removeprefix("\ufeff")
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = (
        _separator(text) if separator is None else _SEPARATOR_NAMES.get(separator, separator)
    )
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
    return make_sheet(name, _rows(name, text, separator), separator)


def _encoding(name: str, data: bytes, note: Callable[[str], None]) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:2000]
    for half, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if 2 * half.count(0) > len(half):
            return encoding
    if 20 * len(re.findall(rb"[\x01-\x08\x0e-\x1a]", start)) > len(start):
        raise InputError(f"{name} is not text or an xlsx workbook. Save it as CSV or xlsx.")
    # Letters in a code page almost never happen to be valid UTF-8.
    if data.isascii() or not data.decode("utf-8", errors="ignore").isascii():
        return "utf-8"
    note(f"{name} is not UTF-8, and is read as Windows-1252. If names look wrong, give encoding=.")
    return "cp1252"


def _decode(name: str, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, errors="replace")
        line = len(re.findall(r"\r\n?|\n", before)) + 1
        raise InputError(
            f"In line {line} of {name}, the byte {data[error.start]:#04x} is not {encoding} text. "
            "Save the file as UTF-8, or name its encoding with encoding=."
        ) from None


def _separator(text: str) -> str:
    """The character that most often cuts the first lines into one number of fields."""
    lines = list(itertools.islice(io.StringIO(text[:2_000_000], newline=None), _SAMPLE_LINES))
    bare = [re.sub(r'"[^"]*"', "x", line).strip(" \n") for line in lines]

    def score(separator: str) -> int:
        sizes = Counter(line.count(separator) for line in bare)
        return max((size * times for size, times in sizes.items()), default=0)

    best = max("\t;,|", key=score)
    filled = [line for line in bare if line]
    if 2 * score(best) < len(filled) and all(len(line.split()) > 2 for line in filled):
        return " "
    return best if score(best) else ","


def _rows(name: str, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    cure = "Look there for a quotation mark that is not closed"
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and _has_swallowed_rows(row, separator):
                raise InputError(f"A value in line {line} of {name} runs over other rows. {cure}.")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} of {name} cannot be read ({error}). {cure}.") from None


def _has_swallowed_rows(row: list[str], separator: str) -> bool:
    """A remark may span lines, but it does not hold a whole row's worth of separators."""
    enough = max(len(row) - 1, 2)
    return any("\n" in field and field.count(separator) >= enough for field in row)
