"""The order of labelled periods and visits: by what the labels mean, or else as the rows go."""

import graphlib
import heapq
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxnmix.data.tables.dates import MONTH_NUMBERS, is_year
from jaxnmix.data.tables.table import Rows

_ROMAN = "i ii iii iv v vi vii viii ix x xi xii"
_SEQUENCES = (
    "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth last",
    "one two three four five six seven eight nine ten eleven twelve",
    "early mid middle late",
    "before pre during after post",
    "am pm",
    "morning noon midday afternoon evening",
    _ROMAN,
)
_NUMBER = re.compile(r"((?:^-)?\d{1,15}(?:\.\d+)?)(?:st|nd|rd|th)?", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]+")


class Order(NamedTuple):
    """The labels' positions from first to last, and the reason for that order."""

    positions: list[int]
    reason: str


def label_order(labels: Sequence[str], codes: Rows, groups: Rows) -> Order | None:
    """None if the labels do not say, and the rows of different `groups` disagree."""
    written = _order_of_rows(len(labels), codes, groups)
    # In 3/5 either number could be the month.
    is_unclear = written is not None and all(re.fullmatch(r"\d\d?/\d\d?", x) for x in labels)
    keys = None if is_unclear else _meanings(labels, written)
    if keys is not None and len(set(keys)) == len(keys):
        return Order(sorted(range(len(keys)), key=keys.__getitem__), "by their meaning")
    return None if written is None else Order(written, "as the rows have them")


def _meanings(labels: Sequence[str], written: list[int] | None) -> list[tuple[float, ...]] | None:
    """A sort key for labels that differ in their numbers, or in one word of a known sequence.

    Years count first, then the word, then the other numbers from left to right.
    """
    numbers = [_NUMBER.findall(label) for label in labels]
    years = [tuple(float(n) for n in row if is_year(n)) for row in numbers]
    if len(set(map(len, years))) > 1:
        years = [()] * len(labels)
    rest = [
        tuple(float(n) for n in row if not (year and is_year(n)))
        for row, year in zip(numbers, years, strict=True)
    ]
    words = [_WORD.findall(_NUMBER.sub(" ", label.casefold())) for label in labels]
    shared = set(words[0]).intersection(*words)
    own = [" ".join(word for word in row if word not in shared) for row in words]
    ranks: list[int] | None = [0] * len(labels)
    if all(word in MONTH_NUMBERS for word in own):
        ranks = [MONTH_NUMBERS[word] for word in own]
        ranks = ranks if years[0] else _months_into_season(ranks, labels, written)
    elif any(own):
        ranks = None if any(rest) else _ranks_in_sequence(own)
    elif not all(numbers):
        ranks = None
    if ranks is None:
        return None
    return [(*y, rank, *n) for y, rank, n in zip(years, ranks, rest, strict=True)]


def _ranks_in_sequence(words: list[str]) -> list[int] | None:
    # Letters must run from A, since E, M and L may stand for early, middle and late.
    letters = " ".join("abcdefghijklmnopqrstuvwxyz"[: len(set(words))])
    for sequence in map(str.split, (*_SEQUENCES, letters)):
        if set(words) <= set(sequence):
            return [sequence.index(word) for word in words]
    return None


def _months_into_season(
    months: list[int], labels: Sequence[str], written: list[int] | None
) -> list[int]:
    """A season may run over New Year, so its first month need not be the earliest."""
    start = 1
    if {12, 1} <= set(months):
        seen = np.unique(months)
        start = int(seen[np.argmax(np.diff(seen, prepend=0))])
    if written is not None:
        span = (np.diff([months[i] for i in written]) % 12).sum()
        texts = [labels[i].casefold() for i in written]
        # June and then May is more likely sorted text than a season of eleven months.
        if span <= 6 or (span < 12 and texts != sorted(texts)):
            start = months[written[0]]
    return [(month - start) % 12 for month in months]


def _order_of_rows(size: int, codes: Rows, groups: Rows) -> list[int] | None:
    """A topological sort of the orders within the groups. Ties go to the label seen first."""
    known = (codes >= 0) & (groups >= 0)
    group, code = np.divmod(pd.unique(groups[known] * size + codes[known]), size)
    seen = pd.unique(np.concatenate([code, np.arange(size)]))
    by_group = np.argsort(group, kind="stable")
    rank = np.argsort(seen)[code[by_group]]
    follows = np.diff(group[by_group]) == 0
    sorter = graphlib.TopologicalSorter[int](dict.fromkeys(range(size), ()))
    for pair in pd.unique((rank[1:] * size + rank[:-1])[follows]).tolist():
        sorter.add(*divmod(pair, size))
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return None
    order: list[int] = []
    ready: list[int] = []
    while sorter.is_active():
        for position in sorter.get_ready():
            heapq.heappush(ready, position)
        order.append(heapq.heappop(ready))
        sorter.done(order[-1])
    return seen[order].tolist()
