"""Columns that share a stem and differ in a number, such as wind.1 and wind.2."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxnmix.data.labels import name_key
from jaxnmix.data.tables.table import Table
from jaxnmix.errors import InputError

Numbers = tuple[int, ...]
Family = dict[Numbers, str]

_NUMBERED = re.compile(
    r"(?P<stem>|.*?[^\d\s._-])[\s._-]*(?P<first>\d{1,9})"
    r"(?:(?:[\s._-]+|[\s._-]*(?:v|visit|r|rep|pass)[\s._-]*)(?P<second>\d{1,9}))?",
    re.IGNORECASE,
)


def find_families(names: Iterable[str]) -> dict[str, Family]:
    """The numbered columns by stem, each family in the order of its numbers."""
    families: dict[str, Family] = {}
    spelling: dict[str, str] = {}
    for name in names:
        if len(name) < 200 and (match := _NUMBERED.fullmatch(name)):
            stem = spelling.setdefault(name_key(match["stem"]), match["stem"])
            numbers = tuple(int(n) for n in match.group("first", "second") if n)
            other = families.setdefault(stem, {}).setdefault(numbers, name)
            if other != name:
                raise InputError(f"The columns {other!r} and {name!r} look alike. Rename one.")
    return {stem: dict(sorted(family.items())) for stem, family in families.items()}


def stack(table: Table, groups: dict[str, list[str | None]]) -> Table:
    """Each row once for every member of the groups, which become one column each.

    The groups are of one length, with None where a group has no such member.
    """
    width = len(next(iter(groups.values())))
    rest = table.without(*(name for members in groups.values() for name in members))
    if clash := set(rest.columns) & set(groups):
        name = clash.pop()
        raise InputError(f"{name!r} is both a column and a set of numbered columns. Rename one.")
    long = rest.take(np.repeat(np.arange(len(table)), width))
    empty = pd.Series([None] * len(table), dtype=object)
    columns, headers = dict(long.columns), {}
    for stem, members in groups.items():
        parts = [(table.columns[name] if name else empty).to_numpy(object) for name in members]
        columns[stem] = pd.Series(np.stack(parts, axis=1).ravel(), dtype=object)
        names = pd.Categorical([name or stem for name in members])
        headers[stem] = names[np.tile(np.arange(width), len(table))]
    return replace(long, columns=columns, headers=headers)
