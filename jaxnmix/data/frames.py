"""Counts from data frames."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxnmix.data.tables.captures import CaptureOptions, capture_arguments
from jaxnmix.data.tables.distances import DistanceOptions, distance_arguments
from jaxnmix.data.tables.log import Log
from jaxnmix.data.tables.long import long_arguments
from jaxnmix.data.tables.roles import Roles, named_roles
from jaxnmix.data.tables.table import Style, Table, as_list

if TYPE_CHECKING:
    from jaxnmix.data.counts import Counts


class FromFrames:
    """The constructors that `Counts` inherits, one for each kind of table."""

    @classmethod
    def from_frame(
        cls: Any,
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
            frame: The table.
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

        Returns:
            The counts, with each choice that was made in their `notes`.

        Examples:
            >>> frame = pd.read_csv("examples/survey.csv")
            >>> survey = nm.Counts.from_frame(frame, site="site", count="count", period="year")
            >>> list(survey.site_covs)
            ['elev']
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
        cls: Any,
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
            animals: The table, with a row for each animal.
            sites: One row for each site, so that sites with no captures count as zeros. Columns
                such as date.1 and date.2, numbered as the periods, are a period covariate.
            protocol: "capture", "double", "removal" or "dependent_double".
            site: The column that names the sites, or several that do so together.
            history: A column of histories such as "011", or one 0/1 column for each occasion, as a
                list or by their stem. "." or NaN marks an occasion that did not take place.
            first: In place of `history` for removals, the column of each animal's pass number.
            occasions: The number of occasions. It restores leading zeros that were lost.
            period: The column of periods, or False to pool them.
            periods: The periods to tabulate, such as [1] for the first survey alone.
            count: A column with the number of animals that each row stands for.
            surveyed: A column of `sites`, or the stem of one for each period, that holds 1 or 0 for
                a whole survey, or a pattern such as "110" for its occasions.
            factors: Columns that hold labels, even if they look like numbers.
            dayfirst: Whether 03/05/2012 is in May, where no other date settles it.
            ignore_case: Whether labels that differ only in case are the same.

        Returns:
            Counts whose last axis holds the protocol's cells.

        Examples:
            >>> animals = pd.DataFrame({"site": ["Ash", "Ash"], "history": ["01", "11"]})
            >>> sites = pd.DataFrame({"site": ["Ash", "Bay"]})
            >>> nm.Counts.from_captures(animals, sites=sites).y[:, 0].tolist()
            [[1.0, 0.0, 1.0], [0.0, 0.0, 0.0]]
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
        cls: Any,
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
            detections: The table, with a row for each detection.
            sites: One row for each site, so that sites with no detections count as zeros.
            breaks: The ends of the bands. A distance on a break goes in the band inside it.
            distance: The column of measured distances.
            band: In place of `distance`, a column of bands such as 2 or "25-50".
            interval: The column that numbers time intervals from 1.
            occasions: The number of time intervals.
            site: The column that names the sites, or several that do so together.
            period: The column of periods, or False to pool them.
            periods: The periods to tabulate, such as [1] for the first survey alone.
            count: A column with the number of animals that each row stands for.
            surveyed: A column of `sites`, or the stem of one for each period, that holds 1 for a
                survey that took place and 0 for one that did not.
            factors: Columns that hold labels, even if they look like numbers.
            dayfirst: Whether 03/05/2012 is in May, where no other date settles it.
            ignore_case: Whether labels that differ only in case are the same.

        Returns:
            Counts whose last axis holds the bands, or each interval's bands in turn.

        Examples:
            >>> seen = pd.DataFrame({"site": ["Ash", "Ash"], "distance": [12.0, 31.5]})
            >>> sites = pd.DataFrame({"site": ["Ash", "Bay"]})
            >>> nm.Counts.from_distances(seen, sites=sites, breaks=[0, 25, 50]).y[:, 0].tolist()
            [[1.0, 1.0], [0.0, 0.0]]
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
