"""Columns that share a stem and differ in a number, such as wind.1 and wind.2."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxnmix.data.labels import name_key
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.dates import is_year
from jaxnmix.data.tables.table import Table
from jaxnmix.errors import InputError

Numbers = tuple[int, ...]
Family = dict[Numbers, str]

_VISIT_WORDS = ("v", "r", *vocabulary.VISIT)
_PERIOD_WORDS = ("y", *vocabulary.PERIOD)
_NUMBERED = re.compile(
    r"(?P<stem>|.*?[^\d\s._-])[\s._-]*(?P<first>\d{1,9})"
    rf"(?:(?:[\s._–-]+|[\s._-]*(?P<tag>{'|'.join(_VISIT_WORDS + _PERIOD_WORDS)})[\s._-]*)"
    r"(?P<second>\d{1,9}))?",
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


def period_position(family: Family) -> int | None:
    """Which of the two numbers in each name is the period: the year, or as a word between says."""
    if any(len(numbers) != 2 for numbers in family):
        return None
    numbers = list(zip(*family, strict=True))
    if sum(years := [all(map(is_year, part)) for part in numbers]) == 1:
        return years.index(True)
    match = _NUMBERED.fullmatch(next(iter(family.values())))
    return int(match["tag"].lower() in _PERIOD_WORDS) if match and match["tag"] else None


def period_first(family: Family, position: int | None) -> Family:
    """The family with the number at `position` first in each key."""
    return dict(sorted((key[::-1], name) for key, name in family.items())) if position else family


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
    columns, headers = dict(long.columns), dict(long.headers)
    for stem, members in groups.items():
        parts = [(table.columns[name] if name else empty).to_numpy(object) for name in members]
        columns[stem] = pd.Series(np.stack(parts, axis=1).ravel(), dtype=object)
        names = pd.Categorical([name or stem for name in members])
        table.log.record(stem, headers=tuple(dict.fromkeys(filter(None, members))))
        headers[stem] = names[np.tile(np.arange(width), len(table))]
    return replace(long, columns=columns, headers=headers)
