"""The rows that the user selects, and the surveys that recorded only other species."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.labels import find_name, label_text
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.cells import loose
from jaxnmix.data.tables.layout import Request, count_columns
from jaxnmix.data.tables.numbers import is_number
from jaxnmix.data.tables.table import RowMask, Rows, Table, as_list
from jaxnmix.errors import InputError, suggest

_SURVEY_WORDS = (*vocabulary.SITE, *vocabulary.PERIOD, *vocabulary.VISIT, *vocabulary.DATE)


def select_rows(
    table: Table, select: Mapping[str, Any] | None, request: Request | None = None
) -> Table:
    """The rows that have one of the given values in each of the given columns.

    A table of counts comes with its `request`, because choosing a species must not lose zeros.
    """
    if select is None:
        return table
    if not isinstance(select, Mapping):
        raise InputError(f"select must be like {{'species': 'Wren'}}, not {select!r}.")
    wanted = {table.find(column, "select"): values for column, values in select.items()}
    species = vocabulary.columns_called(wanted, vocabulary.SPECIES)
    kept, in_scope = np.ones((2, len(table)), dtype=bool)
    for name, values in wanted.items():
        matches = _matches(table, name, values)
        kept &= matches
        in_scope &= matches | (name in species)
    if not kept.any():
        raise InputError(f"No row of {table.file} has all the values in select={dict(select)!r}.")
    table.note(f"select= keeps {kept.sum():,} of the {len(table):,} rows.")
    if request is None or not species or table.style.blank == "missed":
        return table.take(np.flatnonzero(kept))
    return _with_absences(table, kept, in_scope, species, request)


def _matches(table: Table, name: str, values: Any) -> RowMask:
    codes, texts = table.distinct(name)
    wanted = {label_text(value) for value in as_list(values)}
    if absent := sorted(wanted.difference(texts)):
        hint = suggest(absent[0], texts[:5_000])
        raise InputError(f"select= asks for {absent[0]!r}, which is not in {name!r}. {hint}")
    alike = {loose(value) for value in wanted}
    near = np.array([text not in wanted and loose(text) in alike for text in texts])[codes]
    if table.style.ignore_case is None:
        cure = "Give ignore_case=True to select it too, or ignore_case=False to leave it."
        table.refuse(near, name, f"differs from a selected value only in case. {cure}")
    exact = np.array([text in wanted for text in texts])[codes]
    return exact | near if table.style.ignore_case else exact


def _with_absences(
    table: Table, kept: RowMask, in_scope: RowMask, species: Sequence[str], request: Request
) -> Table:
    """A survey with rows for other species alone took place, and may have found none of this."""
    surveys = _surveys(table, request)
    others = np.flatnonzero(in_scope & ~np.isin(surveys, surveys[kept]))
    absences = others[np.unique(surveys[others], return_index=True)[1]]
    if not len(absences):
        return table.take(np.flatnonzero(kept))
    found = (
        f"Some surveys have rows only for other species ({len(absences):,} of them, first "
        f"{table.line(absences.min())})"
    )
    if table.style.blank is None:
        table.warn(
            f"{found}, and are left out. Give blank='zero' if this species was looked for and "
            "not seen, or blank='missed' to confirm this reading."
        )
        return table.take(np.flatnonzero(kept))
    table.note(f"{found}, and count as zeros.")
    count, family = count_columns(table, request.count)
    changed = {
        name: table.columns[name].copy() for name in (*species, *(family.values() or [count]))
    }
    for name, column in changed.items():
        if name in species:
            column.iloc[absences] = column[kept].iloc[0]
        else:
            # A survey that is marked as missed for the other species was missed for this one.
            column.iloc[absences] = ["0" if is_number(t) else t for t in column.iloc[absences]]
    table = replace(table, columns=table.columns | changed)
    return table.take(np.union1d(np.flatnonzero(kept), absences))


def _surveys(table: Table, request: Request) -> Rows:
    """A number for each combination of site, period, visit and date."""
    given = [n for o in (request.site, request.period, request.visit) if o for n in as_list(o)]
    obvious = vocabulary.columns_called(table.columns, _SURVEY_WORDS)
    names = {find_name(str(name), table.columns) for name in given}
    # An id numbers the rows, unless nothing else names the sites.
    has_site = request.site or vocabulary.columns_called(obvious, set(vocabulary.SITE) - {"id"})
    names |= {name for name in obvious if vocabulary.word(name) != "id" or not has_site}
    surveys = np.zeros(len(table), dtype=np.intp)
    for name in filter(names.__contains__, table.columns):
        codes, texts = table.distinct(name)
        surveys = pd.factorize(surveys * len(texts) + codes)[0]
    return surveys
