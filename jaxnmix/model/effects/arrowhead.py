"""Linear algebra on the Hessian of the random effects, in NumPy or JAX alike.

Sites fall into clusters. Most effects are a cluster's own, and a few are shared by all clusters. A
vector holds the shared effects, and then each cluster's own. So the Hessian is block diagonal with
a dense border, a block arrowhead matrix, and the work grows only linearly with the clusters.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxnmix.core.compiling import AnyArray as Array
from jaxnmix.core.compiling import array_module

Columns = Float[Array, "effects columns"]

# The prior alone has a curvature of 1. Anything below this is reflected, so that steps go uphill.
_LEAST_CURVATURE = 0.05


def _parts(columns: Columns, own: Float[Array, "clusters own own"]) -> tuple[Any, Any]:
    clusters, size = own.shape[:2]
    shared = len(columns) - clusters * size
    return columns[:shared], columns[shared:].reshape(clusters, size, columns.shape[1])


def _joined(shared: Any, own: Any) -> Any:
    flat = own.reshape(own.shape[0] * own.shape[1], own.shape[2])
    return array_module(shared, own).concatenate([shared, flat])


class Root(NamedTuple):
    """The covariance F Fᵀ + blockdiag(R Rᵀ), with F in `shared` and each cluster's R in `own`."""

    shared: Float[Array, "effects shared"]
    own: Float[Array, "clusters own own"]

    def covariance_times(self, columns: Columns) -> Columns:
        return self.times(self.transpose_times(columns))

    def times(self, columns: Columns) -> Columns:
        """Effects with this covariance, from columns of independent standard normal values."""
        first, own = _parts(columns, self.own)
        return _joined(0 * first, self.own @ own) + self.shared @ first

    def transpose_times(self, columns: Columns) -> Columns:
        return _joined(self.shared.T @ columns, self.own.mT @ _parts(columns, self.own)[1])

    def at(self, shared: Float[Array, " shared"], own: Float[Array, "#clusters own"]) -> Any:
        """`times` for one vector, in which the clusters may all have the same values."""
        within = _joined(0 * shared[:, None], self.own @ own[..., None])
        return within[:, 0] + self.shared @ shared


class Arrowhead(NamedTuple):
    """A symmetric matrix over the effects."""

    shared: Float[Array, "shared shared"]
    cross: Float[Array, "clusters own shared"]
    own: Float[Array, "clusters own own"]

    def plus_identity(self) -> "Arrowhead":
        """From the counts' information on standardised effects, their posterior precision."""
        xp, (size, count) = array_module(self), self.cross.shape[1:]
        return Arrowhead(self.shared + xp.eye(count), self.cross, self.own + xp.eye(size))

    def inverse_root(self) -> tuple[Root, Any, Any]:
        """A root of the inverse, and the log determinant's part for each cluster and the rest."""
        own, log_own = _inverse_root(self.own)
        whitened = own.mT @ self.cross
        shared, log_shared = _inverse_root(self.shared - _flat(whitened).T @ _flat(whitened))
        return Root(_joined(shared, -own @ whitened @ shared), own), log_own, log_shared

    def log_determinant(self) -> tuple[Any, Any]:
        """The same two parts by Cholesky factors, which can be differentiated everywhere."""
        own = _cholesky(self.own)
        whitened = _flat(jnp.linalg.solve(own, self.cross))
        shared = _cholesky(self.shared - whitened.T @ whitened)
        first, second = (jnp.log(jnp.diagonal(part, 0, -2, -1)).sum(-1) for part in (own, shared))
        return 2 * first, 2 * second


def _flat(cross: Float[Array, "clusters own shared"]) -> Any:
    return cross.reshape(cross.shape[0] * cross.shape[1], cross.shape[2])


def _eigen(matrix: Float[Array, "... size size"]) -> tuple[Any, Any, Any]:
    """The eigenvalues, the same with the small ones reflected, and the eigenvectors."""
    xp = array_module(matrix)
    if matrix.shape[-1] > 1:
        values, vectors = xp.linalg.eigh(matrix)
    else:
        values, vectors = xp.diagonal(matrix, 0, -2, -1), xp.ones_like(matrix)
    return values, xp.maximum(values, 2 * _LEAST_CURVATURE - values), vectors


def _inverse_root(matrix: Float[Array, "... size size"]) -> tuple[Any, Any]:
    xp, (_, values, vectors) = array_module(matrix), _eigen(matrix)
    return vectors / xp.sqrt(values)[..., None, :], xp.log(values).sum(-1)


def _cholesky(matrix: Float[Array, "... size size"]) -> Any:
    values, reflected, vectors = _eigen(lax.stop_gradient(matrix))
    return jnp.linalg.cholesky(matrix + vectors * (reflected - values)[..., None, :] @ vectors.mT)
