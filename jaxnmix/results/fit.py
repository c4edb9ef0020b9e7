"""The result of a fit: a thin front over the inference layer."""

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from jaxtyping import Float

from jaxnmix.data.counts import Counts
from jaxnmix.errors import warn
from jaxnmix.estimation.estimate import Estimate, estimate
from jaxnmix.model.likelihood import Params
from jaxnmix.model.model import Model, specification
from jaxnmix.model.problem import prepare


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
    def converged(self) -> bool:
        return self._estimate.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to trust the fit, after the name of its warning class."""
        return tuple(f"{type(w).__name__}: {w}" for w in self._estimate.warnings)

    @functools.cached_property
    def _index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_tuples(self._estimate.problem.labels, names=["parameter", "term"])


def fit(
    model: Model,
    counts: Counts,
    *,
    K: int | None = None,
    start: Params | None = None,
    method: str = "exact",
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model by maximum likelihood, in float64, with errors from the exact Hessian.

    Args:
        K: The largest N in the sums. By default it is chosen, and checked at the maximum.
        start: Link-scale values for some or all parameters, in place of the default starts.
        method: "exact", or one of the approximations "asymptotic" and "mvn".
        mesh: Devices to spread the sites over.
        progress: Whether to show progress. By default a long fit shows it on a terminal.

    >>> result = fit(Model(lam="~ elev", p="~ wind"), counts)
    >>> print(result.summary())
    """
    problem = prepare(specification(model), counts)
    found = estimate(problem, K=K, start=start, method=method, mesh=mesh, progress=progress)
    for warning in found.warnings:
        warn(warning)
    return Fit(model, counts, found)
