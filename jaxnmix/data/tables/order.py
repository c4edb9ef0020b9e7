"""The order of labelled periods and visits: by what the labels mean, or else as the rows go."""

import graphlib
import heapq
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxnmix.data.labels import listing
from jaxnmix.data.tables.dates import MONTH_NUMBERS, full_year, is_year
from jaxnmix.data.tables.log import Log
from jaxnmix.data.tables.table import Rows

_ORDINALS = (
    "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth last",
    "one two three four five six seven eight nine ten eleven twelve",
    "i ii iii iv v vi vii viii ix x xi xii",
    "before pre during after post",
)
_CYCLES = ("early mid middle late", "am pm", "morning noon midday afternoon evening")
_NUMBER = re.compile(r"((?:^-)?\d{1,15}(?:\.\d+)?)(?:st|nd|rd|th)?", re.IGNORECASE)
_SHORT_YEAR = re.compile(r"(?P<rest>.*\w)[-/ _'’]+(?P<year>\d\d)")
_WORD = re.compile(r"[^\W\d_]+")


class Order(NamedTuple):
    """The labels' positions from first to last, the reason, and whether it may well be wrong."""

    positions: list[int]
    reason: str
    is_doubtful: bool = False


def label_order(labels: Sequence[str], codes: Rows, groups: Rows) -> Order | None:
    """None if the labels do not say, and the rows of different `groups` disagree."""
    written = _order_of_rows(len(labels), codes, groups)
    texts = [labels[i].casefold() for i in written or ()]
    # Rows that were sorted as text say nothing about time.
    is_sorted = texts == sorted(texts)
    readings = [_by_meaning(spelt, written) for spelt in (_with_full_years(labels), labels)]
    orders = [order for order in readings if order is not None]
    # In 3/5 either number could be the month.
    if written is not None and all(re.fullmatch(r"\d\d?/\d\d?", label) for label in labels):
        orders = []
    if orders and written not in orders:
        if written is not None and not is_sorted and _may_wrap(labels, orders[0], codes, groups):
            return Order(written, "as the rows have them", True)
        return Order(orders[0], "by their meaning", orders[0] != orders[-1])
    if written is None:
        return None
    if orders:
        return Order(written, "by their meaning", is_sorted and orders[0] != orders[-1])
    years = [list(filter(is_year, _NUMBER.findall(label)))[:1] for label in labels]
    by_year = sorted(written, key=years.__getitem__)
    if is_sorted and all(years) and by_year != written:
        return Order(by_year, "by their years and then alphabetically", True)
    has_numbers = any(map(_NUMBER.search, labels))
    return Order(written, "as the rows have them", is_sorted and (has_numbers or len(labels) > 2))


def report_order(log: Log, subject: str, labels: pd.Index, order: Order) -> None:
    """Say how some labels, which are now in order, were ordered."""
    sentence = f"{subject} ordered {order.reason}: {listing(labels, 12)}."
    if order.is_doubtful:
        log.warn(f"{sentence} That may not be their order in time. Number them to be sure.")
    else:
        log.note(sentence)


def _may_wrap(labels: Sequence[str], order: list[int], codes: Rows, groups: Rows) -> bool:
    """Whether the rows go against words that need not mean an order, as in pm and then am."""
    words = set(_WORD.findall(" ".join(labels).casefold()))
    if any(map(_NUMBER.search, labels)) or words & {*MONTH_NUMBERS, *" ".join(_ORDINALS).split()}:
        return False
    known = (codes >= 0) & (groups >= 0)
    ranks = pd.Series(np.argsort(order)[codes[known]])
    return bool((ranks < ranks.groupby(groups[known]).cummax()).any())


def _with_full_years(labels: Sequence[str]) -> Sequence[str]:
    """Labels such as May-12 and Q1 13, whose last two digits are close enough to be years."""
    found = [match for label in labels if (match := _SHORT_YEAR.fullmatch(label))]
    years = [full_year(int(match["year"])) for match in found]
    if len(found) < len(labels) or max(years) - min(years) >= len(labels):
        return labels
    return [f"{match['rest']} {year}" for match, year in zip(found, years, strict=True)]


def _by_meaning(labels: Sequence[str], written: list[int] | None) -> list[int] | None:
    keys = _meanings(labels, written)
    if keys is None or len(set(keys)) < len(keys):
        return None
    return sorted(range(len(keys)), key=keys.__getitem__)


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


def are_in_sequence(words: Sequence[str]) -> bool:
    """Whether the words are all months, or all of one sequence such as early, mid and late."""
    folded = [word.casefold() for word in words]
    return set(folded) <= set(MONTH_NUMBERS) or _ranks_in_sequence(folded) is not None


def _ranks_in_sequence(words: list[str]) -> list[int] | None:
    # Letters must run from A, since E, M and L may stand for early, middle and late.
    letters = " ".join("abcdefghijklmnopqrstuvwxyz"[: len(set(words))])
    for sequence in map(str.split, (*_ORDINALS, *_CYCLES, letters)):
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
