"""The covariance of a term's effects, as it is reported and as the optimiser holds it.

`params` hold log standard deviations, and Fisher's z of the partial correlations (Lewandowski,
Kurowicka and Joe 2009). The optimiser holds the entries of the Cholesky factor, as lme4 does (Bates
et al. 2015), since a variance of 0 or a correlation of 1 is an ordinary point there. Both vectors
list every diagonal entry first, then those below the diagonals, and then θ of each gp and each ar1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnmix.core.compiling import AnyArray, array_module
from jaxnmix.model.effects.correlations import Correlation

Variances = Float[AnyArray, " variances"]

KINDS = ("sd", "cor", "range", "rho")

# Stand for a standard deviation of 0, in units of its column, and for a correlation of 1.
_LOG_ZERO_SD, _LARGEST_Z = -14.0, 10.0


class Term(NamedTuple):
    """A random term and its covariance. Its methods take its own part of a vector of variances."""

    parameter: str
    # The root mean square of each column that has its own standard deviation.
    scales: tuple[float, ...]
    # How many independent sets of such effects there are: in all, or in each cluster if `is_own`.
    copies: int
    is_own: bool
    # With one, each copy is a set of effects at several places or times.
    correlation: Correlation | None = None

    @property
    def shared(self) -> int:
        """Its slots for effects that all clusters share."""
        return 0 if self.is_own else self.slots - self.own

    @property
    def own(self) -> int:
        """Its slots for a cluster's own effects. A large field has both kinds."""
        if self.is_own:
            return self.slots
        return 0 if self.correlation is None else self.correlation.blocks.shape[1]

    @property
    def slots(self) -> int:
        if (correlation := self.correlation) is None:
            return self.copies * len(self.scales)
        return self.copies * (len(correlation.knots) + correlation.blocks.shape[1])

    @property
    def kinds(self) -> list[str]:
        """The kind of each of its variances."""
        kinds = ["sd"] * len(self.scales) + ["cor"] * self.correlations
        return kinds if self.correlation is None else [*kinds, self.correlation.parameter]

    @property
    def correlations(self) -> int:
        return len(self.scales) * (len(self.scales) - 1) // 2

    def factor(self, entries: Variances) -> Float[AnyArray, "rows slots"]:
        """Λ, where Λ Λᵀ is the covariance of its effects. Its rows are as in `Effects.factor`."""
        xp, root = array_module(entries), self.root(entries)
        if self.correlation is not None:
            root = root * self.correlation.root(entries[-1] + self.correlation.start)
        return xp.kron(np.eye(self.copies, dtype=entries.dtype), root) if self.copies > 1 else root

    def root(self, entries: Variances) -> Float[AnyArray, "columns columns"]:
        """The Cholesky factor for one level, in the units of its columns."""
        return self._triangle(entries) / np.array(self.scales, entries.dtype)[:, None]

    def _triangle(self, entries: Variances) -> Float[AnyArray, "columns columns"]:
        xp, size = array_module(entries), len(self.scales)
        index = np.diag(np.arange(size) + 1)
        index[np.tril_indices(size, -1)] = np.arange(self.correlations) + size + 1
        return xp.concatenate([xp.zeros(1, entries.dtype), entries])[index]

    def to_entries(self, reported: Variances) -> Variances:
        """It takes NumPy's complex numbers too, for derivatives by the complex step."""
        xp, diagonal, below = array_module(reported), [], []
        partial = iter(reported[len(self.scales) :])
        for row, scale in enumerate(self.scales):
            rest = xp.exp(reported[row]) * scale
            for _ in range(row):
                z = next(partial)
                below.append(rest * xp.tanh(z))
                rest = rest / xp.cosh(z)
            diagonal.append(rest)
        # The optimiser holds θ less its start.
        below += [next(partial) - self.correlation.start] if self.correlation else []
        return xp.stack(diagonal + below)

    def to_reported(self, entries: Variances, curvature: Variances) -> Variances:
        """Entries within a hundredth of a standard error of 0 put a covariance on its boundary."""
        small = (abs(curvature) * entries**2 < 1e-4) & (abs(entries) < 0.1)
        factor, matters = np.array(self._triangle(entries)), self._triangle(1.0 * ~small)
        np.fill_diagonal(factor, factor.diagonal() * matters.diagonal())
        factor *= matters.any(1, keepdims=True)
        sd = np.maximum(np.linalg.norm(factor, axis=1), np.exp(_LOG_ZERO_SD))
        correlation = factor @ factor.T / np.outer(sd, sd)
        np.fill_diagonal(correlation, 1 + 1e-12)
        rows = np.linalg.cholesky(correlation)
        rest = np.sqrt(np.cumsum(rows[:, ::-1] ** 2, 1)[:, ::-1])
        lower = np.tril_indices(len(sd), -1)
        z = np.arctanh(rows[lower] / rest[lower] * (1 - 1e-15))
        theta = [entries[-1] + self.correlation.start] if self.correlation else []
        return np.r_[np.log(sd / self.scales), np.clip(z, -_LARGEST_Z, _LARGEST_Z), theta]

    def on_boundary(self, reported: Variances) -> Bool[np.ndarray, " variances"]:
        """Standard deviations of 0, and the correlations that are ±1 or have no meaning."""
        log_sd, z = np.split(reported, [len(self.scales)])
        zero = log_sd + np.log(self.scales) < _LOG_ZERO_SD + 1e-6
        if self.correlation is not None:
            return np.append(zero, zero | self.correlation.on_boundary(z[0]))
        row, column = np.tril_indices(len(zero), -1)
        return np.append(zero, zero[row] | zero[column] | (abs(z) >= _LARGEST_Z))


def positions(terms: tuple[Term, ...]) -> list[Int[np.ndarray, " own"]]:
    """Where each term's part is in a vector of variances."""
    kinds = [KINDS.index(kind) for term in terms for kind in term.kinds]
    places = np.argsort(np.argsort(kinds, kind="stable"))
    return np.split(places, np.cumsum([len(term.kinds) for term in terms]))[:-1]


def term_by_term(
    method: Callable[..., Variances], terms: tuple[Term, ...], *vectors: Variances
) -> Variances:
    """A method of each term, applied to its part of these vectors and put back in their order."""
    if not terms:
        return vectors[0]
    places = positions(terms)
    parts = [
        method(term, *(v[own] for v in vectors)) for term, own in zip(terms, places, strict=True)
    ]
    return array_module(parts).concatenate(parts)[np.argsort(np.concatenate(places))]
