"""Rows for single animals, or for parts of a count, added up into one row for each survey."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.labels import find_name, listing
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.cells import count_column, loose, present, typed_column
from jaxnmix.data.tables.checks import check_counts_vary, check_one_species
from jaxnmix.data.tables.dates import is_date, is_year
from jaxnmix.data.tables.grid import Values
from jaxnmix.data.tables.roles import (
    Request,
    count_columns,
    free_name,
    no_column,
    obvious_counts,
    site_columns,
    survey_columns,
)
from jaxnmix.data.tables.selection import matching_rows, select_rows
from jaxnmix.data.tables.table import (
    ROW_NAMES,
    RowMask,
    Rows,
    Table,
    combine,
    first_repeat,
    varies_within,
)
from jaxnmix.data.tables.vocabulary import columns_called
from jaxnmix.errors import InputError


def add_rows(
    table: Table,
    surveys: Table | None,
    request: Request,
    select: dict[str, Any],
    ignored: Collection[str],
) -> tuple[Table, Request]:
    """A table with a row for each survey, which are those of `surveys` if it is given.

    Selecting among the animals, as by species, keeps every survey, so that the others are zeros.
    """
    whole, table = table, table.without(*ignored)
    count, names = _count_columns(table, request)
    keys = survey_columns(table.without(*names), request)
    if surveys is None:
        if request.site is None and not site_columns(table.without(*names), request):
            raise no_column(table, "site", ", or give site=False if there is one site")
        codes = combine(np.zeros(len(table), np.intp), *(_key(table, name) for name in keys))
        result = whole.take(np.unique(codes, return_index=True)[1])
    else:
        keys, codes = _match(table, surveys, keys)
        result = surveys
    kept, select = _selected_animals(whole, surveys, codes, select)
    check_one_species(table.take(np.flatnonzero(kept)), codes[kept] * 0)
    is_guessed = request.count is None and len(names) == 1
    totals = {name: _totals(table, name, codes, kept, len(result), is_guessed) for name in names}
    details = table.without(*keys, *names, ROW_NAMES).take(np.flatnonzero(kept))
    _check_subtotals(details, codes[kept])
    if not names:
        _check_single_animals(details, codes[kept])
        count = free_name("count", result.columns)
        animals = kept & _names_an_animal(table, kept)
        totals[count] = np.bincount(codes[animals], minlength=len(result)).astype(float)
    table.log.stop_at_faults()
    what = f"the numbers in {listing(map(repr, names), 4)}" if names else "one animal for each row"
    table.log.note(
        f"The {len(table):,} rows are added up into {len(result):,} surveys, one for each "
        f"{', '.join(map(repr, keys)) or 'file'}, counting {what}."
    )
    others = whole.without(*keys, *names, ROW_NAMES)
    if surveys is None:
        result = _with_shared_values(result, others, codes)
        _check_pooling(others.without(*result.columns, *ignored), keys, request)
    else:
        _note_unused(table, [n for n in others.columns if find_name(n, surveys.columns) is None])
        if clash := set(totals) & set(surveys.columns):
            raise InputError(f"{clash.pop()!r} is a column of the surveys too. Rename one of them.")
    texts = {
        name: pd.Series(
            np.where(np.isnan(t), "NA", np.nan_to_num(t).astype(int).astype(str)), dtype=object
        )
        for name, t in totals.items()
    }
    result = select_rows(replace(result, columns=result.columns | texts), select)
    times = [*vocabulary.PERIOD, *vocabulary.VISIT, *request.named(("period", "visit"))]
    # A survey that select= has removed must not come back as a zero.
    is_complete = len(columns_called(select, times)) == len(select)
    absent = None if surveys is not None else "either" if is_complete else "missed"
    return result, replace(request, count=count or names, absent=absent)


def _count_columns(table: Table, request: Request) -> tuple[str, list[str]]:
    """The column or stem that holds the numbers, and its columns. A list of animals needs none."""
    if request.rows == "animals" and request.count is None:
        # Among animals, y is a coordinate, and numbered columns are measurements.
        free = table.without(*request.claimed(table), *columns_called(table.columns, ["y"]))
        found = obvious_counts(free, {})
        return ("", []) if found is None or found[1] else (found[0], [found[0]])
    count, family = count_columns(table, request)
    return "" if family else count, list(family.values()) or [count]


def _key_texts(table: Table, name: str) -> tuple[Rows, list[str]]:
    """A key column's distinct values, spelt alike in any table. A date stands for its day."""
    codes, texts = table.distinct(name)
    if vocabulary.word(name).endswith("date") or any(map(is_date, texts)):
        column = typed_column(table, name, is_key=True)
        if column.dtype.kind == "M":
            codes, days = pd.factorize(column.dt.floor("D"), use_na_sentinel=False)
            return codes, list(map(str, days))
    fold = loose if table.style.ignore_case else str
    return codes, [fold(text.removesuffix(".0")) for text in texts]


def _key(table: Table, name: str) -> Rows:
    codes, texts = _key_texts(table, name)
    return pd.factorize(np.array(texts, dtype=object))[0][codes]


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
        is_species = columns_called([name], vocabulary.SPECIES)
        if is_species or varies_within(codes, table.distinct(name)[0]):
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


def _names_an_animal(table: Table, kept: RowMask) -> RowMask:
    """A row with no species marks a survey that found nothing."""
    named = np.ones(len(table), dtype=bool)
    for name in columns_called(table.columns, vocabulary.SPECIES):
        codes, texts = present(table, name)
        if any(texts):
            blank = np.array([not text for text in texts])[codes]
            cure = "give select= with the species to confirm"
            table.doubt(blank & kept, name, f"is read as no animal. Fill it in, or {cure}.")
            named &= ~blank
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


def _check_single_animals(details: Table, surveys: Rows) -> None:
    """Warn of rows that are counted as one animal, but may stand for several or for none."""
    described = []
    for name in details.columns:
        codes, texts = present(details, name)
        values = set(texts) - {""}
        if vocabulary.sizes_groups(name) and values - {"1"} and all(map(str.isdecimal, values)):
            details.log.warn(
                f"Each row is read as one animal. Give count={name!r} if that column says how "
                f"many there were, or ignore={[name]} to confirm."
            )
        filled = np.array([bool(text) for text in texts], dtype=bool)[codes]
        if 2 * filled.sum() > len(filled) and varies_within(surveys, codes):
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


def _totals(
    table: Table, name: str, codes: Rows, kept: RowMask, size: int, is_guessed: bool
) -> Values:
    """Each survey's sum, which is missing if any of its parts is."""
    rows = table.take(np.flatnonzero(kept))
    counts = count_column(rows, name)
    if is_guessed:
        check_counts_vary(rows, name, counts, codes[kept])
    totals = np.bincount(codes[kept], counts, minlength=size).astype(float)
    if table.style.blank != "missed":
        has_number = np.bincount(codes[kept], ~np.isnan(counts), minlength=size) > 0
        rows.flag(
            np.isnan(counts) & has_number[codes[kept]],
            name,
            "is missing, but other rows of its survey have numbers. Fill it in, or give "
            "blank='missed' to leave such surveys out.",
        )
    # A survey that is marked as missed for every other species was missed for this one.
    written, known = table.distinct(name)[1], present(table, name)
    is_marked = np.array([bool(a) and not b for a, b in zip(written, known[1], strict=True)])
    unmarked = np.bincount(codes, ~is_marked[known[0]] | kept, minlength=size)
    return np.where((unmarked == 0) & (np.bincount(codes, minlength=size) > 0), np.nan, totals)


def _with_shared_values(result: Table, others: Table, codes: Rows) -> Table:
    """A column describes the surveys if the rows of each agree in it, apart from blanks."""
    columns, unused = dict(result.columns), []
    for name, column in others.columns.items():
        values, texts = others.distinct(name)
        filled = np.flatnonzero(np.array([bool(text) for text in texts])[values])
        is_species = columns_called([name], vocabulary.SPECIES)
        if is_species or varies_within(codes[filled], values[filled]):
            del columns[name]
            unused.append(name)
        else:
            shared = columns[name].to_numpy(object, copy=True)
            shared[codes[filled]] = column.to_numpy(object)[filled]
            columns[name] = pd.Series(shared, dtype=object)
    _note_unused(others, unused)
    return replace(result, columns=columns)


def _check_pooling(dropped: Table, keys: list[str], request: Request) -> None:
    """A column of years or of visits under an unknown name would have its surveys added up."""
    has_visits = columns_called(keys, (*vocabulary.VISIT, *vocabulary.DATE))
    for name in dropped.columns:
        texts = [text for text in dropped.distinct(name)[1] if text]
        if len(texts) > 1 and all(map(is_year, texts)) and "time" not in name.lower():
            role = "period"
        elif any(map(is_date, texts)) or vocabulary.tells_visits_apart(name):
            role = "visit"
        else:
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
        table.log.record(name, role="unused")
