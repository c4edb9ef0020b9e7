"""Which occasions of a capture survey took place, at each site in each period."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxnmix.data.arrays import first_true
from jaxnmix.data.labels import find_name
from jaxnmix.data.tables.families import find_families
from jaxnmix.data.tables.histories import Histories
from jaxnmix.data.tables.sites import SiteTable
from jaxnmix.data.tables.table import Rows, Table
from jaxnmix.errors import InputError

# 1 where an occasion took place, 0 where it did not, and NaN where the table does not say.
Effort = Float[np.ndarray, "sites*periods occasions"]

_WHOLE = {"1": "1", "true": "1", "yes": "1", "0": "0", "false": "0", "no": "0"}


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
