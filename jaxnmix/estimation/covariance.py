"""The inverse of the observed information, with its flat directions set apart."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxnmix.estimation.objective import Square

# Curvature below this is a standard error above 100 on the link scale, which says nothing.
_FLAT = 1e-4
# A function depends on a flat direction if this share of its gradient lies along it.
_LOADING = 1e-3


class Covariance(NamedTuple):
    """Independent directions in the coefficients. The variance along a flat one is infinite."""

    directions: Float[np.ndarray, "coefficients coefficients"]
    variances: Float[np.ndarray, " coefficients"]

    @staticmethod
    def of(
        hessian: Square,
        effective: Float[np.ndarray, "coefficients rank"],
        aliased: Float[np.ndarray, "coefficients nullity"],
    ) -> "Covariance":
        """From the Hessian in the optimiser's coordinates."""
        bend, axes = np.linalg.eigh(-np.nan_to_num(hessian, nan=0, posinf=0, neginf=0))
        firm = bend > max(_FLAT, 1e-13 * bend.max(initial=0))
        variances = np.where(firm, 1 / np.where(firm, bend, 1), np.inf)
        return Covariance(
            np.hstack([effective @ axes, aliased]),
            np.append(variances, np.full(aliased.shape[1], np.inf)),
        )

    @property
    def flat(self) -> Bool[np.ndarray, " coefficients"]:
        return np.isinf(self.variances)

    def factor(
        self, jacobian: Float[np.ndarray, "... coefficients"]
    ) -> Float[np.ndarray, "... firm"]:
        """F, where F Fᵀ is the covariance of some functions. NaN for those that the data leave open."""
        along = jacobian @ self.directions
        loading = np.linalg.norm(along[..., self.flat], axis=-1)
        unknown = loading > _LOADING * np.linalg.norm(along, axis=-1)
        factor = np.where(self.flat, 0, along) * np.sqrt(np.where(self.flat, 0, self.variances))
        return np.where(unknown[..., None], np.nan, factor)

    def standard_errors(
        self, jacobian: Float[np.ndarray, "... coefficients"]
    ) -> Float[np.ndarray, "..."]:
        """The delta method, for functions with these gradients."""
        return np.linalg.norm(self.factor(jacobian), axis=-1)

    @property
    def matrix(self) -> Square:
        factor = self.factor(np.eye(len(self.variances)))
        return factor @ factor.T
