"""Errors of functions of each site's linear predictors, with any random effects' uncertainty."""

import numpy as np
from jaxtyping import Float, Int

from jaxnmix.estimation.estimate import Estimate

Sites = Int[np.ndarray, " sites"]


def _columns(estimate: Estimate, sites: Sites) -> Int[np.ndarray, "#sites columns"]:
    columns = estimate.problem.columns
    return columns if len(columns) == 1 else columns[sites]


def _width(estimate: Estimate) -> int:
    return len(estimate.coefficients) + len(estimate.effects.mode)


def site_errors(
    estimate: Estimate, sites: Sites, jacobian: Float[np.ndarray, "sites ... columns"]
) -> Float[np.ndarray, "sites ..."]:
    """From gradients in the coefficients of `problem.conditional`."""
    if not estimate.problem.random:
        return estimate.covariance.standard_errors(jacobian)
    from scipy.sparse import csr_array

    rows = jacobian.reshape(len(sites), -1, jacobian.shape[-1])
    columns = np.broadcast_to(_columns(estimate, sites)[:, None], rows.shape)
    firsts = np.arange(0, rows.size + 1, rows.shape[-1])
    sparse = csr_array((rows.ravel(), columns.ravel(), firsts), (len(firsts) - 1, _width(estimate)))
    return estimate.standard_errors(sparse).reshape(jacobian.shape[:-1])


def summed_over_sites(
    estimate: Estimate, sites: Sites, jacobian: Float[np.ndarray, "sites rows columns"]
) -> Float[np.ndarray, "rows all"]:
    """The gradients of totals, as `Estimate.standard_errors` takes them."""
    columns = _columns(estimate, sites)
    by_row = (jacobian.sum(0, keepdims=True) if len(columns) == 1 else jacobian).swapaxes(0, 1)
    return np.array([np.bincount(columns.ravel(), row.ravel(), _width(estimate)) for row in by_row])
