"""The counts of a survey, with their covariates, times and labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnmix.bands import checked_breaks
from jaxnmix.data.arrays import check_counts, count_array, time_array, whole_option
from jaxnmix.data.covariates import (
    COVARIATE_GROUPS,
    Covariate,
    Levels,
    as_covariate,
    named_columns,
    read_only,
    shaped,
)
from jaxnmix.data.labels import Label, as_index, find_name, label_text, listing
from jaxnmix.data.limits import check_size
from jaxnmix.data.tables.captures import CaptureOptions, capture_arguments
from jaxnmix.data.tables.distances import DistanceOptions, distance_arguments
from jaxnmix.data.tables.export import long_columns, long_frame, regrouped_arguments
from jaxnmix.data.tables.log import Log, Reading
from jaxnmix.data.tables.long import long_arguments
from jaxnmix.data.tables.roles import Roles, named_roles
from jaxnmix.data.tables.table import Style, Table, as_list
from jaxnmix.errors import InputError, suggest


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Counts:
    """Counts at sites in periods, with their covariates. It cannot be changed once made.

    Args:
        y: (sites, periods) or (sites, periods, visits), with NaN where there was no survey. For a
            multinomial protocol the last axis holds its cells.
        site_covs: A mapping or data frame of arrays shaped (sites,).
        period_covs: Arrays shaped (sites, periods) or (periods,).
        visit_covs: Arrays shaped (sites, periods, occasions) or (sites, periods · occasions).
        times: Increasing whole numbers, (periods,) or (sites, periods). They may be NaN where a
            site was not surveyed. The default is 0, 1, 2, ….
        sites, periods, visits: Labels. The default is 1, 2, 3, ….
        n_periods: Reads `y` as a sites × (periods · visits) matrix, as unmarked holds it.
        occasions: The occasions in a period, where that is not the number of cells.
        levels: The order of each label covariate's levels. The first is the baseline.
        protocol: The protocol that the cells were tabulated for, if they suit only one.
        breaks: The ends of the bands, if the cells are bands of distance.
        notes: Sentences on how the data were read, for reports.

    >>> Counts([[3, 5, 4], [0, None, 1]], site_covs={"elev": [700, 215]}).y.shape
    (2, 3, 1)
    """

    y: Float[np.ndarray, "sites periods cells"]
    times: Int[np.ndarray, "sites periods"]
    site_covs: Mapping[str, Covariate]
    period_covs: Mapping[str, Covariate]
    visit_covs: Mapping[str, Covariate]
    levels: Mapping[str, Levels]
    sites: pd.Index
    periods: pd.Index
    visits: pd.Index
    occasions: int
    protocol: str | None
    breaks: tuple[float, ...] | None
    notes: tuple[str, ...]
    # How each column was read, if these counts came from a table.
    _readings: Mapping[str, Reading]

    def __init__(
        self,
        y: Any,
        *,
        site_covs: Any = None,
        period_covs: Any = None,
        visit_covs: Any = None,
        times: Any = None,
        sites: Any = None,
        periods: Any = None,
        visits: Any = None,
        n_periods: int | None = None,
        occasions: int | None = None,
        levels: Mapping[str, Sequence[Label]] | None = None,
        protocol: str | None = None,
        breaks: Any = None,
        notes: Sequence[str] = (),
    ) -> None:
        array = count_array(y, n_periods)
        groups, found = _covariates((site_covs, period_covs, visit_covs), levels or {})
        shape = (*array.shape[:2], _occasions(array.shape, groups["visit_covs"], occasions))
        check_size(*shape)
        for axes, group in enumerate(groups.values(), start=1):
            group.update({name: shaped(name, group[name], shape[:axes]) for name in group})
        self._set(
            y=array,
            **groups,
            levels=found,
            sites=as_index(sites, shape[0], "sites"),
            periods=as_index(periods, shape[1], "periods"),
            visits=as_index(visits, shape[2], "visits"),
            occasions=shape[2],
            protocol=protocol,
            breaks=None if breaks is None else checked_breaks(breaks),
            notes=tuple(notes),
            _readings={},
        )
        check_counts(array, self._place)
        self._set(times=time_array(times, ~np.isnan(array).all(axis=2), self._place))

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        site: str | Sequence[str],
        count: str,
        period: str | None = None,
        visit: str | None = None,
        period_length: int | str | None = None,
        time: str | None = None,
        sites: pd.DataFrame | None = None,
        factors: Sequence[str] = (),
        dayfirst: bool | None = None,
        ignore_case: bool | None = None,
    ) -> "Counts":
        """Counts from a long table, with one row for each visit.

        Every other column, and the period and visit columns too, is a covariate at the coarsest
        level at which it is constant. A row with neither a count nor a period is no survey, but
        its site stays. A stray cell in a covariate is an error only once a formula uses it.

        Args:
            site: The column that names the sites, or several that do so together.
            count: The column of counts.
            period: The column of periods. Whole numbers are times, so a skipped year is a gap.
            visit: The column of visits. Without it, a site's rows in a period are its visits.
            period_length: Groups the days or dates in `period` into periods of this many days,
                counted from the first, or by calendar "year" or "month".
            time: A column of whole-number times, where a period's time differs between sites.
            sites: A table with one row for each site, and its covariates.
            factors: Columns that hold labels, even if they look like numbers.
            dayfirst: Whether 03/05/2012 is in May, where no other date settles it.
            ignore_case: Whether labels that differ only in case are the same.
        """
        style = Style(factors=factors, dayfirst=dayfirst, ignore_case=ignore_case)
        with (log := Log()).reporting():
            table = Table.from_frame(frame, style, log, "frame")
            roles = named_roles(
                table, Roles(as_list(site), count, period, visit, period_length, time)
            )
            listed = None if sites is None else Table.from_frame(sites, style, log, "sites")
            return cls(**long_arguments(table, roles, listed))._with_log(log)

    @classmethod
    def from_captures(
        cls,
        animals: pd.DataFrame,
        *,
        sites: pd.DataFrame,
        protocol: str = "capture",
        site: str | Sequence[str] | None = None,
        history: str | Sequence[str] | None = None,
        first: str | None = None,
        occasions: int | None = None,
        period: str | bool | None = None,
        periods: Any = None,
        count: str | None = None,
        surveyed: str | None = None,
        factors: Sequence[str] = (),
        dayfirst: bool | None = None,
        ignore_case: bool | None = None,
    ) -> "Counts":
        """Counts from one row for each animal. Columns with obvious names need no options.

        Args:
            sites: One row for each site, so that sites with no captures count as zeros. Columns
                such as date.1 and date.2, numbered as the periods, are a period covariate.
            protocol: "capture", "double", "removal" or "dependent_double".
            history: A column of histories such as "011", or one 0/1 column for each occasion, as
                a list or by their stem. "." or NaN marks an occasion that did not take place.
            first: In place of `history` for removals, the column of each animal's pass number.
            occasions: The number of occasions. It restores leading zeros that were lost.
            period: The column of periods, or False to pool them.
            periods: The periods to tabulate, such as [1] for the first survey alone.
            count: A column with the number of animals that each row stands for.
            surveyed: A column of `sites`, or the stem of one for each period, that holds 1 or 0
                for a whole survey, or a pattern such as "110" for its occasions.
            site, factors, dayfirst, ignore_case: As for `from_frame`.
        """
        style = Style(factors=factors, dayfirst=dayfirst, ignore_case=ignore_case)
        survey = CaptureOptions(
            protocol, site, history, first, occasions, period, periods, count, surveyed
        )
        with (log := Log()).reporting():
            table = Table.from_frame(animals, style, log, "animals")
            listed = None if sites is None else Table.from_frame(sites, style, log, "sites")
            return cls(**capture_arguments(table, listed, survey))._with_log(log)

    @classmethod
    def from_distances(
        cls,
        detections: pd.DataFrame,
        *,
        sites: pd.DataFrame,
        breaks: Any,
        distance: str | None = None,
        band: str | None = None,
        interval: str | None = None,
        occasions: int | None = None,
        site: str | Sequence[str] | None = None,
        period: str | bool | None = None,
        periods: Any = None,
        count: str | None = None,
        surveyed: str | None = None,
        factors: Sequence[str] = (),
        dayfirst: bool | None = None,
        ignore_case: bool | None = None,
    ) -> "Counts":
        """Counts in bands, from one row for each detection. Those outside the breaks are left out.

        Args:
            breaks: The ends of the bands. A distance on a break goes in the band inside it.
            distance, band: The column of measured distances, or of bands such as 2 or "25-50".
            interval, occasions: The column that numbers time intervals from 1, and their number.
            sites, site, period, periods, count, surveyed: As for `from_captures`.
            factors, dayfirst, ignore_case: As for `from_frame`.
        """
        style = Style(factors=factors, dayfirst=dayfirst, ignore_case=ignore_case)
        survey = CaptureOptions(
            "distance", site, None, None, occasions, period, periods, count, surveyed
        )
        options = DistanceOptions(breaks, distance, band, interval)
        with (log := Log()).reporting():
            table = Table.from_frame(detections, style, log, "detections")
            listed = None if sites is None else Table.from_frame(sites, style, log, "sites")
            return cls(**distance_arguments(table, listed, survey, options))._with_log(log)

    def to_frame(self) -> pd.DataFrame:
        """A long table with the columns site, period, visit and count, then the covariates.

        Times that the period labels do not imply are in `period_time`, where `from_frame` looks.
        """
        cells = self.y.shape[2]
        visits = self.visits if cells == self.occasions else pd.RangeIndex(1, cells + 1)
        covariates = {**self.site_covs, **self.period_covs, **self.visit_covs}
        columns = long_columns(covariates, self.levels, self.y.shape)
        return long_frame(self.y, self.times, (self.sites, self.periods, visits), columns)

    def regroup(self, period_length: int | str, time: str) -> "Counts":
        """The same visits in periods of `period_length` days, by the covariate `time`."""
        if self.protocol is not None or self.y.shape[2] != self.occasions:
            raise InputError("Only repeated counts can be regrouped, not a protocol's cells.")
        usable_reading(self, time)
        columns = long_columns({**self.period_covs, **self.visit_covs}, self.levels, self.y.shape)
        days = {name: values for name, values in self.site_covs.items() if name == time}
        columns |= long_columns(days, self.levels, self.y.shape)
        arguments = regrouped_arguments(
            self.y, self.visits, columns, period_length, time, self._place
        )
        arguments["site_covs"] = arguments.get("site_covs", {}) | dict(self.site_covs)
        arguments["levels"] = self.levels
        note = f"The visits are regrouped by {time!r}, with period_length={period_length!r}."
        return Counts(**arguments)._with(
            sites=self.sites, notes=(*self.notes, note), _readings=self._readings
        )

    def take(self, site_indices: Any) -> "Counts":
        """The sites at these positions, in this order. A site may be taken more than once."""
        try:
            rows = np.arange(len(self.y))[np.asarray(site_indices)]
        except IndexError:
            rows = np.empty(0, dtype=int)
        if rows.ndim != 1 or not rows.size:
            raise InputError(f"take needs a list of site positions from 0 to {len(self.y) - 1}.")
        groups = {
            group: {name: values[rows] for name, values in getattr(self, group).items()}
            for group in COVARIATE_GROUPS
        }
        return self._with(y=self.y[rows], times=self.times[rows], sites=self.sites[rows], **groups)

    def with_y(self, y: Any) -> "Counts":
        """Other counts from the same sites, times and covariates."""
        array = count_array(y, self.y.shape[1])
        if array.shape != self.y.shape:
            raise InputError(f"y has shape {array.shape}, but these counts need {self.y.shape}.")
        check_counts(array, self._place)
        return self._with(y=array)

    def __repr__(self) -> str:
        sites, periods, cells = self.y.shape
        last = "visits" if self.protocol is None and cells == self.occasions else "cells"
        parts = [f"{sites:,} sites × {periods:,} periods × {cells:,} {last}"]
        parts.append(f"{np.isnan(self.y).sum():,} missing")
        if self.protocol:
            parts.append(f"protocol: {self.protocol}")
        parts += [f"{g}: {listing(getattr(self, g))}" for g in COVARIATE_GROUPS if getattr(self, g)]
        return f"<Counts: {'; '.join(parts)}>"

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return {k: dict(v) if isinstance(v, Mapping) else v for k, v in state.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**{"_readings": {}, "breaks": None} | state)

    def _set(self, **values: Any) -> None:
        self.__dict__.update({name: _frozen(value) for name, value in values.items()})

    def _with(self, **changes: Any) -> "Counts":
        """A copy with fields replaced by values that are already known to be valid."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        other._set(**changes)
        return other

    def _with_log(self, log: Log) -> "Counts":
        """A copy that remembers how it was read."""
        for name, reading in log.readings.items():
            if reading.fault:
                log.note(f"Column {name!r} cannot be used in a formula. {reading.fault}")
        return self._with(notes=tuple(log.notes), _readings=log.readings)

    def _place(self, index: tuple[int, ...]) -> str:
        return place(self, index, cell=self.y.shape[2] != self.occasions)


def place(counts: Counts, index: tuple[int, ...], *, cell: bool = False) -> str:
    """An index of one, two or three axes in the user's labels, such as "site A, period 2004"."""
    cells = ("cell", range(1, counts.y.shape[2] + 1)) if cell else ("visit", counts.visits)
    axes = (("site", counts.sites), ("period", counts.periods), cells)
    return ", ".join(
        f"{what} {label_text(labels[i])}" for (what, labels), i in zip(axes, index, strict=False)
    )


def usable_reading(counts: Counts, name: str) -> Reading:
    """How a covariate that is about to be used was read. Its faults are raised only now."""
    reading = counts._readings.get(find_name(name, counts._readings) or "", Reading())
    if reading.fault:
        raise InputError(f"{name!r} cannot be used. {reading.fault}")
    return reading


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return MappingProxyType({name: _frozen(item) for name, item in value.items()})
    return read_only(value) if isinstance(value, np.ndarray) else value


def _covariates(
    given: tuple[Any, Any, Any], levels: Mapping[str, Sequence[Label]]
) -> tuple[dict[str, dict[str, Covariate]], dict[str, Levels]]:
    groups: dict[str, dict[str, Covariate]] = {group: {} for group in COVARIATE_GROUPS}
    found: dict[str, Levels] = {}
    home: dict[str, str] = {}
    for group, columns in zip(COVARIATE_GROUPS, given, strict=True):
        for name, values in named_columns(columns, group).items():
            if home.setdefault(name, group) != group:
                raise InputError(f"{name!r} is in both {home[name]} and {group}. Rename one.")
            groups[group][name], own = as_covariate(name, values, levels.get(name))
            if own is not None:
                found[name] = own
    for name in levels:
        if name not in home:
            raise InputError(f"levels= names {name!r}, not a covariate. {suggest(name, home)}")
    return groups, found


def _occasions(shape: tuple[int, ...], visit_covs: dict[str, Covariate], given: int | None) -> int:
    if given is not None:
        return whole_option(given, "occasions")
    sites, periods, cells = shape
    for name, values in visit_covs.items():
        width = values.size // (sites * periods)
        if 0 < width < cells and 2**width - 1 == cells:
            return width
        if values.ndim == 3 and values.shape[:2] == (sites, periods) and width != cells:
            raise InputError(
                f"The visit covariate {name!r} has shape {values.shape}, but y has shape {shape}. "
                f"Make them agree, or give occasions={width} if y holds a protocol's cells."
            )
    return cells
