"""A separate table with one row for each site."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxnmix.data.covariates import COVARIATE_GROUPS, add_covariate, as_floats
from jaxnmix.data.labels import find_name, label_text, listing
from jaxnmix.data.tables.cells import covariate_column, loose, present, site_column
from jaxnmix.data.tables.families import Family, find_families, period_first, period_position, stack
from jaxnmix.data.tables.roles import Request
from jaxnmix.data.tables.table import ROW_NAMES, RowMask, Rows, Table
from jaxnmix.data.tables.vocabulary import SITE, columns_called, tells_visits_apart
from jaxnmix.errors import InputError, suggest

_WHOLE = {"1": "1", "true": "1", "yes": "1", "0": "0", "false": "0", "no": "0"}


@dataclass(frozen=True)
class SiteTable:
    """The sites in their listed order, and the table's other columns."""

    labels: pd.Index
    table: Table

    @classmethod
    def read(cls, table: Table, site: list[str]) -> "SiteTable":
        """Sites are in the columns that name them elsewhere, or an obvious one, or the index."""
        keys = [key for name in site if (key := find_name(name, table.columns)) is not None]
        if len(keys) < len(site):
            table, keys = _own_key(table, site)
        codes, labels = site_column(table, keys)
        is_repeated = pd.Series(codes).duplicated(keep=False).to_numpy() & ~table.flagged(*keys)
        table.flag(is_repeated, keys[-1], "is listed twice. The table needs one row for each site.")
        return cls(labels, table.without(ROW_NAMES, *keys))

    def locate(self, other: Table, names: list[str], matters: RowMask | bool) -> Rows:
        """The position in this table of each row's site. One that `matters` must have one."""
        (codes, labels), fold = site_column(other, names), loose if other.style.ignore_case else str
        listed = {fold(label_text(label)): i for i, label in enumerate(self.labels.tolist())}
        found = np.array([listed.get(fold(label_text(x)), -1) for x in labels.tolist()], np.intp)
        if (lacking := (found[codes] < 0) & matters).any():
            hint = suggest(label_text(labels[codes[lacking][0]]), list(listed)[:5_000])
            problem = f"is not in the table of sites. Add it there, or correct it. {hint}"
            other.flag(lacking, names[-1], problem)
        return found[codes]

    def numbered(self, is_of_surveys: bool = False) -> list[dict[int, str]]:
        """The sets of numbered columns, or those named for a survey's date, time or observer."""
        return [
            {key[0]: name for key, name in family.items()}
            for stem, family in find_families(self.table.columns).items()
            if tells_visits_apart(stem) or not is_of_surveys
        ]

    def described(self, roles: Request, periods: pd.Index) -> Bool[np.ndarray, "sites periods"]:
        """The surveys that have a value in a column such as date.2, and so took place."""
        known = np.zeros((len(self.labels), len(periods)), bool)
        for columns in self.numbered(roles.periods is None):
            for t, period in enumerate(periods if set(periods) <= set(columns) else ()):
                codes, texts = present(self.table, columns[period])
                known[:, t] |= np.array(texts, bool)[codes]
        if known.any():
            self.table.log.note("A survey with values in the table of sites and no row is a zero.")
        return known

    def surveyed(
        self, roles: Request, periods: pd.Index, occasions: int
    ) -> tuple["SiteTable", Float[np.ndarray, "sites periods occasions"]]:
        """The table without the columns that say what took place, and 1 or 0 as they say it."""
        table, families = self.table, find_families(self.table.columns)
        if (stem := find_name(roles.surveyed, families)) is None:
            used = names = [table.find(roles.surveyed, "surveyed")] * len(periods)
        elif roles.period and all((t,) in families[stem] for t in periods):
            used, names = [*families[stem].values()], [families[stem][t,] for t in periods]
        else:
            raise InputError(
                f"The columns named {stem!r} must be numbered as the periods, with one for each. "
                "For the occasions within a period, write patterns such as 110."
            )
        stated = np.stack([_patterns(table, name, occasions) for name in names], 1)
        return replace(self, table=table.without(*used)), stated

    def add_covariates(self, arguments: dict[str, Any], numbered: pd.Index, by_visit: bool) -> None:
        """Add the columns to the arguments of `Counts`.

        Those that are `numbered` as the periods, or `by_visit`, are one covariate of that level.
        """
        table, periods = self.table, arguments["periods"]
        for stem, family in find_families(table.columns).items():
            family = period_first(family, period_position(family))
            layout = _layout(family, set(numbered), periods, arguments["visits"], by_visit)
            if stem and layout is not None:
                level = "period" if layout.ndim == 1 else "visit"
                table.log.note(f"{listing(family.values())} are the {level} covariate {stem!r}.")
                only = replace(table, columns={n: table.columns[n] for n in family.values()})
                spare = set(family.values()) - set(layout.flat)
                stacked = stack(only.without(*spare), {stem: layout.ravel().tolist()})
                self._add(arguments, stacked, stem, layout.shape)
                table = table.without(*family.values())
        for name in table.columns:
            self._add(arguments, table, name, ())

    def _add(
        self, arguments: dict[str, Any], table: Table, name: str, shape: tuple[int, ...]
    ) -> None:
        taken = [n for group in COVARIATE_GROUPS for n in arguments.get(group, ())]
        if find_name(name, taken) is not None:
            raise InputError(
                f"{name!r} is a column of both the counts and the table of sites. Rename or "
                "remove one of them."
            )
        table.log.record(name, role="covariate", fault=None)
        values, levels = as_floats(covariate_column(table, name))
        add_covariate(arguments, name, values.reshape(len(self.labels), *shape), levels)


def _patterns(table: Table, name: str, occasions: int) -> Float[np.ndarray, "sites occasions"]:
    codes, texts = table.distinct(name)
    # Among patterns that were stored as numbers, 1 could be what is left of 001.
    is_numeric = table.columns[name].dtype.kind in "iuf"
    spelt = [_WHOLE.get(t.casefold(), "") * occasions or ("" if is_numeric else t) for t in texts]
    table.refuse(
        np.array([len(t) != occasions or not set(t) <= set("01.") for t in spelt])[codes],
        name,
        f"does not say what was surveyed. Write 1 for all {occasions} occasions, 0 for none, or "
        "text with a 1 or 0 for each.",
    )
    return np.array([[mark == "1" for mark in text] for text in spelt], dtype=float)[codes]


def _own_key(table: Table, site: list[str]) -> tuple[Table, list[str]]:
    if keys := columns_called(table.columns, (*SITE, ROW_NAMES))[:1]:
        return table, keys
    if table.file or isinstance(table.lines, pd.RangeIndex):
        raise InputError(
            f"The table of sites has no column {site[0]!r} to name its sites. "
            f"{suggest(site[0], table.columns)}"
        )
    return replace(table, columns=table.columns | {ROW_NAMES: pd.Series(table.lines)}), [ROW_NAMES]


def _layout(
    family: Family, known: set[Any], periods: pd.Index, visits: pd.Index, by_visit: bool
) -> np.ndarray | None:
    """The column for each period, or each period and visit. None if the numbers mean neither."""
    if all(len(key) == 2 and key[0] in periods and key[1] in visits for key in family):
        return np.array([[family.get((t, v)) for v in visits] for t in periods], dtype=object)
    numbers = {key[0] for key in family if len(key) == 1}
    # A rate's covariate may lack the last period.
    if len(numbers) < max(len(family), 2) or len(known - numbers) > 1 or not numbers <= known:
        return None
    if by_visit:
        return np.array([[family.get((v,)) for v in visits]], dtype=object)
    return np.array([family.get((t,)) for t in periods], dtype=object)
