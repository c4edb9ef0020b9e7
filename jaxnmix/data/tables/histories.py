"""Each animal's detections on each occasion, and the occasions that took place."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxnmix.data.arrays import first_true
from jaxnmix.data.labels import find_name, label_text, listing
from jaxnmix.data.limits import MAX_VISITS
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.cells import NO_LABEL, number_column
from jaxnmix.data.tables.families import find_families
from jaxnmix.data.tables.roles import choose, no_column
from jaxnmix.data.tables.sites import SiteTable
from jaxnmix.data.tables.table import Rows, Table, as_list
from jaxnmix.errors import InputError

Histories = Float[np.ndarray, "rows occasions"]

_STEMS = (
    *("interval", "occ", "obs", "observer", "capture", "history", "ch", "y"),
    *vocabulary.VISIT,
)
_MARKS = {"1": 1.0, "0": 0.0, ".": np.nan, "-": np.nan}
_WORDS = {"true": "1", "yes": "1", "y": "1", "x": "1", "false": "0", "no": "0", "n": "0"}

# 1 where an occasion took place, 0 where it did not, and NaN where the table does not say.
Effort = Float[np.ndarray, "sites*periods occasions"]

_WHOLE = {"1": "1", "true": "1", "yes": "1", "0": "0", "false": "0", "no": "0"}


def history_columns(table: Table, option: Any) -> list[str]:
    """The one column of whole histories, or the column of each occasion."""
    families = {stem: list(f.values()) for stem, f in find_families(table.columns).items()}
    names = as_list(option)
    if len(names) == 1 and find_name(str(names[0]), table.columns) is None:
        stem = find_name(str(names[0]), families)
        return [table.find(names[0], "history")] if stem is None else families[stem]
    if names:
        return [table.find(name, "history") for name in names]
    if name := choose(table, None, "history", vocabulary.HISTORY):
        return [name]
    stems = [s for s in vocabulary.columns_called(families, _STEMS) if len(families[s]) > 1]
    if len(stems) != 1:
        raise no_column(table, "history")
    return families[stems[0]]


def read_histories(table: Table, names: list[str], occasions: int | None) -> Histories:
    """From one column of patterns, or from several columns of 0 and 1."""
    if len(names) == 1:
        return read_patterns(table, names[0], occasions)
    if occasions not in (None, len(names)):
        raise InputError(f"occasions={occasions}, but the histories are in {listing(names)}.")
    histories = np.stack([_detections(table, name) for name in names], axis=1)
    is_unsettled = table.file and table.style.blank is None
    if is_unsettled and np.isnan(histories).any() and not (histories == 0).any():
        raise InputError(
            f"The columns {listing(names)} have blanks and no zeros. Give blank='zero' if a blank "
            "means not detected, or blank='missed' if the occasion did not take place."
        )
    return histories


def _detections(table: Table, name: str) -> Float[np.ndarray, "rows"]:
    codes, texts = table.distinct(name)
    absent = NO_LABEL | {label_text(word) for word in as_list(table.style.missing)}
    marks = dict.fromkeys(absent, np.nan) | _MARKS
    if table.style.blank == "zero":
        marks |= {"": 0.0, "-": 0.0}
    spelt = [_WORDS.get(text.casefold(), text.removesuffix(".0")) for text in texts]
    values = np.array([marks.get(text, -1) for text in spelt], dtype=float)[codes]
    table.flag(values < 0, name, "is not 1 (detected), 0 (not detected) or NA (no survey).")
    return np.abs(values)


def read_patterns(table: Table, name: str, occasions: int | None) -> Histories:
    """From text such as 011 or 1.0. Only `occasions` can restore zeros that were lost."""
    codes, texts = table.distinct(name)
    texts = ["" if text in NO_LABEL else re.sub(r"[\s,;']", "", text) for text in texts]
    odd = np.array([not set(text) <= set(_MARKS) for text in texts], dtype=bool)
    table.flag(odd[codes], name, "is not a history. Write 1, 0 or '.' for each occasion.")
    texts = ["" if bad else text for text, bad in zip(texts, odd, strict=True)]
    if not any(texts):
        table.log.stop_at_faults()
    cure = "If leading zeros were lost, give the number of occasions with occasions=."
    # A program that took the histories for numbers writes 011 as 11.0.
    are_floats = all(re.fullmatch(r"(1[01]*\.0)?", text) for text in texts) and any(texts)
    if are_floats and occasions is not None and set(map(len, texts)) - {0, occasions}:
        texts = [text.removesuffix(".0") for text in texts]
    if occasions is None:
        if are_floats or table.columns[name].dtype.kind in "iuf":
            raise InputError(f"Column {name!r} holds numbers, so 011 would be 11 there. {cure}")
        width = max(map(len, texts), default=0)
    else:
        width, texts = occasions, [t.zfill(occasions) if t.isdigit() else t for t in texts]
    if not 0 < width <= MAX_VISITS:
        raise InputError(f"The histories in {name!r} must have 1 to {MAX_VISITS:,} occasions.")
    uneven = np.array([len(text) not in (0, width) for text in texts], dtype=bool)
    table.flag(uneven[codes], name, f"does not have {width} occasions. {cure}")
    texts = ["" if bad else text for text, bad in zip(texts, uneven, strict=True)]
    patterns = [[_MARKS[mark] for mark in text or "." * width] for text in texts]
    return np.array(patterns, dtype=float).reshape(-1, width)[codes]


def read_first(table: Table, name: str, occasions: int | None) -> Histories:
    """From the number of the occasion on which each animal was first detected."""
    if occasions is None or occasions > MAX_VISITS:
        raise InputError(f"first= needs the number of passes in occasions=, up to {MAX_VISITS:,}.")
    problem = f"is not an occasion from 1 to {occasions}. Correct it, or change occasions=."
    numbers = number_column(table, name, problem)
    table.flag(~np.isin(numbers, np.arange(1, occasions + 1)), name, problem)
    return np.equal.outer(numbers, np.arange(1, occasions + 1)).astype(float)


def stated_effort(
    listed: SiteTable, option: str | None, periods: pd.Index | None, occasions: int
) -> tuple[SiteTable, Effort]:
    """What the table of sites says, and that table without the columns that say it."""
    table, wanted = listed.table, option or "surveyed"
    families = find_families(table.columns)
    stem = find_name(wanted, families)
    effort = np.full((len(table), 1 if periods is None else len(periods), occasions), np.nan)
    if stem is not None:
        used = list(families[stem].values())
        if periods is None or any((period,) not in families[stem] for period in periods):
            raise InputError(
                f"The columns named {stem!r} must be numbered as the periods, with one for each. "
                "For the occasions within a period, write patterns such as 110."
            )
        for t, period in enumerate(periods):
            effort[:, t] = _patterns(table, families[stem][period,], occasions)
    elif option is not None or find_name(wanted, table.columns) is not None:
        used = [table.find(wanted, "surveyed")]
        effort[:] = _patterns(table, used[0], occasions)[:, None]
    else:
        used = []
    return replace(listed, table=table.without(*used)), effort.reshape(-1, occasions)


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


def occasions_held(
    table: Table, surveys: Rows, histories: Histories, stated: Effort, first_only: bool
) -> Bool[np.ndarray, "sites*periods occasions"]:
    """An occasion took place unless a history or the table of sites says otherwise."""
    detected, skipped = histories == 1, np.isnan(histories)
    if first_only:
        # Once an animal is removed, its row says nothing about the later passes.
        later = np.cumsum(detected, axis=1) > detected
        detected, skipped = detected & ~later, skipped & ~later
    if (clash := detected & (stated[surveys] == 0)).any():
        row, occasion = first_true(clash)
        raise InputError(
            f"The animal in {table.line(row)} was detected on occasion {occasion + 1}, which the "
            "table of sites says did not take place. Correct one of them."
        )
    if (clash := skipped & (stated[surveys] == 1)).any():
        row, occasion = first_true(clash)
        raise InputError(
            f"Occasion {occasion + 1} is missing in {table.line(row)}, but the table of sites "
            "says that it took place. Write 0 if the animal was not detected."
        )
    held = stated != 0
    rows, occasions = np.nonzero(skipped)
    held[surveys[rows], occasions] = False
    recorded = (detected if first_only else ~skipped) & np.isnan(stated[surveys])
    if (clash := recorded & ~held[surveys]).any():
        row, occasion = first_true(clash)
        other = int(np.argmax((surveys == surveys[row]) & skipped[:, occasion]))
        raise InputError(
            f"In {table.line(*sorted((row, other)))}, occasion {occasion + 1} of one survey is "
            "missing for one animal and recorded for another. Write 0 for an animal that was not "
            "detected, and mark an occasion that did not take place as missing for all."
        )
    return held
