"""The inverse of the observed information, with its flat directions set apart."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxnmix.core.engines import ClosedForm, Dense
from jaxnmix.estimation.objective import Square
from jaxnmix.model.guards import array_module
from jaxnmix.model.likelihood import Likelihood

# Curvature below this is a standard error above 100 on the link scale, which says nothing.
_FLAT = 1e-4
# A function depends on a flat direction if this share of its gradient lies along it.
_LOADING = 1e-3


def hessian_rounding(likelihood: Likelihood, values: Mapping[str, Any]) -> Any:
    """The curvature that rounding alone can give a sum over windows, at these link-scale values.

    Each period adds about ε N^1.5. That matters where N has run to billions as detection fell,
    since it would make that ridge look like a sharp peak.
    """
    if isinstance(likelihood.engine, Dense | ClosedForm):
        return 0.0
    y, logit = likelihood.survey.y, values["p"].max(-1)
    xp = array_module(y, logit)
    abundance = xp.nan_to_num(y).max(-1) * (1 + xp.exp(-xp.maximum(logit, -40)))
    return 10 * xp.finfo(abundance.dtype).eps * (abundance**1.5).sum()


class Covariance(NamedTuple):
    """Independent directions in the coefficients. The variance along a flat one is infinite."""

    directions: Float[np.ndarray, "coefficients coefficients"]
    variances: Float[np.ndarray, " coefficients"]

    @staticmethod
    def of(
        hessian: Square,
        effective: Float[np.ndarray, "coefficients rank"],
        aliased: Float[np.ndarray, "coefficients nullity"],
        rounding: float = 0.0,
    ) -> "Covariance":
        """From the Hessian in the optimiser's coordinates, and how far it may be out."""
        xp = array_module(hessian)
        bend, axes = xp.linalg.eigh(-xp.nan_to_num(hessian, nan=0, posinf=0, neginf=0))
        firm = bend > rounding + xp.maximum(
            _FLAT, 500 * xp.finfo(bend.dtype).eps * bend.max(initial=0)
        )
        variances = xp.where(firm, 1 / xp.where(firm, bend, 1), np.inf)
        return Covariance(
            xp.hstack([effective @ axes, aliased]),
            xp.append(variances, xp.full(aliased.shape[1], np.inf)),
        )

    @property
    def flat(self) -> Bool[np.ndarray, " coefficients"]:
        return self.variances == np.inf

    def factor(
        self, jacobian: Float[np.ndarray, "... coefficients"]
    ) -> Float[np.ndarray, "... coefficients"]:
        """F, where F Fᵀ is the covariance of some functions. NaN for any that is undetermined."""
        xp, along = array_module(self), jacobian @ self.directions
        loading = xp.linalg.norm(xp.where(self.flat, along, 0), axis=-1)
        unknown = loading > _LOADING * xp.linalg.norm(along, axis=-1)
        factor = along * xp.sqrt(xp.where(self.flat, 0, self.variances))
        return xp.where(unknown[..., None], np.nan, factor)

    def standard_errors(
        self, jacobian: Float[np.ndarray, "... coefficients"]
    ) -> Float[np.ndarray, "..."]:
        """The delta method, for functions with these gradients."""
        return array_module(self).linalg.norm(self.factor(jacobian), axis=-1)

    @property
    def matrix(self) -> Square:
        factor = self.factor(np.eye(len(self.variances)))
        return factor @ factor.T
