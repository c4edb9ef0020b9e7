"""A column as counts, as the labels of sites, or as numbers, dates or labels by its content."""

import re
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxnmix.data.arrays import count_faults
from jaxnmix.data.covariates import as_days, as_numbers
from jaxnmix.data.labels import find_name, label_text, level_order, listing
from jaxnmix.data.tables import dates, vocabulary
from jaxnmix.data.tables.numbers import is_number, parse_numbers, plain_numbers
from jaxnmix.data.tables.table import NINES, RowMask, Rows, Table, Values, as_list
from jaxnmix.errors import InputError

# Among labels, words such as "none" and "unknown" are levels like any other.
NO_LABEL = {
    *("", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "<NA>"),
    *("NaN", "nan", "NULL", "null", "."),
}
_DASHES = {"", "-", "--", "–", "—"}
_NO_NUMBER = {word.casefold() for word in NO_LABEL | _DASHES} | {
    *("nd", "n.d.", "?", "\\n", "nat", "missing", "missed", "no data", "not surveyed")
}
_HALF_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_MEASURE = re.compile(r"[-+]?[\d.,]+ ?(?P<unit>[^\d\s.,][^\s]{0,5})")
_KINDS = (
    (is_number, parse_numbers, "a number", "numbers"),
    (dates.is_date, dates.parse_dates, "a date", "dates"),
    (dates.is_clock, dates.parse_clocks, "a time of day", "times of day"),
)


def typed_column(table: Table, name: str, *, is_key: bool = False) -> pd.Series:
    """Floats, dates or a Categorical. A key column names the periods or the visits.

    A cell that does not fit the column is flagged, and is missing in the result.
    """
    column, style = _typed(table, name, is_key), table.style
    kind = table.log.reading(name).kind or {"f": "numbers", "M": "dates"}.get(column.dtype.kind)
    missing = tuple(map(label_text, as_list(style.missing)))
    table.log.record(name, kind=kind or "labels", ignore_case=style.ignore_case, missing=missing)
    return column


def covariate_column(table: Table, name: str) -> pd.Series:
    """A typed column whose stray cells are recorded with it, and raised only if it is used.

    A whole column that could be read in two ways is a fault at once, since one option settles it.
    """
    own = replace(table, log=replace(table.log, faults=[], faulty_cells=set()))
    try:
        column = typed_column(own, name)
    except InputError as error:
        (own if table.style.defers_faults else table).log.faults.append(str(error))
        column = _labels(own, name, is_key=False)
    if own.log.faults:
        table.log.record(name, fault=" ".join(own.log.faults))
    return column


def require(table: Table, name: str) -> None:
    """Flag the faults of a covariate column, now that the reader itself needs it."""
    if (fault := table.log.reading(name).fault) and fault not in table.log.faults:
        table.log.faults.append(fault)
        table.log.stop_at_faults()


def _typed(table: Table, name: str, is_key: bool) -> pd.Series:
    column = table.columns[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if find_name(name, map(str, as_list(table.style.factors))) is not None:
        return _labels(table, name, is_key)
    if not table.file:
        array = column.to_numpy()
        if (numbers := as_numbers(array)) is not None:
            return pd.Series(numbers)
        if (days := as_days(array)) is not None:
            is_span = array.dtype.kind == "m"
            return pd.Series(days if is_span else pd.to_datetime(days, unit="D").round("s"))
        # A frame that holds digits as text does so on purpose.
        if not is_key and all(t.isdigit() or not t for t in table.distinct(name)[1]):
            return _labels(table, name, is_key)
    return _by_content(table, name, is_key)


def _by_content(table: Table, name: str, is_key: bool) -> pd.Series:
    codes, texts = present(table, name)
    if (numbers := plain_numbers(table, texts)) is not None:
        return pd.Series(_checked(table, name, numbers[codes]))
    texts = _without_errors(table, name, codes, texts)
    nones = np.array([text.casefold() == "none" for text in texts], dtype=bool)
    texts = ["" if none else text for text, none in zip(texts, nones, strict=True)]
    filled = np.array([bool(text) for text in texts])
    for test, parse, one, kind in _KINDS:
        fits = np.array([bool(text) and test(text) for text in texts])
        # One word may fill most of the rows and still be a stray among many different numbers.
        is_usual = 2 * fits[codes].sum() >= filled[codes].sum() or 2 * fits.sum() > filled.sum()
        if fits.any() and is_usual:
            cure = "list it in missing=, or " if table.file else "or "
            table.log.record(name, kind=kind)
            table.flag(
                (filled & ~fits)[codes],
                name,
                f"is not {one}, as most of the column is. Correct it, {cure}give "
                f"factors=[{name!r}] if the column holds labels.",
            )
            # Among numbers, None is a missing value to Python, but a zero to an observer.
            cure = "give missing=['none']" if table.file else "use NaN"
            problem = f"is read as missing. Write 0 if it means zero, or {cure} to confirm."
            table.doubt(nones[codes], name, problem)
            texts = [text if fit else "" for text, fit in zip(texts, fits, strict=True)]
            return pd.Series(_checked(table, name, parse(table, name, codes, texts)))
    if table.file and not is_key:
        _report_labels(table, name, [text for text in texts if text])
    return _labels(table, name, is_key)


def _without_errors(table: Table, name: str, codes: Rows, texts: list[str]) -> list[str]:
    errors = [vocabulary.SHEET_ERROR.fullmatch(text) is not None for text in texts]
    if not any(errors):
        return texts
    may_be_missing = table.file and table.log.reading(name).role == "covariate"
    cure = "Correct it, or list it in missing=" if may_be_missing else "Correct it"
    table.flag(np.array(errors)[codes], name, f"is a spreadsheet's error, not a value. {cure}.")
    return ["" if error else text for text, error in zip(texts, errors, strict=True)]


def _report_labels(table: Table, name: str, texts: list[str]) -> None:
    units = {match and match["unit"] for match in map(_MEASURE.fullmatch, texts)}
    if len(texts) > 1 and len(units) == 1 and None not in units:
        table.log.warn(
            f"Column {name!r} is read as labels ({listing(texts, 3)}). Remove the unit if it holds "
            f"numbers, or give factors=[{name!r}] to confirm."
        )
    elif any(text[0].isdigit() for text in texts):
        table.log.note(f"Column {name!r} is read as labels: {listing(texts, 3)}.")


def _checked(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    """Look twice at numbers that may stand for something else."""
    if values.dtype.kind != "f":
        return values
    if (
        vocabulary.word(name).endswith("date")
        and (days := dates.numbered_dates(values, table.origin)) is not None
    ):
        table.log.record(name, kind="dates", origin=table.origin)
        first = int(np.nanargmin(values))
        table.log.note(
            f"The numbers in {name!r} are read as dates, so {label_text(values[first])} is "
            f"{days[first].astype('datetime64[D]')}."
        )
        return days
    lowest = np.fmin.reduce(values, initial=0)
    if -lowest in NINES and not (values[values > lowest] < lowest / 2).any():
        table.log.warn(
            f"Column {name!r} holds {lowest:g}, first in {table.line(int(np.nanargmin(values)))}, "
            f"which is read as a number. If it marks a missing value, give missing=[{lowest:g}]."
        )
    return values


def present(table: Table, name: str) -> tuple[Rows, list[str]]:
    """The column's distinct texts, with '' for every spelling of a missing number."""
    given = {label_text(word).casefold() for word in as_list(table.style.missing)}
    # A column with decimals writes -999 as -999.0 or -999,00.
    endings = ("", *(mark + "0" * places for mark in ".," for places in (1, 2)))
    absent = _NO_NUMBER | {word + ending for word in given for ending in endings}
    codes, texts = table.distinct(name)
    texts = [t.strip() if t.isascii() else t.translate(_HALF_WIDTH).strip() for t in texts]
    return codes, ["" if text.casefold() in absent else text for text in texts]


def number_column(table: Table, name: str, problem: str) -> Values:
    """A column that must hold numbers, with NaN for what is missing."""
    is_typed = not table.file or table.columns[name].dtype.kind == "f"
    if is_typed and (numbers := as_numbers(table.columns[name].to_numpy())) is not None:
        return numbers
    codes, texts = present(table, name)
    stray = np.array([bool(t) and (not is_number(t) or "%" in t) for t in texts], dtype=bool)
    table.flag(stray[codes], name, problem)
    texts = ["" if odd else text for text, odd in zip(texts, stray, strict=True)]
    return parse_numbers(table, name, codes, texts)


def count_column(table: Table, name: str, dated: RowMask | bool = True) -> Values:
    """Whole, non-negative counts. Only in a `dated` row can a blank stand for zero."""
    cure = "list it in missing=" if table.file else "use NaN"
    problem = f"is not a count. Write a whole number, or {cure} if there was no survey."
    counts = number_column(table, name, problem)
    for bad, fault in count_faults(counts):
        table.flag(bad, name, f"{fault}.")
        counts[bad] = np.nan
    table.check_codes(name, counts)
    if not table.file or table.columns[name].dtype.kind == "f":
        return counts
    codes, texts = table.distinct(name)
    blanks = np.array([text in _DASHES for text in texts], dtype=bool)[codes] & dated
    if table.style.blank == "zero":
        return np.where(blanks, 0.0, counts)
    if table.style.blank is None and blanks.any() and not (counts == 0).any():
        table.log.warn(
            f"Column {name!r} has blanks and no zeros. Its {blanks.sum():,} blanks are read as "
            "missed surveys. Give blank='zero' if they mean that none were seen, or "
            "blank='missed' to confirm this reading."
        )
    elif table.style.blank is None and blanks.any():
        table.log.note(f"Blank counts are read as missed surveys ({blanks.sum():,} of them).")
    return counts


def site_column(table: Table, names: list[str]) -> tuple[Rows, pd.Index]:
    """Each row's site, and the sites in order of appearance. Several columns are joined by '/'."""
    codes, labels = _site_part(table, names[0])
    for name in names[1:]:
        more, others = _site_part(table, name)
        codes, pairs = pd.factorize(codes * len(others) + more)
        outer, inner = labels[pairs // len(others)], others[pairs % len(others)]
        labels = pd.Index(
            [f"{label_text(a)}/{label_text(b)}" for a, b in zip(outer, inner, strict=True)]
        )
    return codes, labels


def _site_part(table: Table, name: str) -> tuple[Rows, pd.Index]:
    problem = "names no site. Give every row its site."
    if table.columns[name].dtype.kind in "iuf":
        table.flag(table.columns[name].isna().to_numpy(), name, problem)
        codes, labels = pd.factorize(table.columns[name], use_na_sentinel=False)
        return codes, labels
    codes, texts = table.distinct(name)
    _without_errors(table, name, codes, texts)
    table.flag(np.array([not text.strip() for text in texts], dtype=bool)[codes], name, problem)
    if table.file and "NA" in texts:
        table.log.note(f"In column {name!r}, NA is read as the name of a site.")
    if table.file and (totals := list(filter(vocabulary.TOTAL.fullmatch, texts))):
        problem = "is read as the name of a site. Delete such rows if they sum up other rows."
        table.doubt(np.isin(codes, list(map(texts.index, totals))), name, problem)
    # 007 stays text, so that it is never site 7.
    if table.file and all(re.fullmatch(r"(0|[1-9][0-9]{0,14})(\.0+)?", text) for text in texts):
        merged, labels = pd.factorize(pd.Index([int(float(text)) for text in texts]))
    else:
        merged, labels = pd.factorize(pd.Index(_settle_case(table, name, codes, texts, True)))
    return merged[codes], labels


def _labels(table: Table, name: str, is_key: bool) -> pd.Series:
    codes, texts = table.distinct(name)
    absent = {label_text(word) for word in as_list(table.style.missing)}
    absent |= NO_LABEL if table.file else {""}
    texts = _without_errors(table, name, codes, ["" if t in absent else t for t in texts])
    texts = _settle_case(table, name, codes, texts, is_key)
    levels = set(texts) - {""}
    by_size = all(level.isdecimal() for level in levels)
    ordered = sorted(levels, key=lambda t: (len(t.lstrip("0")) * by_size, level_order(t)))
    positions = pd.Index(ordered, dtype=object).get_indexer(texts)
    return pd.Series(pd.Categorical.from_codes(positions[codes], ordered))


def loose(text: str) -> str:
    """A label without its case, padding, width or final full stop."""
    return unicodedata.normalize("NFKC", text).casefold().strip().removesuffix(".")


def _settle_case(table: Table, name: str, codes: Rows, texts: list[str], strict: bool) -> list[str]:
    """Merge labels that are all but the same, or keep them apart, or say that it is unclear."""
    if table.style.ignore_case is False:
        return texts
    first: dict[str, str] = {}
    merged = [first.setdefault(loose(text), text) if text else "" for text in texts]
    if table.style.ignore_case or merged == texts:
        return merged
    odd, *more = (i for i, text in enumerate(texts) if text != merged[i])
    rows = (int(np.argmax(codes == i)) for i in (texts.index(merged[odd]), odd))
    message = (
        f"In {table.line(*rows)}, column {name!r} has {merged[odd]!r} and {texts[odd]!r}, which "
        "differ only in case or punctuation. Give ignore_case=True to merge such labels, or "
        "ignore_case=False to keep them apart."
    )
    if more:
        others = (
            f"{table.line(int(np.argmax(codes == i)), with_file=False)} ({texts[i]!r})"
            for i in more[:3]
        )
        message += f" There are {len(more) + 1:,} such labels: also {'; '.join(others)}."
    if not strict:
        table.log.warn(message)
    elif message not in table.log.faults:
        table.log.faults.append(message)
    return texts
