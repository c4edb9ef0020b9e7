"""What a fit to many species says of each one, and of them together."""

import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar, cast

import pandas as pd

from jaxnmix.data.community import SPECIES, is_community, species_traits
from jaxnmix.data.counts import Counts
from jaxnmix.data.labels import find_name, label_text, listing
from jaxnmix.errors import InputError, JaxnmixWarning, suggest
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference import community
from jaxnmix.inference.regions import as_table

Method = TypeVar("Method", bound=Callable[..., Any])


class CommunityMethods:
    """The part of `Fit` that needs many species."""

    counts: Counts
    _estimate: Estimate

    def richness(self, by: str = "site", *, level: float = 0.95) -> pd.DataFrame:
        """For a fit to many species, the expected number of them that are present at a site.

        It is the sum of their chances that N is above 0, given the covariates and effects.

        Args:
            by: "site" for each site in each period, or "period" for the mean over the sites.
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`.

        Examples:
            >>> birds = {"Wren": counts, "Tit": fit.simulate(seed=2).counts}
            >>> nm.fit(model.replace(lam="~ species"), birds).richness("period").shape
            (4, 4)
        """
        return community.richness(self._estimate, by, level)

    def indicator(self, *, level: float = 0.95) -> pd.DataFrame:
        """For a fit to many species, the geometric mean of their indices of abundance.

        A species' index is its expected total in a period, divided by that in the first.

        Args:
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`, by period.

        Examples:
            >>> birds = {"Wren": counts, "Tit": fit.simulate(seed=2).counts}
            >>> float(nm.fit(model.replace(lam="~ species"), birds).indicator()["estimate"].iloc[0])
            1.0
        """
        return community.indicator(self._estimate, level)

    @functools.cached_property
    def _species(self) -> dict[str, Any]:
        """Each species' part of this fit. They give results, and must not be saved or refitted."""
        parts = community.species_estimates(self._estimate)
        return {
            name: replace(cast(Any, self), counts=own.problem.counts, _estimate=own)
            for name, own in parts
        }


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(tables, names=[SPECIES])
    # by="species" has given each table that index already.
    return table.droplevel(0) if table.index.names.count(SPECIES) > 1 else table


def by_species(method: Method, join: Callable[[dict[str, Any]], Any] = _stacked) -> Method:
    """The method, which for a community joins the results of its species."""

    @functools.wraps(method)
    def for_each(self: CommunityMethods, *arguments: Any, **options: Any) -> Any:
        if not is_community(self.counts):
            return method(self, *arguments, **options)
        results, told = {}, dict[tuple[str, type[Warning]], list[str]]()
        for name, own in _options_by_species(self.counts, options):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", JaxnmixWarning)
                results[name] = method(self._species[name], *arguments, **own)
            for warning in {(str(one.message), one.category) for one in caught}:
                told.setdefault(warning, []).append(name)
        for (text, kind), names in told.items():
            whose = "" if len(names) == len(results) else f"For {listing(names)}: "
            warnings.warn(whose + text, kind, stacklevel=2)
        return join(results)

    return cast(Method, for_each)


def _options_by_species(
    counts: Counts, options: dict[str, Any]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """A table of new sites serves every species, unless it says which one each row is for."""
    if options.get("newdata") is None:
        yield from ((name, options) for name in counts.sites.unique(SPECIES))
        return
    table = as_table(options["newdata"])
    column = find_name(SPECIES, table)
    labels = None if column is None else table[column].map(label_text)
    traits = species_traits(counts)
    traits = traits[[name for name in traits if find_name(name, table) is None]]
    for name in traits.index if labels is None else labels.unique():
        if name not in traits.index:
            raise InputError(f"There is no species {name!r}. {suggest(name, traits.index)}")
        rows = table if labels is None else table[labels == name]
        yield name, options | {"newdata": rows.assign(**traits.loc[name])}
