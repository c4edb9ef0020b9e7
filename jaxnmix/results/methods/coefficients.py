"""What a fit says of its coefficients, and of functions of them."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxnmix.core.parameters import Link
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference import coefficients, effects, predictions
from jaxnmix.inference.profiles import Profile
from jaxnmix.inference.tables import coefficient_index


class CoefficientMethods:
    """The part of `Fit` that gives intervals, random effects and predictions."""

    _estimate: Estimate

    def confint(self, method: str = "wald", *, level: float = 0.95) -> pd.DataFrame:
        """Link-scale intervals for the coefficients.

        Args:
            method: "wald" or "profile".
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`, by parameter and term.

        Examples:
            >>> bool(fit.confint().loc[("p", "wind"), "upper"] < 0)
            True
        """
        return coefficients.confint(self._estimate, method, level)

    def contrast(
        self,
        weights: Mapping[Any, float],
        method: str = "wald",
        *,
        link: Link = "identity",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A weighted sum of coefficients.

        Args:
            weights: Weights by (parameter, term), or by a parameter that has only one term.
            method: "wald" or "profile".
            link: "log" or "logit" takes the sum back through that link.
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`, with one row.

        Examples:
            >>> fit.contrast({("p", "Intercept"): 1, ("p", "wind"): 2}, link="logit").shape
            (1, 4)
        """
        return coefficients.contrast(self._estimate, weights, link, method, level)

    def profile(self, parameter: str, term: str | None = None, values: Any = None) -> pd.DataFrame:
        """The profile log-likelihood of one coefficient.

        Args:
            parameter: The coefficient's parameter, such as "p".
            term: The coefficient's term, if the parameter has several.
            values: Link-scale values of the coefficient. The default spans its 99% interval.

        Returns:
            A table of the highest `loglik` with the coefficient at each `value`.

        Examples:
            >>> table = fit.profile("p", "wind", [-0.6, -0.4])
            >>> bool((table["loglik"] <= fit.loglik).all())
            True
        """
        weights = coefficients.weights_of(self._estimate.problem, {(parameter, term): 1})
        return Profile(self._estimate, weights, self._index[weights.argmax()]).table(values)

    def random_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """The likeliest value of each random effect, on the link scale.

        Args:
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`, by parameter, group, level and term.

        Examples:
            >>> mixed = nm.fit(model.replace(lam="~ elev + (1 | region)"), counts)
            >>> mixed.random_effects().shape
            (6, 4)
        """
        return effects.random_effects(self._estimate, level)

    def variance_components(self, *, level: float = 0.95) -> pd.DataFrame:
        """The random effects' standard deviations and correlations, on their natural scale.

        Args:
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`, with a row for each "sd", "cor",
                "range" and "rho".

        Examples:
            >>> mixed = nm.fit(model.replace(lam="~ elev + (1 | region)"), counts)
            >>> mixed.variance_components().index.get_level_values("parameter").tolist()
            ['sd']
        """
        return effects.variance_components(self._estimate, level)

    def smooths(self) -> pd.DataFrame:
        """How wiggly each smooth is.

        Returns:
            A table by parameter and smooth, of the effective degrees of freedom, `edf`, and the
                `most` that it could have.

        Examples:
            >>> curved = nm.fit(model.replace(lam="~ elev + s(cover)"), counts)
            >>> list(curved.smooths())
            ['edf', 'most']
        """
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

        Args:
            name: The parameter, such as "lam" or "p".
            newdata: A data frame or dict of covariates. The default is the surveys' own.
            random: True for the estimated random effects, False for none, or the groups to keep.
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`, by site, period and visit as far as
                the parameter has them, or by row of `newdata`.

        Examples:
            >>> fit.predict("lam", {"elev": [-1, 0, 1]})["estimate"].is_monotonic_increasing
            True
        """
        return predictions.predict(self._estimate, name, newdata, level, random)

    def delta(
        self, function: Callable[..., Any], *, link: Link = "identity", level: float = 0.95
    ) -> pd.DataFrame:
        """The delta method for any function of the coefficients.

        Args:
            function: A JAX function of `params`, which gives a number, an array or a dict.
            link: With "log" the interval stays positive, and with "logit" between 0 and 1.
            level: The coverage of the intervals.

        Returns:
            A table of `estimate`, `se`, `lower` and `upper`, with a row for each value.

        Examples:
            >>> def equilibrium(params):
            ...     return jnp.exp(params["gamma"]) / jax.nn.sigmoid(-params["omega"])
            >>> fit.delta(equilibrium, link="log").shape
            (1, 4)
        """
        return coefficients.delta(self._estimate, function, link, level)

    @functools.cached_property
    def _index(self) -> pd.MultiIndex:
        return coefficient_index(self._estimate.problem)
