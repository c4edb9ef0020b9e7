"""Each site's abundance given all of its counts, with the parameters held at their estimates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnmix.core.engines import DISTORTING, Engine, RangeCheck
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.data.arrays import whole_option
from jaxnmix.errors import InputError, TruncationWarning, suggest, warn
from jaxnmix.estimation.effects.quadrature import weighted
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.nodes import lognormal_nodes, summaries, whole_numbers
from jaxnmix.inference.simulation import generator
from jaxnmix.inference.tables import crossed, level_axes, tail_of
from jaxnmix.inference.totals import realised_totals
from jaxnmix.model.bounds import first_engine
from jaxnmix.model.local import Vector
from jaxnmix.model.ranges import Ranges, Sites, check_memory
from jaxnmix.model.sitewise import Sitewise

_COLUMNS = ["estimate", "se", "lower", "upper", "mode"]
# Paths share at most this many draws of the coefficients and effects, as each takes a forward pass.
_MOST_FILTERS = 200


@dataclass(frozen=True, eq=False, repr=False)
class SiteAbundance:
    """The posterior of N at every site in every period, as `Fit.site_abundance` gives it.

    Attributes:
        table: The mean (`estimate`), standard deviation (`se`), equal-tailed interval and `mode`,
            by site and period, counted or not.

    Examples:
        >>> list(fit.site_abundance().table)
        ['estimate', 'se', 'lower', 'upper', 'mode']
    """

    _estimate: Estimate
    # The exact model, with engines that hold every period's posterior.
    _ranges: Ranges
    _summaries: Float[np.ndarray, "sites periods 5"]

    @property
    def table(self) -> pd.DataFrame:
        """The mean, standard deviation, equal-tailed interval and mode, by site and period."""
        index = crossed(**level_axes(self._estimate.problem.counts, "period"))
        return pd.DataFrame(self._summaries.reshape(len(index), -1), index, _COLUMNS, copy=True)

    def distribution(self, site: Any, period: Any = None) -> pd.Series:
        """P(N) at one site in one period.

        Args:
            site: The site's label.
            period: The period's label. Counts with one period need none.

        Returns:
            The probabilities, indexed by N.

        Examples:
            >>> round(float(fit.site_abundance().distribution(1, 2024).sum()), 6)
            1.0
        """
        counts = self._estimate.problem.counts
        if period is None and len(counts.periods) == 1:
            period = counts.periods[0]
        i, t = _position("site", site, counts.sites), _position("period", period, counts.periods)
        if np.broadcast_to(self._estimate.unbounded, self._summaries.shape[:2])[i, t]:
            raise InputError(
                f"Abundance at site {site!r} is not identified by these data, so it has no "
                "distribution. See the fit's warnings."
            )
        if np.isnan(self._summaries[i, t, 0]):
            raise InputError(
                f"Abundance at site {site!r} in period {period!r} is unknown, since a covariate "
                "that it depends on is missing. Fill that in, and fit again."
            )
        one_site = self._ranges.only(np.arange(len(counts.sites)) == i)
        _, nodes, posterior, _ = next(_posteriors(self._estimate, one_site))
        n, mass = whole_numbers(nodes[0, t], posterior[0, t])
        return pd.Series(mass, pd.Index(n.astype(np.int64), name="N"), name="probability")

    def totals(self, by: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The animals present in each period, with an error that includes the coefficients'.

        Args:
            by: A site covariate, for a total at each of its values. By default all sites are
                summed.
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`, by period, after any `by`. A total is
                NaN if any of its sites is unknown.

        Examples:
            >>> list(fit.site_abundance().totals("region").index.names)
            ['region', 'period']
        """
        return realised_totals(self._estimate, self._ranges, self._summaries[..., 0], by, level)

    def draws(
        self, n: int, *, seed: int, parameters: bool = False
    ) -> Float[np.ndarray, "n sites periods"]:
        """Joint draws of each site's path, so that sums and changes get the right spread.

        Args:
            n: The number of draws.
            seed: The seed of the random numbers, a whole number.
            parameters: Whether to draw the coefficients too, as a sum over many sites needs.

        Returns:
            N, shaped (n, sites, periods), and NaN where it is unknown.

        Examples:
            >>> fit.site_abundance().draws(100, seed=1).shape
            (100, 60, 4)
        """
        rng, count, estimate = generator(seed, "paths"), whole_option(n, "n"), self._estimate
        paths, ranges = np.full((count, *self._summaries.shape[:2]), np.nan), self._ranges
        batches = min(count, _MOST_FILTERS) if parameters or estimate.effects else 1
        root, filters = estimate.covariance.root, dict[Engine, Sitewise]()
        for first, error in enumerate(
            _normal_scores(rng, batches, len(root)) if parameters else [None] * batches
        ):
            at, own = (
                estimate.shifted(None if error is None else root @ error, rng),
                paths[first::batches],
            )
            if batches > 1 and (wider := _wide_enough(ranges, at)) is not ranges:
                ranges, filters = wider, {}
            for engine, group in ranges.groups.items():
                if engine not in filters:
                    filters[engine] = ranges.sitewise(_forward_filter, engine, group)
                for sites, filtered in filters[engine].chunks(at):
                    with jax.enable_x64(True):
                        own[:, sites] = engine.sample_backward(rng, filtered, len(own))
        paths[:, np.isnan(self._summaries[..., 0])] = np.nan
        return paths

    def __repr__(self) -> str:
        return f"Abundance at each site, given its counts\n{self.table.round(3)}"


def _normal_scores(rng: np.random.Generator, rows: int, columns: int) -> Any:
    """A Latin hypercube of standard normal values, whose tails are steadier than random ones."""
    from scipy.special import ndtri

    strata = rng.random((rows, columns)).argsort(0)
    return ndtri((strata + rng.random(strata.shape)) / rows)


def _wide_enough(ranges: Ranges, at: Vector) -> Ranges:
    """Widened, if these coefficients put N beyond them. Windows follow N by themselves."""
    while ranges.groups and ranges.widest.bound is not None:
        check = ranges.total(at).check
        if not ranges.tail(check) > DISTORTING or (wider := ranges.widened(at, check)) is None:
            break
        ranges = wider
    return ranges


def _position(what: str, label: Any, labels: pd.Index) -> int:
    known = labels.tolist()
    if label not in known:
        raise InputError(f"There is no {what} {label!r}. {suggest(label, labels)}")
    return known.index(label)


def _forward_filter(structure: Structure, values: Values, survey: Survey, engine: Engine) -> Any:
    return engine.forward_filter(structure, values, survey)


def _posteriors(estimate: Estimate, ranges: Ranges) -> Iterator[tuple[Sites, Any, Any, RangeCheck]]:
    """As `Ranges.posteriors`, averaged over the distribution of any random effects."""
    if estimate.effects is None:
        yield from ranges.posteriors(estimate.coefficients)
        return
    sums: dict[int, list[Any]] = {}
    has_bound = ranges.widest.bound is not None
    for at, weights in estimate.nodes():
        for number, (sites, n, mass, check) in enumerate(ranges.posteriors(at)):
            # Windows move with the effects, so only their moments can be added up.
            own = mass if has_bound else np.stack([(mass * n**k).sum(-1) for k in (1, 2)], -1)
            parts = [weighted(weights[sites], part) for part in (own, check.failed, *check[2:])]
            before = sums.get(number, [0] * 5)[1:]
            sums[number] = [sites, *(a + b for a, b in zip(before, parts, strict=True))]
    for sites, own, failed, last_states, mean in sums.values():
        n, mass = (np.arange(own.shape[-1]) + 0 * own, own) if has_bound else lognormal_nodes(own)
        finite: Any = np.isfinite(own).all((1, 2))
        yield sites, n, mass, RangeCheck(finite, failed > 1e-8, last_states, mean)


def site_abundance(estimate: Estimate, level: float) -> SiteAbundance:
    """A fit checks its range only up to each site's last count, and later periods may need more."""
    tail, at = tail_of(level), estimate.conditional
    likelihood, engine = estimate.problem.conditional.followed, estimate.likelihood.engine
    defined = estimate.problem.defined & ~estimate.unbounded
    table, sites_known = np.full((*defined.shape, len(_COLUMNS)), np.nan), defined.any(1)
    if not sites_known.any():
        return SiteAbundance(estimate, replace(Ranges.of(likelihood), groups={}), table)
    if engine.bound is None:
        engine = first_engine(likelihood, at, estimate.ceiling, spare=False)
    check_memory(likelihood := replace(likelihood, engine=engine))
    wider: Ranges | None = Ranges.of(likelihood, 1.0 * sites_known, ceiling=estimate.ceiling)
    while wider is not None:
        ranges, zeros = wider, np.zeros(len(table))
        check: Any = RangeCheck.unbounded((zeros, zeros > 0))  # type: ignore[arg-type]
        for sites, n, mass, own in _posteriors(estimate, ranges):
            table[sites] = summaries(n, mass, tail)
            for whole, part in zip(check, own, strict=True):
                whole[sites] = part
        wider = ranges.widened(at, check)
    table[~defined] = np.nan
    _warn_of_truncation(ranges, check, np.isnan(table[defined]).any())
    return SiteAbundance(estimate, ranges, table)


def _warn_of_truncation(ranges: Ranges, check: RangeCheck, lost: bool) -> None:
    if lost:
        warn(TruncationWarning("The posterior of N could not be found at some sites, and is NaN."))
    if ranges.tail(check) > DISTORTING:
        warn(
            TruncationWarning(
                f"K = {ranges.widest.bound} cuts short the posterior of N at some sites. Fit again "
                "with a larger K, or without one."
            )
        )
