"""The periods of a capture survey, of which some may have no animals to show for them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.labels import label_text, listing
from jaxnmix.data.tables.cells import typed_column
from jaxnmix.data.tables.families import find_families
from jaxnmix.data.tables.periods import Periods, one_period, read_periods
from jaxnmix.data.tables.sites import SiteTable
from jaxnmix.data.tables.table import Rows, Table, as_list
from jaxnmix.errors import InputError


def capture_periods(
    table: Table, listed: SiteTable, name: str | None, sites: Rows, wanted: Any
) -> tuple[Periods, pd.Index]:
    """The periods to tabulate, and all those that are known, kept or not."""
    if name is None:
        if wanted is not None:
            raise InputError("periods= chooses among periods. Name their column with period=.")
        return one_period(table), pd.RangeIndex(1, 2)
    column = typed_column(table, name, is_key=True)
    table.refuse(column.isna().to_numpy(), name, "gives no period. Fill it in.")
    found = read_periods(table, name, column, sites)
    is_numbered = found.labels.dtype.kind == "i"
    known = _with_empty_periods(found.labels, listed) if is_numbered else found.labels
    if wanted is None and len(known) > len(found.labels):
        raise InputError(
            f"The table of sites has columns for the periods {listing(known)}, but there are "
            f"animals only in {listing(found.labels)}. List the periods that were surveyed in "
            "periods=. Those without animals then count as zeros."
        )
    labels = known if wanted is None else _chosen(known, as_list(wanted), is_numbered)
    codes = labels.get_indexer(found.labels)[found.codes]
    if left_out := (codes < 0).sum():
        table.note(f"periods= leaves out {left_out:,} of the {len(table):,} rows.")
    if is_numbered:
        return Periods(codes, labels, labels.to_numpy(float)), known.union(labels)
    times = np.arange(len(known)) if found.times is None else found.times
    return Periods(codes, labels, times[known.get_indexer(labels)]), known


def _with_empty_periods(found: pd.Index, listed: SiteTable) -> pd.Index:
    """A period in which nothing was caught shows only in the numbered columns of the sites."""
    families = find_families(listed.table.columns).values()
    numberings = [{numbers[0] for numbers in family} for family in families]
    wider = [numbers for numbers in numberings if numbers >= set(found) and len(numbers) > 1]
    return pd.Index(sorted(min(wider, key=len, default=set(found))), dtype=np.int64)


def _chosen(known: pd.Index, wanted: list[Any], is_numbered: bool) -> pd.Index:
    texts = {label_text(label) for label in wanted}
    if is_numbered and texts and all(text.isdecimal() and len(text) < 16 for text in texts):
        labels = pd.Index(sorted(map(int, texts)))
    else:
        labels = known[[label_text(label) in texts for label in known]]
    if len(labels) < len(texts) or not labels.isin(known).any():
        raise InputError(f"periods={wanted!r} does not match the periods {listing(known)}.")
    return labels
