"""Each site's abundance given all of its counts, with the parameters held at their estimates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxnmix.core import dense
from jaxnmix.core.engines import Dense, Engine, Posterior
from jaxnmix.core.forward import plain_pass
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.data.arrays import whole_option
from jaxnmix.errors import InputError, TruncationWarning, suggest, warn
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.estimation.objective import Vector
from jaxnmix.inference.nodes import summaries, whole_numbers
from jaxnmix.inference.paths import draw_paths
from jaxnmix.inference.simulation import generator
from jaxnmix.inference.sitewise import Sitewise, followed
from jaxnmix.inference.tables import crossed, level_axes, tail_of
from jaxnmix.model import ranges
from jaxnmix.model.likelihood import Likelihood

_COLUMNS = ["estimate", "se", "lower", "upper", "mode"]
# Mass beyond the user's K at which a posterior is visibly cut short.
_DISTORTING = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class SiteAbundance:
    """The posterior of N at every site in every period, counted or not."""

    _estimate: Estimate
    # The exact model, with an engine that holds every period's posterior.
    _likelihood: Likelihood
    _summaries: Float[np.ndarray, "sites periods 5"]

    @property
    def table(self) -> pd.DataFrame:
        """The mean, standard deviation, equal-tailed interval and mode, by site and period."""
        index = crossed(**level_axes(self._estimate.problem.counts, "period"))
        return pd.DataFrame(self._summaries.reshape(len(index), -1), index, _COLUMNS, copy=True)

    def distribution(self, site: Any, period: Any = None) -> pd.Series:
        """P(N) at the site and period with these labels. One period needs no label."""
        counts = self._estimate.problem.counts
        if period is None and len(counts.periods) == 1:
            period = counts.periods[0]
        i, t = _position("site", site, counts.sites), _position("period", period, counts.periods)
        if np.isnan(self._summaries[i, t, 0]):
            raise InputError(
                f"Abundance at site {site!r} in period {period!r} is unknown, since a covariate "
                "that it depends on is missing. Fill that in, and fit again."
            )
        rows, *pair = next(_posteriors(self._likelihood, self._estimate.coefficients, i))
        n, mass = whole_numbers(*(part[i - rows.start, t] for part in pair))
        return pd.Series(mass, pd.Index(n.astype(np.int64), name="N"), name="probability")

    def draws(self, n: int, *, seed: int) -> Float[np.ndarray, "n sites periods"]:
        """Joint draws of each site's path, so that sums and changes get the right spread."""
        rng, count = generator(seed, "paths"), whole_option(n, "n")
        paths = draw_paths(self._likelihood, self._estimate.coefficients, rng, count)
        paths[:, np.isnan(self._summaries[..., 0])] = np.nan
        return paths

    def __repr__(self) -> str:
        return f"Abundance at each site, given its counts\n{self.table.round(3)}"


def _position(what: str, label: Any, labels: pd.Index) -> int:
    known = labels.tolist()
    if label not in known:
        raise InputError(f"There is no {what} {label!r}. {suggest(label, labels)}")
    return known.index(label)


def _posterior(structure: Structure, values: Values, survey: Survey, engine: Engine) -> Posterior:
    return engine.posterior(structure, values, survey)


def _plain_posterior(structure: Structure, values: Values, survey: Survey, K: int) -> Any:
    """As `Dense.posterior`, but without compiling the pass in logarithms that it seldom needs."""

    def total(tilt: Array) -> tuple[Array, Array]:
        likelihood, certain = plain_pass(dense.chain_of(structure, K, (values, survey, tilt)))
        return likelihood.log.sum(), certain

    return jax.grad(total, has_aux=True)(jnp.zeros((*survey.y.shape[:2], K + 1)))


def _posteriors(likelihood: Likelihood, at: Vector, site: int | None = None) -> Iterator[Any]:
    """The rows, nodes and probabilities of each chunk of sites, or of the one with this site."""
    work, K = ranges.site_work(likelihood), likelihood.K
    careful = Sitewise(_posterior, likelihood, work, likelihood.engine)
    for first in careful.firsts if site is None else [site]:
        if K is not None and not dense.is_static(likelihood.structure, likelihood.survey):
            rows, (mass, certain) = Sitewise(_plain_posterior, likelihood, work, K).chunk(first, at)
            if certain.all():
                yield rows, np.broadcast_to(np.arange(K + 1.0), mass.shape), mass
                continue
        rows, (n, mass) = careful.chunk(first, at)
        yield rows, n, mass


def site_abundance(estimate: Estimate, level: float) -> SiteAbundance:
    tail, defined = tail_of(level), estimate.problem.defined
    likelihood = _first_range(estimate)
    for attempt in range(100):
        parts, edge = [], np.zeros(2)
        for _, n, mass in _posteriors(likelihood, estimate.coefficients):
            parts.append(summaries(n, mass, tail))
            edge += np.nansum(mass[..., -2:], (0, 1))
        table = np.where(defined[..., None], np.concatenate(parts), np.nan)
        lost = np.isnan(table[defined]).any()
        if (wider := _wider(estimate, likelihood, edge, lost and attempt < 2)) is None:
            break
        likelihood = wider
    if lost:
        warn(TruncationWarning("The posterior of N could not be found at some sites, and is NaN."))
    return SiteAbundance(estimate, likelihood, table)


def _first_range(estimate: Estimate) -> Likelihood:
    likelihood, engine = followed(estimate.problem), estimate.likelihood.engine
    if isinstance(engine, Dense):
        return replace(likelihood, engine=engine)
    return _ranged(estimate, likelihood, ranges.first_bound(likelihood))


def _ranged(estimate: Estimate, likelihood: Likelihood, K: int) -> Likelihood:
    if estimate.ceiling is None and ranges.suits_windows(likelihood, K):
        return replace(likelihood, engine=ranges.engine_near(likelihood, estimate.params, K))
    return ranges.with_bound(likelihood, min(K, estimate.ceiling or K))


def _wider(
    estimate: Estimate, likelihood: Likelihood, edge: np.ndarray, retry: bool
) -> Likelihood | None:
    """A fit checks its range only up to each site's last count, and later periods may need more."""
    engine: Any = likelihood.engine
    if not isinstance(engine, Dense):
        return replace(likelihood, engine=engine.widened()) if retry else None
    beyond = ranges.tail_mass(edge)
    if beyond > ranges.NEGLIGIBLE and estimate.ceiling != engine.K:
        return _ranged(estimate, likelihood, ranges.enlarged(engine.K, edge))
    if beyond > _DISTORTING:
        warn(
            TruncationWarning(
                f"K = {engine.K} cuts short the posterior of N at some sites. Fit again with a "
                "larger K, or without one."
            )
        )
    return None
