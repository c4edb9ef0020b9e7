"""The column that plays a role, where its name makes that obvious."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.labels import listing
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.table import ROW_NAMES, Rows, Table, as_list
from jaxnmix.data.tables.vocabulary import columns_called, word
from jaxnmix.errors import InputError


def choose(table: Table, option: Any, role: str, words: Sequence[str]) -> str | None:
    """The column that the option names, none for False, or else the obvious one if there is one.

    Of several candidates the first is taken only if it tells apart all that the others do, or if
    it bears the role's own name. Otherwise different surveys would be pooled.
    """
    if option is not None:
        return None if option is False else table.find(option, role)
    names = [name for name in columns_called(table.columns, words) if _has_values(table, name)]
    if len(names) > 1 and word(names[0]) != role:
        _refuse_rivals(
            table, role, [names[0], *(n for n in names[1:] if _splits(table, names[0], n))]
        )
    return names[0] if names else None


def choose_site(table: Table, option: Any) -> list[str]:
    """The columns that name the sites, which may be none."""
    if option is not None:
        return [table.find(name, "site") for name in as_list(option)]
    names = columns_called(table.columns, vocabulary.SITE)
    # An id beside a better name numbers the rows or the animals.
    names = [name for name in names if word(name) != "id"] or names
    if not names:
        return [ROW_NAMES] if ROW_NAMES in table.columns else []
    rivals = [names[0], *(name for name in names[1:] if _splits(table, names[0], name))]
    _refuse_rivals(table, "site", rivals, f", or give site={rivals} if they do so together")
    return names[:1]


def refuse_several_species(table: Table, sites: Rows) -> None:
    """Rows of different species at one site would pass for more visits, or more animals."""
    for name in columns_called(table.columns, vocabulary.SPECIES):
        codes, texts = table.distinct(name)
        folded, species = pd.factorize(pd.Index([text.casefold() for text in texts]))
        named = np.array([bool(text) for text in texts], dtype=bool)[codes]
        pairs = (sites * len(species) + folded[codes])[named]
        if len(pd.unique(pairs)) > len(pd.unique(sites[named])):
            found = [text for text in texts if text]
            cure = "Keep the rows of one, or drop the column to pool them"
            if table.file:
                cure = f"Give select={{{name!r}: {found[0]!r}}}, or ignore=[{name!r}] to pool them"
            raise InputError(f"Column {name!r} holds several species: {listing(found)}. {cure}.")


def no_column(table: Table, role: str, more: str = "") -> InputError:
    """The error for a role that no column obviously plays."""
    return InputError(
        f"No column of {table.file or 'the table'} is obviously the {role}. Name it with "
        f"{role}={more}. The columns are {listing(table.columns, 20)}."
    )


def _has_values(table: Table, name: str) -> bool:
    return any(table.distinct(name)[1])


def _splits(table: Table, name: str, other: str) -> bool:
    """Whether `other` varies among rows that agree in `name`."""
    (codes, texts), (more, others) = table.distinct(name), table.distinct(other)
    return len(pd.unique(codes * len(others) + more)) > len(texts)


def _refuse_rivals(table: Table, role: str, names: list[str], more: str = "") -> None:
    if len(names) > 1:
        raise InputError(
            f"Any of the columns {listing(names)} of {table.file or 'the table'} could name the "
            f"{role}s. Choose with {role}={more}."
        )
