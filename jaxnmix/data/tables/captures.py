"""One row for each animal, tabulated into the cells of a multinomial protocol."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxnmix.data.arrays import whole_option
from jaxnmix.data.labels import label_text, listing
from jaxnmix.data.limits import check_size
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.cells import check_factors, count_column, site_column, typed_column
from jaxnmix.data.tables.checks import check_one_species
from jaxnmix.data.tables.families import find_families
from jaxnmix.data.tables.grid import add_covariate
from jaxnmix.data.tables.histories import (
    Histories,
    history_columns,
    occasions_held,
    read_first,
    read_histories,
    stated_effort,
)
from jaxnmix.data.tables.periods import Periods, one_period, read_periods
from jaxnmix.data.tables.roles import choose, choose_site, no_column
from jaxnmix.data.tables.sites import SiteTable
from jaxnmix.data.tables.table import ROW_NAMES, Rows, Table, as_list
from jaxnmix.errors import InputError, suggest
from jaxnmix.limits import MAX_OCCASIONS

_PROTOCOLS = ("capture", "double", "removal", "dependent_double")
_FIRST_DETECTION = ("removal", "dependent_double")


@dataclass(frozen=True)
class CaptureOptions:
    """The options of `Counts.from_captures` that describe the survey and its columns."""

    protocol: str
    site: Any
    history: Any
    first: str | None
    occasions: int | None
    period: Any
    periods: Any
    count: Any
    surveyed: str | None


@dataclass(frozen=True)
class Placed:
    """The survey that each animal belongs to, among all the sites and periods."""

    listed: SiteTable
    periods: Periods
    # The periods that the table of sites may have columns for, kept or not.
    known: pd.Index
    # The columns of periods and of numbers of animals.
    period: str | None
    count: str | None
    # The rows that are kept, and the position of each one's survey.
    rows: Rows
    surveys: Rows

    @staticmethod
    def of(
        table: Table,
        site_table: Table,
        survey: CaptureOptions,
        names: list[str],
        sizes: Sequence[str],
    ) -> "Placed":
        """`names` are the columns that describe detections, and `sizes` may name a count."""
        rest = table.without(*names)
        site = choose_site(rest, survey.site) or _shared_columns(rest, site_table)
        listed = SiteTable.read(site_table, site)
        sites = listed.locate(table, site, *site_column(table, site))
        check_one_species(table, sites)
        period = choose(rest, survey.period, "period", (*vocabulary.PERIOD, "survey", "visit"))
        count = choose(rest, survey.count, "count", sizes)
        _report(rest, site, names, period, count)
        if period is None and survey.period is None:
            _check_one_year(rest)
        periods, known = _capture_periods(table, listed, period, sites, survey.periods)
        rows = np.flatnonzero(periods.codes >= 0)
        surveys = sites[rows] * len(periods.labels) + periods.codes[rows]
        return Placed(listed, periods, known, period, count, rows, surveys)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.listed.labels), len(self.periods.labels)

    @property
    def named(self) -> pd.Index | None:
        return self.periods.labels if self.period else None

    def arguments(self, y: np.ndarray, visits: pd.Index, by_visit: bool = True) -> dict[str, Any]:
        """Those of `Counts`. With `by_visit`, numbered columns may be covariates of the visits."""
        periods = self.periods
        arguments: dict[str, Any] = {"y": y, "times": periods.times, "sites": self.listed.labels}
        arguments |= {"periods": periods.labels, "visits": visits}
        if self.period and periods.labels.dtype.kind == "i":
            add_covariate(arguments, self.period, np.broadcast_to(periods.labels, self.shape), None)
        numbered = visits if by_visit and not self.period else None
        self.listed.add_covariates(arguments, periods.labels, numbered, self.known)
        return arguments | {"occasions": len(visits)}


def capture_arguments(
    table: Table, site_table: Table | None, survey: CaptureOptions
) -> dict[str, Any]:
    """The arguments of `Counts`."""
    _check(survey)
    site_table = check_sites(table, site_table)
    names, histories = _histories(table, survey)
    placed = Placed.of(table, site_table, survey, names, vocabulary.FREQUENCY)
    needs = _cell_occasions(survey.protocol, histories.shape[1])
    check_size(*(shape := (*placed.shape, len(needs))))
    table, histories, surveys = table.take(placed.rows), histories[placed.rows], placed.surveys
    weights = _weights(table, placed.count, names[0], histories)
    listed, stated = stated_effort(placed.listed, survey.surveyed, placed.named, histories.shape[1])
    held = occasions_held(table, surveys, histories, stated, survey.protocol in _FIRST_DETECTION)
    cells = surveys * shape[2] + _cells(survey.protocol, histories)
    y = np.bincount(cells, weights, minlength=int(np.prod(shape))).astype(float).reshape(shape)
    y[(~held @ needs.T).reshape(shape)] = np.nan
    visits = pd.RangeIndex(1, histories.shape[1] + 1)
    return replace(placed, listed=listed).arguments(y, visits) | {"protocol": survey.protocol}


def _check(survey: CaptureOptions) -> None:
    if survey.protocol not in _PROTOCOLS:
        hint = suggest(survey.protocol, _PROTOCOLS)
        raise InputError(f"Animals cannot be tabulated for protocol={survey.protocol!r}. {hint}")
    if survey.first is not None and (survey.history or survey.protocol not in _FIRST_DETECTION):
        raise InputError("first= takes the place of history=, for removal or dependent_double.")


def check_sites(table: Table, sites: Table | None) -> Table:
    if sites is None:
        raise InputError(
            "Give sites=, a table with a row for every site that was surveyed. Without it, the "
            "sites with no animals would be lost, and abundance overestimated."
        )
    check_factors(table, sites)
    return sites


def _histories(table: Table, survey: CaptureOptions) -> tuple[list[str], Histories]:
    occasions = None if survey.occasions is None else whole_option(survey.occasions, "occasions")
    if survey.first is not None:
        name = table.find(survey.first, "first")
        return [name], read_first(
            table, name, occasions or (None if survey.protocol == "removal" else 2)
        )
    names = history_columns(table, survey.history)
    return names, read_histories(table, names, occasions)


def _shared_columns(table: Table, sites: Table) -> list[str]:
    shared = [name for name in table.columns if name in sites.columns]
    if len(shared) != 1:
        raise no_column(table, "site")
    return shared


def _report(
    table: Table, site: list[str], history: list[str], period: str | None, count: str | None
) -> None:
    parts = [
        f"sites from {listing(map(repr, site))}",
        f"detections from {listing(map(repr, history))}",
    ]
    parts += [f"{role} from {n!r}" for role, n in (("periods", period), ("numbers", count)) if n]
    table.log.note(f"Read {', '.join(parts)}.")
    unused = list(table.without(*site, period, count, ROW_NAMES).columns)
    chosen: dict[str, list[Any]] = {
        "site": site,
        "detections": history,
        "period": [period],
        "count": [count],
        "unused": unused,
    }
    for role, names in chosen.items():
        for name in filter(None, names):
            table.log.record(name, role=role)
    if unused:
        table.log.note(f"Covariates of single animals are not used: {listing(unused)}.")


def _check_one_year(table: Table) -> None:
    for name in vocabulary.columns_called(table.columns, vocabulary.DATE):
        years = set(re.findall(r"\b(?:19|20)\d\d\b", " ".join(table.distinct(name)[1])))
        if len(years) > 1:
            table.log.warn(
                f"The animals of {listing(sorted(years))} in {name!r} are pooled in one period. "
                "Add a column of periods and name it with period=, or give period=False to confirm."
            )


def _weights(table: Table, count: str | None, name: str, histories: Histories) -> np.ndarray:
    """The animals in each row. A row with no occasions at all only marks a missed survey."""
    weights = np.ones(len(table))
    is_marker = np.isnan(histories).all(axis=1)
    if count is not None:
        weights = count_column(table, count)
        table.flag(np.isnan(weights) & ~is_marker, count, "is not a number of animals.")
    table.flag(
        ~(histories == 1).any(axis=1) & ~is_marker & (weights > 0),
        name,
        "is part of a history with no detection, which no animal can have. Delete the row: a site "
        "with no captures needs only its row in the table of sites.",
    )
    table.log.stop_at_faults()
    if is_marker.any():
        table.log.warn(
            f"There is no history in {table.line(int(np.argmax(is_marker)))} ({is_marker.sum():,} "
            "of the rows are so), which is read as a survey that did not take place. If it took "
            "place and found nothing, delete the row."
        )
    return np.where(is_marker, 0.0, weights)


def _cell_occasions(protocol: str, occasions: int) -> Bool[np.ndarray, "cells occasions"]:
    """The occasions on which each cell needs a detection."""
    if protocol.endswith("double") and occasions != 2:
        raise InputError(
            f"protocol={protocol!r} has 2 observers, but the histories have {occasions}."
        )
    if protocol in _FIRST_DETECTION:
        return np.eye(occasions, dtype=bool)
    if occasions > MAX_OCCASIONS:
        raise InputError(
            f"The histories have {occasions} occasions, and the limit is {MAX_OCCASIONS}, "
            "because each one doubles the number of cells. Pool neighbouring occasions."
        )
    return (np.arange(1, 2**occasions)[:, None] & _digits(protocol, occasions)) > 0


def _digits(protocol: str, occasions: int) -> np.ndarray:
    """The first occasion is the highest binary digit, but the first observer is the lowest."""
    digits = 2 ** np.arange(occasions)
    return digits if protocol == "double" else digits[::-1]


def _cells(protocol: str, histories: Histories) -> Rows:
    detected = histories == 1
    if protocol in _FIRST_DETECTION:
        return np.argmax(detected, axis=1)
    return np.maximum(detected @ _digits(protocol, histories.shape[1]) - 1, 0)


def _capture_periods(
    table: Table, listed: SiteTable, name: str | None, sites: Rows, wanted: Any
) -> tuple[Periods, pd.Index]:
    """The periods to tabulate, and all those that are known, kept or not."""
    if name is None:
        if wanted is not None:
            raise InputError("periods= chooses among periods. Name their column with period=.")
        return one_period(table), pd.RangeIndex(1, 2)
    column = typed_column(table, name, is_key=True)
    table.flag(column.isna().to_numpy(), name, "gives no period. Fill it in.")
    found = read_periods(table, name, column, sites)
    table.log.stop_at_faults()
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
        table.log.note(f"periods= leaves out {left_out:,} of the {len(table):,} rows.")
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
