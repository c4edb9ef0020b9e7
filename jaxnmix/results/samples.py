"""A Bayesian fit of the same models, by NUTS."""

import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.arrays import whole_option
from jaxnmix.data.counts import Counts
from jaxnmix.errors import ConvergenceWarning, InputError, JaxnmixWarning, TruncationWarning, warn
from jaxnmix.inference.abundance import Quantity
from jaxnmix.inference.nuts import Draws, Settings, posterior_draws
from jaxnmix.inference.simulation import generator
from jaxnmix.inference.tables import Numbers, coefficient_index, estimates, tail_of
from jaxnmix.model.evaluator import Evaluator
from jaxnmix.model.likelihood import split
from jaxnmix.model.model import Model, specification
from jaxnmix.model.problem import Problem, prepare_to_fit
from jaxnmix.results.summary import Summary, model_facts

# Beyond these the chains have not mixed.
_LARGEST_RHAT, _FEWEST_DRAWS = 1.05, 100


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Draws from the posterior. Its tables hold means, standard deviations and quantiles.

    The examples here use the `posterior` from the example of `sample`.

    Attributes:
        model: The model that was sampled.
        counts: The counts that it was given.
        coef: Link-scale coefficients, with a row for each draw of each chain in turn.
        K: The bound on N, or None where the computation has none.
        divergences: How many of the draws ended a divergent trajectory.
        warnings: Each reason not to trust the draws, after the name of its warning class.

    Examples:
        >>> posterior.coef.columns.tolist()
        [('lam', 'Intercept'), ('p', 'Intercept')]
    """

    model: Model
    counts: Counts
    _problem: Problem
    _draws: Draws

    @property
    def coef(self) -> pd.DataFrame:
        """Link-scale coefficients, with a row for each draw of each chain in turn."""
        rows = np.vstack(list(self._draws.coefficients))
        index = pd.RangeIndex(len(rows), name="draw")
        return pd.DataFrame(rows, index, coefficient_index(self._problem))

    @property
    def K(self) -> int | None:
        """The bound on N, or None where the computation has none."""
        return self._draws.engine.bound

    @property
    def divergences(self) -> int:
        """How many of the draws ended a divergent trajectory."""
        return int(self._draws.diverging.sum())

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to trust the draws, after the name of its warning class."""
        return tuple(f"{type(one).__name__}: {one}" for one in self._warnings())

    def summary(self, *, level: float = 0.95) -> Summary:
        """The coefficients, which print with the model, the divergences and every warning.

        Args:
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`, by parameter and term, with the split
                R-hat `rhat` and the effective size `ess`.

        Examples:
            >>> list(posterior.summary())
            ['estimate', 'se', 'lower', 'upper', 'rhat', 'ess']
        """
        coef, (chains, draws) = self.coef, self._draws.diverging.shape
        summary = Summary(_table(coef.columns, coef.to_numpy(), level).assign(**self._mixing()))
        summary._facts = [
            *model_facts(self._problem, self.model.fix or {}),
            ("Method", f"NUTS, {chains} × {draws:,} draws" + (f", K = {self.K}" * bool(self.K))),
            ("Divergences", f"{self.divergences:,}"),
        ]
        summary._warnings = self.warnings
        return summary

    def abundance(self, by: str = "period", *, level: float = 0.95) -> pd.DataFrame:
        """The posterior of expected abundance.

        Args:
            by: "period", "site" or "study", as for `Fit.abundance`.
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`, with the rows of `Fit.abundance`.

        Examples:
            >>> posterior.abundance("study").index.tolist()
            ['total']
        """
        return self._of(Quantity(self._problem, False, by), level)

    def trend(self, by: str = "period", *, level: float = 0.95) -> pd.DataFrame:
        """The posterior of ratios of expected abundance.

        Args:
            by: "period", "site" or "study", as for `Fit.trend`.
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`, with the rows of `Fit.trend`.

        Examples:
            >>> posterior.trend()["estimate"].round(6).tolist()  # The population is closed.
            [1.0]
        """
        return self._of(Quantity(self._problem, True, by), level)

    def to_arviz(self) -> Any:
        """The draws for ArviZ, which must be installed.

        Returns:
            ArviZ's data, with the groups `posterior`, `sample_stats` and `log_likelihood`. The last
                has each site's log-likelihood, given any random effects.

        Examples:
            >>> posterior.to_arviz().posterior["lam"].shape
            (1, 1000, 1)
        """
        _require("arviz")
        import arviz

        problem, draws = self._problem, self._draws
        params = split(problem.likelihood, np.moveaxis(draws.coefficients, -1, 0))
        evaluator = Evaluator(replace(problem.conditional.likelihood, engine=draws.engine))
        points = map(evaluator.coordinates, draws.conditionals(problem))
        loglik = np.array([evaluator.by_site(evaluator(at).value) for at in points])
        counted = ~np.isnan(problem.y).all((1, 2))
        groups = {
            "posterior": {name: np.moveaxis(own, 0, -1) for name, own in params.items()},
            "log_likelihood": {"y": loglik[:, counted].reshape(*draws.diverging.shape, -1)},
            "sample_stats": {"diverging": draws.diverging},
        }
        terms = {f"{name}_term": [t for n, t in problem.labels if n == name] for name in params}
        labels = {
            "coords": terms | {"site": problem.counts.sites[counted].to_numpy()},
            "dims": {name: [f"{name}_term"] for name in params} | {"y": ["site"]},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _of(self, quantity: Quantity, level: float) -> pd.DataFrame:
        ones = np.ones(len(self._problem.y))
        values = quantity.at_each([(at, ones)] for at in self._draws.conditionals(self._problem))
        return _table(quantity.index, values, level)

    def _mixing(self) -> dict[str, Numbers]:
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        draws = self._draws.coefficients
        return {"rhat": split_gelman_rubin(draws), "ess": effective_sample_size(draws)}

    def _warnings(self) -> list[JaxnmixWarning]:
        found: list[JaxnmixWarning] = []
        rhat, ess = self._mixing().values()
        if not (rhat.max() < _LARGEST_RHAT and ess.min() > _FEWEST_DRAWS):
            found.append(
                ConvergenceWarning(
                    f"The chains have not mixed: R-hat reaches {rhat.max():.3g}, and the effective "
                    f"size falls to {ess.min():.0f}. Raise draws= and warmup=."
                )
            )
        if self.divergences:
            found.append(
                ConvergenceWarning(
                    f"{self.divergences:,} draws diverged, so part of the posterior may be missed. "
                    "Give tighter priors, or simplify the random effects."
                )
            )
        if self._draws.truncated:
            found.append(
                TruncationWarning(
                    f"K = {self.K} holds the draws down. The counts may not bound abundance, which "
                    "then rests on the priors. Raise K, or give lam or detection a tighter prior."
                )
            )
        return found


def _table(index: pd.Index, draws: Numbers, level: float) -> pd.DataFrame:
    tail = tail_of(level)
    ends = np.quantile(draws, [tail, 1 - tail], 0)
    return estimates(index, draws.mean(0), draws.std(0, ddof=1), *ends)


def _require(package: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise ImportError(f"This needs {package}. Run: pip install {package}")


def sample(
    model: Model,
    counts: Counts,
    priors: Mapping[Any, Any] | None = None,
    *,
    seed: int,
    draws: int = 500,
    warmup: int = 300,
    chains: int = 4,
    K: int | None = None,
    progress: bool | None = None,
) -> Sample:
    """Draw from a model's posterior by NUTS (Hoffman and Gelman 2014). It needs NumPyro.

    Args:
        model: The model to sample.
        counts: The counts, with the covariates that the formulas name.
        priors: NumPyro distributions by parameter or by (parameter, term), for coefficients as the
            formula has them. That for "sd" is for the standard deviation itself.
        seed: The seed of the random numbers, a whole number.
        draws: The draws that each chain keeps.
        warmup: The draws that tune each chain first.
        chains: The number of chains.
        K: The largest N in the sums. By default it is chosen, and checked at the draws.
        progress: Whether to show progress. By default a long run shows it on a terminal.

    Returns:
        A `Sample`. Chains that diverge or do not mix give a warning.

    Examples:
        >>> closed = nm.Model(dynamics="closed")
        >>> small = nm.simulate(closed, {"lam": [1.0], "p": [1.0]}, (30, 2, 2), seed=1).counts
        >>> posterior = nm.sample(closed, small, seed=1, draws=1000, chains=1)
        >>> posterior.coef.shape
        (1000, 2)
    """
    _require("numpyro")
    generator(seed, "simulate")
    sizes = {"draws": draws, "warmup": warmup, "chains": chains}
    settings = Settings(
        **{name: whole_option(n, name) for name, n in sizes.items()}, seed=int(seed)
    )
    if settings.draws < 4:
        raise InputError("draws must be at least 4, so that the chains can be checked.")
    problem = prepare_to_fit(specification(model), counts)
    problem.issue_warnings()
    result = Sample(model, counts, problem, posterior_draws(problem, priors, settings, K, progress))
    for warning in result._warnings():
        warn(warning)
    return result
