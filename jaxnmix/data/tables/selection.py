"""The rows that the user selects, and the surveys that recorded only other species."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxnmix.data.labels import label_text
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.cells import loose
from jaxnmix.data.tables.numbers import is_number
from jaxnmix.data.tables.roles import Request, count_columns, survey_columns
from jaxnmix.data.tables.table import RowMask, Table, as_list, combine, varies_within
from jaxnmix.errors import InputError, suggest


def select_rows(table: Table, request: Request) -> Table:
    """The rows of counts that `select` keeps, without losing the zeros of a species."""
    if not (select := request.selection):
        return table
    wanted = {table.find(column, "select"): values for column, values in select.items()}
    # The selected columns of species, or of parts of a count such as distance bands.
    kinds, surveys = list[str](), np.zeros(len(table), np.intp)
    if table.style.blank != "missed":
        keys = [table.distinct(name)[0] for name in survey_columns(table, request)]
        surveys = combine(np.arange(len(table)) if request.site is False else surveys, *keys)
        parts = filter(vocabulary.splits_counts, wanted)
        kinds = vocabulary.columns_called(wanted, vocabulary.SPECIES)
        kinds += [name for name in parts if varies_within(surveys, table.distinct(name)[0])]
    kept, in_scope = np.ones((2, len(table)), dtype=bool)
    for name, values in wanted.items():
        matches = matching_rows(table, name, values)
        kept &= matches
        in_scope &= matches | (name in kinds)
    if not kept.any():
        raise InputError(f"No row of {table.file} has all the values in select={select!r}.")
    table.log.note(f"select= keeps {kept.sum():,} of the {len(table):,} rows.")
    # A survey with rows for other species alone took place, and may have found none of this.
    others = np.flatnonzero(in_scope & ~np.isin(surveys, surveys[kept]))
    absences = others[np.unique(surveys[others], return_index=True)[1]]
    if not len(absences):
        return table.take(np.flatnonzero(kept))
    is_species = vocabulary.columns_called(kinds, vocabulary.SPECIES)
    other = "species" if is_species else f"values of {kinds[0]!r}"
    found = (
        f"Some surveys have rows only for other {other} ({len(absences):,} of them, first "
        f"{table.line(int(absences.min()))})"
    )
    if table.style.blank is None:
        table.log.warn(
            f"{found}, and are left out. Give blank='zero' if these animals were looked for "
            "and not seen, or blank='missed' to confirm this reading."
        )
        return table.take(np.flatnonzero(kept))
    table.log.note(f"{found}, and count as zeros.")
    count, family = count_columns(table, request)
    changed = {name: table.columns[name].copy() for name in (*kinds, *(family.values() or [count]))}
    for name, column in changed.items():
        if name in kinds:
            column.iloc[absences] = column[kept].iloc[0]
        else:
            # A survey that is marked as missed for the other species was missed for this one.
            column.iloc[absences] = ["0" if is_number(t) else t for t in column.iloc[absences]]
    table = replace(table, columns=table.columns | changed)
    return table.take(np.union1d(np.flatnonzero(kept), absences))


def matching_rows(table: Table, name: str, values: Any) -> RowMask:
    """The rows that have one of these values in a column."""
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
