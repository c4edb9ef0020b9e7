"""The covariance of a term's effects, as it is reported and as the optimiser holds it.

`params` hold log standard deviations, and Fisher's z of the partial correlations (Lewandowski,
Kurowicka and Joe 2009). The optimiser holds the entries of the Cholesky factor, as lme4 does (Bates
et al. 2015), since a variance of 0 or a correlation of 1 is an ordinary point there. Both vectors
list every diagonal entry first, and then those below the diagonals.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxnmix.core.compiling import array_module

Vector = Float[np.ndarray, " variances"]

# Stand for a standard deviation of 0, in units of its column, and for a correlation of 1.
_LOG_ZERO_SD, _LARGEST_Z = -14.0, 10.0


class Term(NamedTuple):
    """What a compiled program must know of a random term."""

    parameter: str
    # The root mean square of each column that has its own standard deviation.
    scales: tuple[float, ...]
    # How many independent sets of such effects there are: in all, or in each cluster if `is_own`.
    copies: int
    is_own: bool

    @property
    def slots(self) -> int:
        return self.copies * len(self.scales)


def positions(terms: Sequence[Term]) -> Iterator[tuple[Any, Any]]:
    """Where each term's diagonal entries are in a vector, and those below its diagonal."""
    diagonal, below = 0, sum(len(term.scales) for term in terms)
    for term in terms:
        size = len(term.scales)
        pairs = size * (size - 1) // 2
        yield np.arange(diagonal, diagonal + size), np.arange(below, below + pairs)
        diagonal, below = diagonal + size, below + pairs


def triangles(terms: Sequence[Term], entries: Any) -> list[Any]:
    """Each term's Cholesky factor, for columns of unit size."""
    xp, found = array_module(entries), []
    for diagonal, below in positions(terms):
        index = np.diag(diagonal + 1)
        index[np.tril_indices(len(diagonal), -1)] = below + 1
        found.append(xp.concatenate([xp.zeros(1, entries.dtype), entries])[index])
    return found


def to_cholesky(terms: Sequence[Term], reported: Any) -> Any:
    """It takes NumPy's complex numbers too, for derivatives by the complex step."""
    xp, diagonals, belows = array_module(reported), [], []
    for term, (diagonal, below) in zip(terms, positions(terms), strict=True):
        partial = iter(reported[below])
        for row, scale in enumerate(term.scales):
            rest = xp.exp(reported[diagonal[row]]) * scale
            for _ in range(row):
                z = next(partial)
                belows.append(rest * xp.tanh(z))
                rest = rest / xp.cosh(z)
            diagonals.append(rest)
    return xp.stack(diagonals + belows)


def cholesky_jacobian(terms: Sequence[Term], reported: Vector) -> Float[np.ndarray, "entries sds"]:
    steps = 1e-20j * np.eye(len(reported))
    return np.stack([to_cholesky(terms, reported + step).imag for step in steps], 1) * 1e20


def from_cholesky(terms: Sequence[Term], entries: Vector, curvature: Vector) -> Vector:
    """Entries within a hundredth of a standard error of 0 put the covariance on its boundary."""
    reported = np.zeros(len(entries))
    small = (abs(curvature) * entries**2 < 1e-4) & (abs(entries) < 0.1)
    parts = zip(terms, positions(terms), triangles(terms, entries), triangles(terms, 1.0 * ~small))  # noqa: B905
    for term, (diagonal, below), factor, matters in parts:
        np.fill_diagonal(factor, factor.diagonal() * matters.diagonal())
        factor *= matters.any(1, keepdims=True)
        sd = np.maximum(np.linalg.norm(factor, axis=1), np.exp(_LOG_ZERO_SD))
        correlation = factor @ factor.T / np.outer(sd, sd)
        np.fill_diagonal(correlation, 1 + 1e-12)
        rows = np.linalg.cholesky(correlation)
        rest = np.sqrt(np.cumsum(rows[:, ::-1] ** 2, 1)[:, ::-1])
        lower = np.tril_indices(len(sd), -1)
        z = np.arctanh(rows[lower] / rest[lower] * (1 - 1e-15))
        reported[diagonal] = np.log(sd / term.scales)
        reported[below] = np.clip(z, -_LARGEST_Z, _LARGEST_Z)
    return reported


def on_boundary(terms: Sequence[Term], reported: Vector) -> Bool[np.ndarray, " variances"]:
    """Standard deviations of 0, and the correlations that are ±1 or have no meaning."""
    found = np.zeros(len(reported), bool)
    for term, (diagonal, below) in zip(terms, positions(terms), strict=True):
        found[diagonal] = zero = reported[diagonal] + np.log(term.scales) < _LOG_ZERO_SD + 1e-6
        row, column = np.tril_indices(len(diagonal), -1)
        found[below] = zero[row] | zero[column] | (abs(reported[below]) >= _LARGEST_Z)
    return found
