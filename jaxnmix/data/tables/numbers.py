"""Numbers written as text, with either decimal mark."""

import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxnmix.data.tables.table import Rows, Table, Values
from jaxnmix.errors import InputError

# Digits may be grouped in threes by the other mark, a space or an apostrophe.
_NUMBER = (
    r"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{0} '’]\d{{3}})+)(?:[{1}]\d*)?|[{1}]\d+)"
    r"(?:[eE][-+]?\d+)?(?: ?%)?"
)
_PATTERNS = {".": re.compile(_NUMBER.format(",", ".")), ",": re.compile(_NUMBER.format(".", ","))}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", ", '’%"),
    ",": str.maketrans("−,", "-.", ". '’%"),
}


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def plain_numbers(table: Table, texts: list[str]) -> Float[np.ndarray, "texts"] | None:
    """The usual case at speed: texts such as -1.5e3 or '', in which a point must be decimal."""
    mark = table.style.decimal or ("." if table.separator in (None, ",") else None)
    if re.search(r"[^-+.\deE]" if mark == "." else r"[^-+\d]", "".join(texts)):
        return None
    try:
        values = np.array([float(text or "nan") for text in texts])
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def parse_numbers(table: Table, name: str, codes: Rows, texts: list[str]) -> Values:
    """A column whose distinct texts are each a number, or '' for missing."""
    mark = table.style.decimal or _decimal_mark(table, name, codes, texts)
    pattern, translation = _PATTERNS[mark], _TO_PYTHON[mark]
    odd = np.array([bool(text) and not pattern.fullmatch(text) for text in texts], dtype=bool)
    problem = f"is not a number with the decimal mark {mark!r}. Correct it, or give decimal=."
    table.flag(odd[codes], name, problem)
    spelt = (
        "" if bad else text.translate(translation) for text, bad in zip(texts, odd, strict=True)
    )
    values = np.array([float(text or "nan") for text in spelt])[codes]
    table.flag(np.isinf(values), name, "is too large to be a number. Correct it.")
    values[np.isinf(values)] = np.nan
    if any("," in text or "." in text for text in texts):
        table.log.record(name, decimal=mark)
    if mark == ",":
        table.log.note("Commas in numbers are read as decimal marks.")
    if (signed := np.array([text.endswith("%") for text in texts], dtype=bool)[codes]).any():
        table.log.record(name, kind="percentages", above_one=bool(np.median(values[signed]) > 1))
        table.log.note(f"The percentages in {name!r} are read as they are shown, so 13% is 13.")
        problem = "is read as that many percent, like the cells with a % sign. Write them alike."
        table.doubt(~signed & (values > 0) & (values < 1), name, problem)
    return values


def _marks(texts: Iterable[str]) -> list[str]:
    """The decimal mark of each text that can be read in only one way."""
    point, comma = _PATTERNS["."].fullmatch, _PATTERNS[","].fullmatch
    marked = (text for text in texts if "." in text or "," in text)
    readings = ((point(text) is not None, comma(text) is not None) for text in marked)
    return ["." if as_point else "," for as_point, as_comma in readings if as_point != as_comma]


def _decimal_mark(table: Table, name: str, codes: Rows, texts: list[str]) -> str:
    has_comma = any("," in text for text in texts)
    if not has_comma and (table.separator in (None, ",") or not any("." in t for t in texts)):
        return "."
    if own := _marks(texts):
        return max(".,", key=own.count)
    # Every marked number here is like 1,234 or 1.234, so the other columns must decide.
    if "marks" not in table.cache:
        written = (other for other, column in table.columns.items() if column.dtype.kind == "O")
        table.cache["marks"] = {m for other in written for m in _marks(table.distinct(other)[1])}
    others = set(table.cache["marks"])
    if others == {"."} or (others == {","} and has_comma):
        return others.pop()
    if not others and not has_comma and table.separator != ";":
        return "."
    marked = np.array(["." in text or "," in text for text in texts])[codes]
    problem = "could have a decimal mark or a thousands separator. Give decimal='.' or decimal=','."
    raise InputError(table.describe(marked, name, problem))
