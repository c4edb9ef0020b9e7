"""The result of a fit: a thin front over the inference layer."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from jaxtyping import Float

from jaxnmix.core.parameters import Link
from jaxnmix.data.counts import Counts
from jaxnmix.errors import InputError, warn
from jaxnmix.estimation.estimate import Estimate, estimate
from jaxnmix.inference import coefficients, density, effects, predictions, residuals
from jaxnmix.inference.abundance import abundance_table
from jaxnmix.inference.bootstrap import Bootstrap, bootstrap
from jaxnmix.inference.checks.check import Check, check
from jaxnmix.inference.corrected_counts import corrected_counts
from jaxnmix.inference.goodness import GoodnessOfFit, goodness_of_fit
from jaxnmix.inference.posterior import SiteAbundance, site_abundance
from jaxnmix.inference.profiles import Profile
from jaxnmix.inference.simulation import Simulation, simulated_from
from jaxnmix.inference.tables import coefficient_index
from jaxnmix.model.effects.rules import integration_of
from jaxnmix.model.likelihood import Params
from jaxnmix.model.model import Model, specification
from jaxnmix.model.problem import prepare_to_fit
from jaxnmix.results.output import FilePath
from jaxnmix.results.storage.fits import Supplied, read_fit, write_fit
from jaxnmix.results.summary import Summary, summarise


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A maximum-likelihood fit. `fit` and `load` make one, and it cannot be changed."""

    model: Model
    counts: Counts
    _estimate: Estimate = field(repr=False)

    @property
    def params(self) -> dict[str, Float[np.ndarray, " terms"]]:
        """Link-scale coefficients by parameter, in the form that `start` and a likelihood take."""
        return self._estimate.params

    @property
    def coef(self) -> pd.Series:
        return pd.Series(self._estimate.coefficients, self._index, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """From the exact Hessian. NaN on a boundary, and where the likelihood is flat."""
        return pd.Series(np.sqrt(np.diag(self._estimate.covariance.matrix)), self._index, name="se")

    @property
    def vcov(self) -> pd.DataFrame:
        return pd.DataFrame(self._estimate.covariance.matrix, self._index, self._index)

    @property
    def loglik(self) -> float:
        return self._estimate.loglik

    @property
    def aic(self) -> float:
        return 2 * (self._estimate.rank - self.loglik)

    @property
    def K(self) -> int | None:
        """The bound on N, or None where the computation has none."""
        return self._estimate.K

    @property
    def method(self) -> str:
        return self._estimate.method

    @property
    def integration(self) -> str | None:
        """How the random effects were integrated out: "quadrature", "laplace", or None."""
        return integration_of(self._estimate.likelihood.effects)

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum, with a finite abundance."""
        return self._estimate.converged and not self._estimate.at_limit

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to trust the fit, after the name of its warning class."""
        return tuple(f"{type(w).__name__}: {w}" for w in self._estimate.warnings)

    def summary(self) -> Summary:
        """A table of the coefficients, which prints with the model, the AIC and every warning."""
        fixed = self.model.fix or {}
        return summarise(self._estimate, fixed, self.confint(), self.aic, self.warnings)

    def check(self, *, seed: int = 1) -> Check:
        """Test the model against its counts, by one-step-ahead quantile residuals."""
        return check(self._estimate, seed)

    def confint(self, method: str = "wald", *, level: float = 0.95) -> pd.DataFrame:
        """Link-scale intervals for the coefficients, by "wald" or "profile"."""
        return coefficients.confint(self._estimate, method, level)

    def contrast(
        self,
        weights: Mapping[Any, float],
        method: str = "wald",
        *,
        link: Link = "identity",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A weighted sum of coefficients, taken back through `link` if that is "log" or "logit".

        >>> result.contrast({("p", "Intercept"): 1, "behavior": 1}, "profile", link="logit")
        """
        return coefficients.contrast(self._estimate, weights, link, method, level)

    def profile(self, parameter: str, term: str | None = None, values: Any = None) -> pd.DataFrame:
        """The highest `loglik` with a coefficient at each `value`, by default across its range."""
        weights = coefficients.weights_of(self._estimate.problem, {(parameter, term): 1})
        return Profile(self._estimate, weights, self._index[weights.argmax()]).table(values)

    def random_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """The likeliest value of each random effect, by parameter, group, level and term."""
        return effects.random_effects(self._estimate, level)

    def variance_components(self, *, level: float = 0.95) -> pd.DataFrame:
        """The random effects' standard deviations and correlations, on their natural scale."""
        return effects.variance_components(self._estimate, level)

    def smooths(self) -> pd.DataFrame:
        """Each smooth's effective degrees of freedom, `edf`, and the `most` that it could have."""
        return effects.smooths(self._estimate)

    def predict(
        self,
        name: str,
        newdata: Any = None,
        *,
        random: predictions.Random = True,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A parameter on its natural scale, at the surveys or at each row of new covariates.

        `random` is True for the estimated random effects, False for none, or the groups to keep.

        >>> result.predict("lam", {"elev": [500, 1000]})
        """
        return predictions.predict(self._estimate, name, newdata, level, random)

    def delta(
        self, function: Callable[..., Any], *, link: Link = "identity", level: float = 0.95
    ) -> pd.DataFrame:
        """The delta method for a JAX function of `params`, which gives a number, array or dict.

        With link="log" the interval stays positive, and with "logit" between 0 and 1.

        >>> result.delta(lambda b: jnp.exp(b["gamma"]) * (1 + jnp.exp(b["omega"])), link="log")
        """
        return coefficients.delta(self._estimate, function, link, level)

    def abundance(self, by: str = "period", *, level: float = 0.95) -> pd.DataFrame:
        """Expected abundance: the total by "period", by "site" too, or summed over the "study"."""
        return abundance_table(self._estimate, False, by, level)

    def trend(self, by: str = "period", *, level: float = 0.95) -> pd.DataFrame:
        """Expected abundance over the period before's, in total ("period") or by "site".

        With by="study", it is the last total over the first, and that ratio per unit of time.
        """
        return abundance_table(self._estimate, True, by, level)

    def density(self, unit: str = "ha", by: str = "period", *, level: float = 0.95) -> pd.DataFrame:
        """For a distance survey, animals in each "ha", "km2" or "m2", by "period" or "site"."""
        return density.density(self._estimate, unit, by, level)

    def detection(self, by: str = "study", *, level: float = 0.95) -> pd.DataFrame:
        """For a distance survey, the chance of detection and the effective half-width or radius."""
        return density.detection(self._estimate, by, level)

    def site_abundance(self, *, level: float = 0.95) -> SiteAbundance:
        """The posterior of each site's N in each period, given all of that site's counts."""
        return site_abundance(self._estimate, level)

    def corrected_counts(self, method: str = "ratio", *, level: float = 0.95) -> pd.DataFrame:
        """N from each count alone: y/p ("ratio"), or (y + 1)/p − 1 ("flat_prior").

        These are equations 10 and 11 of Dail and Madsen (2011).
        """
        return corrected_counts(self._estimate, method, level)

    def fitted(self) -> Float[np.ndarray, "sites periods cells"]:
        """Expected counts, shaped like `counts.y`, and NaN where no count was fitted."""
        return residuals.Expected(self._estimate.problem).mean(self._estimate.conditional)

    def residuals(
        self, kind: str = "pearson", *, seed: int | None = None
    ) -> Float[np.ndarray, "sites periods cells"]:
        """Residuals of the kind "pearson", or randomised "quantile" ones, which need a seed."""
        return residuals.residuals(self._estimate, kind, seed)

    def simulate(self, *, seed: int, effects: str = "new") -> Simulation:
        """New true abundance and counts for the same surveys, with "new" or "estimated" effects."""
        return simulated_from(self._estimate, self.counts, seed, effects)

    def bootstrap(
        self,
        n: int,
        *,
        seed: int,
        kind: str = "parametric",
        statistic: Callable[["Fit"], Any] | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Fit again to n data sets: simulated ("parametric"), or with the "sites" resampled.

        `statistic` is a function of a Fit that returns a number, an array, a Series or a dict.
        """
        measure = None if statistic is None else self._on_replicates(statistic)
        return bootstrap(self._estimate, n, seed, kind, measure, progress)

    def goodness_of_fit(
        self,
        n: int,
        *,
        seed: int,
        statistic: str | Callable[["Fit"], float] = "chi_square",
        progress: bool | None = None,
    ) -> GoodnessOfFit:
        """Set "chi_square", "freeman_tukey" or a function of a Fit against n simulated refits."""
        measure = statistic if isinstance(statistic, str) else self._on_replicates(statistic)
        return goodness_of_fit(self._estimate, n, seed, measure, progress)

    def save(self, path: FilePath) -> None:
        """Write the fit and its counts to one file, which `load` reads in any later release."""
        write_fit(path, self.model, self.counts, self._estimate)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _on_replicates(self, statistic: Callable[["Fit"], Any]) -> Callable[[Estimate], Any]:
        if not callable(statistic):
            raise InputError(f"statistic must be a function of a Fit, not {statistic!r}.")
        return lambda one: statistic(Fit(self.model, self.counts._with(y=one.problem.y), one))

    @functools.cached_property
    def _index(self) -> pd.MultiIndex:
        return coefficient_index(self._estimate.problem)


def estimate_of(result: Fit) -> Estimate:
    if not isinstance(result, Fit):
        raise InputError(f"This needs a Fit, not a {type(result).__name__}. Make one with fit().")
    return result._estimate


def load(path: FilePath, *, protocol: Supplied = None) -> Fit:
    """The fit that `Fit.save` wrote. Nothing is fitted again, and no code in the file is run.

    Args:
        protocol: For a fit with a `CustomProtocol`, that protocol or its function.
    """
    return Fit(*read_fit(path, protocol))


def fit(
    model: Model,
    counts: Counts,
    *,
    K: int | None = None,
    start: Params | None = None,
    method: str = "exact",
    integration: str | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model by maximum likelihood, in float64, with errors from the exact Hessian.

    Args:
        K: The largest N in the sums. By default it is chosen, and checked at the maximum.
        start: Link-scale values for some or all parameters, in place of the default starts.
        method: "exact", or one of the approximations "asymptotic" and "mvn".
        integration: "quadrature" or "laplace", for random effects. The default is quadrature where
            they lie within one grouping of whole sites, with at most two to a group.
        mesh: Devices to spread the sites over.
        progress: Whether to show progress. By default a long fit shows it on a terminal.

    >>> result = fit(Model(lam="~ elev", p="~ wind"), counts)
    >>> print(result.summary())
    """
    problem = prepare_to_fit(specification(model), counts).integrated_by(integration)
    # A fault in the data can make the search long, so it is named first.
    problem.issue_warnings()
    found = estimate(problem, K=K, start=start, method=method, mesh=mesh, progress=progress)
    for warning in found.warnings[len(problem.warnings) :]:
        warn(warning)
    return Fit(model, counts, found)
