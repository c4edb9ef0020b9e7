"""One row for each detection, tabulated into bands of distance."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnmix.bands import checked_breaks
from jaxnmix.data.arrays import whole_option
from jaxnmix.data.limits import check_size
from jaxnmix.data.tables import vocabulary
from jaxnmix.data.tables.captures import CaptureOptions, Placed, check_sites
from jaxnmix.data.tables.cells import count_column, number_column, present
from jaxnmix.data.tables.histories import stated_effort
from jaxnmix.data.tables.roles import choose, no_column
from jaxnmix.data.tables.table import Rows, Table
from jaxnmix.errors import InputError

# A row's band where it has none: it lies outside the breaks, or gives no distance.
_OUTSIDE, _BLANK = -1, -2
_RANGE = re.compile(r"[\[(]?\s*([\d.]+)\s*(?:-|–|,|to)\s*([\d.]+)\s*[\])]?\s*[a-z]*")


@dataclass(frozen=True)
class DistanceOptions:
    """The options of `Counts.from_distances` that are not those of `from_captures`."""

    breaks: Any
    distance: str | None
    band: str | None
    interval: str | None

    def column(self, table: Table) -> tuple[str | None, bool]:
        """The column that places each row, and whether it holds measured distances."""
        if self.distance is not None and self.band is not None:
            raise InputError("Give either distance= or band=, since each places a detection.")
        measured = (
            None if self.band else choose(table, self.distance, "distance", vocabulary.DISTANCE)
        )
        return (
            (measured, True)
            if measured
            else (choose(table, self.band, "band", vocabulary.BAND), False)
        )


def distance_arguments(
    table: Table, site_table: Table | None, survey: CaptureOptions, options: DistanceOptions
) -> dict[str, Any]:
    """The arguments of `Counts`. With time intervals, the cells are each one's bands in turn."""
    breaks = np.array(checked_breaks(options.breaks))
    name, is_measured = options.column(table)
    if name is None:
        raise no_column(table, "distance", ", or a column of bands with band=")
    site_table = check_sites(table, site_table)
    timed = [] if options.interval is None else [table.find(options.interval, "interval")]
    placed = Placed.of(table, site_table, survey, [name, *timed], vocabulary.GROUP_SIZE)
    table, bands = table.take(placed.rows), len(breaks) - 1
    band, weights = (_measured if is_measured else _named)(table, name, breaks), np.ones(len(table))
    if placed.count is not None:
        weights = count_column(table, placed.count, band != _BLANK)
        table.flag(np.isnan(weights) & (band >= 0), placed.count, "is not a number of animals.")
    _report_left_out(table, name, band, weights, placed, breaks)
    interval, intervals = _intervals(table, timed, band >= 0, survey.occasions)
    table.log.stop_at_faults()
    check_size(*(shape := (*placed.shape, intervals * bands)))
    cells = ((placed.surveys * intervals + interval) * bands + band)[band >= 0]
    y = np.bincount(cells, weights[band >= 0], int(np.prod(shape))).astype(float).reshape(shape)

    listed, stated = stated_effort(placed.listed, survey.surveyed, placed.named, 1)
    problem = "is in a survey that the table of sites says did not take place. Correct one of them."
    table.flag((stated[placed.surveys, 0] == 0) & (band >= 0), name, problem)
    y[stated.reshape(placed.shape) == 0] = np.nan
    occasions = pd.RangeIndex(1, (intervals if timed else bands) + 1)
    arguments = replace(placed, listed=listed).arguments(y, occasions, bool(timed))
    return arguments | {"protocol": "distance", "breaks": breaks}


def _measured(table: Table, name: str, breaks: Float[np.ndarray, " breaks"]) -> Rows:
    """A band holds its outer end, and the first holds both."""
    x = number_column(table, name, "is not a distance. Write a number, or give band= for bands.")
    table.flag(x < 0, name, "is a negative distance. For the two sides of a line, drop the sign.")
    inside = (breaks[0] <= x) & (x <= breaks[-1])
    _check_heaping(table, name, x[inside], breaks)
    band = np.maximum(np.searchsorted(breaks, x) - 1, 0)
    return np.where(inside, band, np.where(np.isnan(x), _BLANK, _OUTSIDE))


def _check_heaping(table: Table, name: str, x: np.ndarray, breaks: np.ndarray) -> None:
    """Rounded distances that fall on a break all go to the band inside it."""
    values, counts = np.unique(x, return_counts=True)
    heaps = []
    for end in breaks[1:]:
        own = counts[values == end].sum()
        others = counts[values != end][np.argsort(abs(values[values != end] - end))[:6]]
        usual = np.median(others) if len(others) else 0
        heaps.append(own >= 5 and own > 2 * usual + 4 * np.sqrt(usual))
    on_breaks = np.isin(x, breaks[1:]).sum()
    if any(heaps) or on_breaks > max(0.3 * len(x), 5):
        where = ", ".join(f"{end:g}" for end in breaks[1:][heaps if any(heaps) else slice(None)])
        table.log.warn(
            f"The distances in {name!r} are heaped on the breaks at {where}: {on_breaks:,} of "
            f"{len(x):,} equal a break, and go in the band inside it. If they were rounded, that "
            "biases density upwards. Put the breaks midway between the rounded values."
        )


def _named(table: Table, name: str, breaks: Float[np.ndarray, " breaks"]) -> Rows:
    """Bands by their numbers from 1, or by their two ends, as in 25-50."""

    def band_of(text: str) -> int | None:
        if not text:
            return _BLANK
        if (whole := text.removesuffix(".0")).isdecimal():
            return int(whole) - 1 if 0 < int(whole) < len(breaks) else None
        try:
            if beyond := re.fullmatch(r">\s*([\d.]+)\s*[a-z]*|([\d.]+)\+", text):
                return _OUTSIDE if float(beyond[1] or beyond[2]) >= breaks[-1] else None
            low, high = (
                map(float, found.groups()) if (found := _RANGE.fullmatch(text)) else (-1, -1)
            )
        except ValueError:
            return None
        if low >= breaks[-1] or 0 <= high <= breaks[0]:
            return _OUTSIDE
        matches = np.flatnonzero((breaks[:-1] == low) & (breaks[1:] == high))
        return int(matches[0]) if len(matches) else None

    codes, texts = present(table, name)
    bands = [band_of(text) for text in texts]
    table.flag(
        np.array([band is None for band in bands], bool)[codes],
        name,
        f"is not one of the {len(breaks) - 1} bands that the breaks make. Number them from 1, or "
        f"write their ends, as in {breaks[0]:g}-{breaks[1]:g}.",
    )
    return np.array([_OUTSIDE if band is None else band for band in bands], np.intp)[codes]


def _report_left_out(
    table: Table, name: str, band: Rows, weights: np.ndarray, placed: Placed, breaks: np.ndarray
) -> None:
    if outside := int(np.nansum(weights[band == _OUTSIDE])):
        where = f"beyond the last break, {breaks[-1]:g}"
        where += f", or short of the first, {breaks[0]:g}" * bool(breaks[0])
        say = table.log.warn if 2 * outside > np.nansum(weights) else table.log.note
        say(f"Left out {outside:,} of {np.nansum(weights):,.0f} detections, which lie {where}.")
    is_alone = np.bincount(placed.surveys)[placed.surveys] == 1
    is_marker = (band == _BLANK) & (is_alone if placed.count is None else ~(weights > 0))
    if is_marker.any():
        table.log.note(
            f"Rows with no distance mark surveys that found nothing ({is_marker.sum():,})."
        )
    problem = "gives no distance, so that detection is left out, which lowers density. Fill it in."
    table.doubt((band == _BLANK) & ~is_marker, name, problem)


def _intervals(
    table: Table, timed: list[str], counted: np.ndarray, given: int | None
) -> tuple[Rows, int]:
    """Each row's time interval, from 0, and their number."""
    if not timed:
        if given is not None:
            raise InputError(
                "occasions= counts the time intervals. Name their column with interval=."
            )
        return np.zeros(len(table), np.intp), 1
    problem = "is not the number of a time interval. Number them from 1."
    numbers = number_column(table, timed[0], problem)
    most = np.inf if given is None else whole_option(given, "occasions")
    is_valid = (numbers >= 1) & (numbers <= min(most, 1000)) & (numbers % 1 == 0)
    table.flag(counted & ~is_valid, timed[0], problem)
    interval = np.where(counted & is_valid, numbers - 1, 0).astype(np.intp)
    return interval, int(interval.max(initial=0) + 1 if given is None else most)
