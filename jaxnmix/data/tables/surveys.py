"""The surveys that took place, and the rows of animals or of parts of a count in each."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxnmix.data.labels import find_name, listing
from jaxnmix.data.tables import roles, vocabulary
from jaxnmix.data.tables.cells import NO_LABEL, count_column, loose, present, typed_column
from jaxnmix.data.tables.checks import check_counts_vary, check_one_species
from jaxnmix.data.tables.dates import is_date, is_year
from jaxnmix.data.tables.numbers import is_number
from jaxnmix.data.tables.roles import Request
from jaxnmix.data.tables.selection import matching_rows
from jaxnmix.data.tables.table import (
    ROW_NAMES,
    RowMask,
    Rows,
    Table,
    Values,
    combine,
    first_repeat,
    varies_within,
)
from jaxnmix.data.tables.vocabulary import columns_called
from jaxnmix.errors import InputError


class Tables(NamedTuple):
    """The tables of one study, and the columns that the user leaves out of them."""

    rows: Table
    sites: Table | None = None
    surveys: Table | None = None
    ignored: Collection[str] = ()

    @property
    def used(self) -> Table:
        return self.rows.without(*self.ignored)


class Surveys(NamedTuple):
    """A `table` with a row for each survey, and the `request` by which to read it."""

    table: Table
    request: Request
    # The rows of these surveys, each one's survey, and whether `select` keeps its animals.
    rows: Table
    codes: Rows
    kept: RowMask
    keys: Sequence[str] = ()

    @property
    def selected(self) -> Rows:
        """The survey of each row that is kept."""
        return self.codes[self.kept]

    def details(self, own: Collection[str] = ()) -> Table:
        """The rows that are kept, with the columns that neither place nor count them."""
        return self.rows.without(*self.keys, *own, ROW_NAMES).take(np.flatnonzero(self.kept))

    def totals(self, name: str | None, counts: Values) -> Values:
        """Each survey's sum of the kept rows' counts, which is missing if any of them is."""
        size, codes = len(self.table), self.selected
        totals = np.bincount(codes, counts, size).astype(float)
        if name is None:
            return totals
        if self.rows.style.blank != "missed":
            self.rows.take(np.flatnonzero(self.kept)).flag(
                np.isnan(counts) & (np.bincount(codes, ~np.isnan(counts), size) > 0)[codes],
                name,
                "is missing, but other rows of its survey have numbers. Fill it in, or give "
                "blank='missed' to leave such surveys out.",
            )
        # A survey that is marked as missed for every other species was missed for this one.
        written, (cells, known) = self.rows.distinct(name)[1], present(self.rows, name)
        is_marked = np.array([bool(a) and not b for a, b in zip(written, known, strict=True)], bool)
        unmarked = np.bincount(self.codes, ~is_marked[cells] | self.kept, size)
        return np.where((unmarked == 0) & (np.bincount(self.codes, None, size) > 0), np.nan, totals)

    def with_totals(self, totals: dict[str, Values]) -> Table:
        """The table of surveys with these columns of counts."""
        if clash := set(totals) & set(self.table.columns):
            raise InputError(f"{clash.pop()!r} is a column of the surveys too. Rename one of them.")
        columns = {name: pd.Series(values) for name, values in totals.items()}
        return replace(self.table, columns=self.table.columns | columns)


def find_surveys(
    tables: Tables, request: Request, own: list[str], keys: list[str] | None = None
) -> Surveys:
    """The surveys that are listed, or else those that the rows show, one for each of the `keys`.

    The columns `own` describe the animals. Selecting among the animals, as by species, keeps every
    survey, so that the others are zeros.
    """
    rows, listed = tables.rows, tables.surveys
    keys = roles.survey_columns(tables.used.without(*own), request) if keys is None else keys
    if listed is None:
        codes = key_codes(rows, keys)
        surveys = rows.take(np.unique(codes, return_index=True)[1])
    else:
        (keys, codes), surveys = _match(tables.used, listed, keys), listed
    kept, select = _selected_animals(rows, listed, codes, request.selection)
    if select:
        masks = [matching_rows(surveys, surveys.find(n, "select"), v) for n, v in select.items()]
        if not (chosen := np.all(masks, axis=0)).any():
            raise InputError(f"No row of {rows.file} has all the values in select={select!r}.")
        rows.log.note(f"select= keeps {chosen.sum():,} of the {len(surveys):,} surveys.")
        surveys, within = surveys.take(np.flatnonzero(chosen)), np.flatnonzero(chosen[codes])
        rows, kept, codes = rows.take(within), kept[within], (chosen.cumsum() - 1)[codes[within]]
    rows = rows.without(*tables.ignored)
    check_one_species(rows.take(np.flatnonzero(kept)), codes[kept] * 0)
    rows.log.note(
        f"The {len(rows):,} rows belong to {len(surveys):,} surveys, one for each "
        f"{', '.join(map(repr, keys)) or 'file'}."
    )
    others = rows.without(*keys, *own, ROW_NAMES)
    if listed is None:
        surveys = _with_shared_values(surveys.without(*own), others, codes)
        _check_pooling(others.without(*surveys.columns), codes, keys, request)
    else:
        _note_unused(rows, [n for n in others.columns if find_name(n, listed.columns) is None])
    times = [*vocabulary.PERIOD, *vocabulary.VISIT, *request.named(("period", "visit"))]
    # A survey that select= has removed must not come back as a zero.
    is_complete = len(columns_called(select, times)) == len(select)
    request = replace(request, absent=None if listed else "either" if is_complete else "missed")
    found = Surveys(surveys.without(*tables.ignored), request, rows, codes, kept, keys)
    _check_subtotals(found.details(own), found.selected)
    return found


def add_rows(tables: Tables, request: Request) -> tuple[Table, Request]:
    """A table with a row for each survey, which has the sum of its counts or its animals."""
    count, names = _count_columns(table := tables.used, request)
    has_sites = request.site is False or roles.site_columns(table.without(*names), request)
    if not (tables.surveys or has_sites):
        raise roles.no_column(table, "site", ", or give site=False if there is one site")
    found, totals = find_surveys(tables, request, names), {}
    details = found.details()
    for name in names:
        counts = count_column(details, name)
        if request.count is None and len(names) == 1:
            check_counts_vary(details, name, counts, found.selected)
        totals[name] = found.totals(name, counts)
    if not names:
        check_single_animals(details, "count")
        count = roles.free_name("count", found.table.columns)
        totals[count] = found.totals(None, 1.0 * _names_an_animal(found))
    what = f"the numbers in {listing(map(repr, names), 4)}" if names else "one animal for each row"
    table.log.note(f"Each survey's count adds up {what}.")
    table.log.stop_at_faults()
    return found.with_totals(totals), replace(found.request, count=count or names)


def _count_columns(table: Table, request: Request) -> tuple[str, list[str]]:
    """The column or stem that holds the numbers, and its columns. A list of animals needs none."""
    if request.rows == "animals" and request.count is None:
        # Among animals, y is a coordinate, and numbered columns are measurements.
        free = table.without(*request.claimed(table), *columns_called(table.columns, ["y"]))
        found = roles.obvious_counts(free, {})
        return ("", []) if found is None or found[1] else (found[0], [found[0]])
    count, family = roles.count_columns(table, request)
    return "" if family else count, list(family.values()) or [count]


def _key_texts(table: Table, name: str) -> tuple[Rows, list[str]]:
    """A key column's distinct values, spelt alike in any table. A date stands for its day."""
    codes, texts = table.distinct(name)
    fold = loose if table.style.ignore_case else str
    # The site 12-3-15 is no date, and the site 1.10 is not 1.1.
    is_dated = vocabulary.word(name).endswith("date") or any(map(is_date, texts))
    if is_dated and table.log.reading(name).role != "site":
        column = typed_column(table, name, is_key=True)
        if column.dtype.kind == "M":
            codes, days = pd.factorize(column.dt.floor("D"), use_na_sentinel=False)
            return codes, list(map(str, days))
    texts = list(map(_plain_number, texts)) if vocabulary.tells_visits_apart(name) else texts
    return codes, [fold(text.removesuffix(".0")) for text in texts]


def _plain_number(text: str) -> str:
    """One spelling for 2.5, 2.50 and their full-width digits."""
    digits = text if text.isascii() else loose(text)
    return re.sub(r"\.0*$|(\.\d*[1-9])0+$", r"\1", digits) if is_number(digits) else text


def key_codes(table: Table, names: Sequence[str]) -> Rows:
    """A number for each combination of the values in some key columns."""
    texts = (_key_texts(table, name) for name in names)
    codes = (pd.factorize(np.array(values, dtype=object))[0][rows] for rows, values in texts)
    return combine(np.zeros(len(table), np.intp), *codes)


def _match(table: Table, surveys: Table, keys: list[str]) -> tuple[list[str], Rows]:
    """The columns on which the two tables are joined, and each row's position among the surveys."""
    keys = list(dict.fromkeys([*keys, *columns_called(table.columns, vocabulary.DATE)]))
    theirs = {name: find_name(name, surveys.columns) for name in keys}
    dates = columns_called(keys, vocabulary.DATE)
    if lacking := [name for name in keys if theirs[name] is None and name not in dates]:
        raise InputError(
            f"The table of surveys has no column {lacking[0]!r}, which tells the surveys of "
            f"{table.file} apart. Add it there, or leave it out with ignore=[{lacking[0]!r}]."
        )
    joint = np.zeros(len(surveys) + len(table), dtype=np.intp)
    used = []
    for name in sorted(keys, key=dates.__contains__):
        is_settled = name in dates and first_repeat(joint[: len(surveys)]) is None
        if (other := theirs[name]) is not None and not is_settled:
            sides = _key_texts(surveys, other), _key_texts(table, name)
            values = np.concatenate([np.array(texts, object)[codes] for codes, texts in sides])
            joint = combine(joint, pd.factorize(values)[0])
            used.append(name)
    if not used:
        raise InputError("The table of surveys must share the columns of sites, periods or visits.")
    if rows := first_repeat(joint[: len(surveys)]):
        raise InputError(
            f"The surveys in {surveys.line(*rows)} agree in {listing(map(repr, used))}, so their "
            "animals cannot be told apart. Number the visits in both tables."
        )
    codes = joint[len(surveys) :]
    problem = f"is in a row whose {listing(map(repr, used))} match no row of the table of surveys"
    table.flag(codes >= len(surveys), used[0], f"{problem}. Add that survey, or correct the row.")
    return used, np.minimum(codes, len(surveys) - 1)


def _selected_animals(
    table: Table, surveys: Table | None, codes: Rows, select: dict[str, Any]
) -> tuple[RowMask, dict[str, Any]]:
    """The rows that `select` keeps among the animals, and the rest of it, which picks surveys."""
    kept, rest = np.ones(len(table), dtype=bool), {}
    for column, values in select.items():
        if surveys is not None and find_name(column, surveys.columns) is not None:
            rest[column] = values
            continue
        name = table.find(column, "select")
        is_kind = columns_called([name], (*vocabulary.SPECIES, "sex"))
        if is_kind or varies_within(codes, table.distinct(name)[0]):
            kept &= matching_rows(table, name, values)
            table.log.note(f"Rows with another {name!r} show a survey, and add nothing to it.")
        elif surveys is None:
            rest[column] = values
        else:
            raise InputError(
                f"select= names {name!r}, which describes whole surveys. Add that column to the "
                "table of surveys."
            )
    return kept, rest


def _names_an_animal(found: Surveys) -> RowMask:
    """Among the rows that are kept, one with no species marks a survey that found nothing."""
    details, surveys = found.details(), found.selected
    named, described = np.ones(len(details), dtype=bool), []
    for name in details.columns:
        codes, texts = present(details, name)
        filled = np.array(texts, dtype=bool)[codes]
        if columns_called([name], vocabulary.SPECIES) and filled.any():
            cure = "give select= with the species to confirm"
            details.doubt(~filled, name, f"is read as no animal. Fill it in, or {cure}.")
            named &= filled
        elif 2 * filled.sum() > len(filled) and varies_within(surveys, codes):
            described.append((name, filled))
    # Lists of distances give a survey that found nothing one row, with no distance.
    if described and not columns_called(details.columns, vocabulary.SPECIES):
        is_bare = ~np.any([filled for _, filled in described], axis=0)
        details.doubt(
            is_bare & (np.bincount(surveys)[surveys] == 1),
            described[0][0],
            "is in a row that is read as one animal. If it marks a survey that found nothing, add "
            "a column of counts with 0 in such rows.",
        )
    return named


def _check_subtotals(details: Table, surveys: Rows) -> None:
    """A row that holds the total of a survey's other rows would count its animals twice."""
    for name in details.columns:
        codes, texts = details.distinct(name)
        is_total = np.array([bool(vocabulary.TOTAL.fullmatch(text)) for text in texts])[codes]
        if is_total.any():
            cure = "If it is their sum, delete such rows or list the others in select="
            shared = is_total & np.isin(surveys, surveys[~is_total])
            details.doubt(shared, name, f"is added to the other rows of its survey. {cure}.")


def check_single_animals(details: Table, option: str) -> None:
    """Warn of rows that are counted as one animal, but may stand for several."""
    for name in filter(vocabulary.sizes_groups, details.columns):
        values = set(present(details, name)[1]) - {""}
        if values - {"1"} and all(map(str.isdecimal, values)):
            details.log.warn(
                f"Each row is read as one animal. Give {option}={name!r} if that column says how "
                f"many there were, or ignore={[name]} to confirm."
            )


def _with_shared_values(surveys: Table, others: Table, codes: Rows) -> Table:
    """A column describes the surveys if the rows of each agree in it, apart from blanks."""
    columns, firsts = dict(surveys.columns), np.unique(codes, return_index=True)[1]
    for name, column in others.columns.items():
        values, texts = others.distinct(name)
        filled = np.flatnonzero(np.array([text not in NO_LABEL for text in texts], bool)[values])
        rows = firsts.copy()
        rows[codes[filled]] = filled
        columns[name] = column.take(rows).reset_index(drop=True)
        pairs = np.column_stack([filled, rows[codes[filled]]])
        pairs = pairs[np.diff(values[pairs]).ravel() != 0]
        odd = (two for two in pairs if len({_plain_number(texts[i]) for i in values[two]}) > 1)
        if columns_called([name], vocabulary.SPECIES):
            del columns[name]
        elif (two := next(odd, None)) is not None:
            del columns[name]
            fault = f"The rows of one survey disagree in {name!r}, first in {others.line(*two)}."
            others.log.record(name, fault=f"{fault} Make them agree, or list it in surveys=.")
    _note_unused(others, [name for name in others.columns if name not in columns])
    return replace(surveys, columns=columns)


def _check_pooling(dropped: Table, surveys: Rows, keys: list[str], request: Request) -> None:
    """A column of years or of visits under an unknown name would have its surveys added up."""
    has_visits = columns_called(keys, (*vocabulary.VISIT, *vocabulary.DATE))
    for name in () if request.protocol and request.period is False else dropped.columns:
        codes, written = dropped.distinct(name)
        texts = [text for text in written if text]
        if len(texts) > 1 and all(map(is_year, texts)) and "time" not in name.lower():
            role = "period"
        elif any(map(is_date, texts[:100])) or vocabulary.tells_visits_apart(
            name, not request.protocol
        ):
            role = "visit"
        else:
            continue
        # The detections of one visit have their own times of day.
        days = pd.factorize(pd.Index([re.sub(r"[ T]\d\d?[:h].*", "", text) for text in written]))[0]
        is_one_day = request.protocol and not varies_within(surveys, days[codes])
        if is_one_day or dropped.log.reading(name).role == "added":
            continue
        if getattr(request, role) is None and (role == "period" or not has_visits):
            dropped.log.warn(
                f"Rows that differ in {name!r} ({listing(texts, 3)}) are added up. Give "
                f"{role}={name!r} if it holds the {role}s, or {role}=False to confirm."
            )


def _note_unused(table: Table, names: list[str]) -> None:
    if names:
        table.log.note(f"Columns that describe single rows are not used: {listing(names, 20)}.")
    for name in names:
        if table.log.reading(name).role != "added":
            table.log.record(name, role="unused")
