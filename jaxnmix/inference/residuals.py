"""Expected counts, and the residuals of the observed ones."""

import math
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from jaxnmix.core.protocols import Presence
from jaxnmix.errors import InputError
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.estimation.objective import Vector
from jaxnmix.inference.detection import cell_chances, detection_work
from jaxnmix.inference.marginals import Marginals
from jaxnmix.inference.simulation import Simulator, generator
from jaxnmix.inference.sitewise import Sitewise
from jaxnmix.model.options import choose
from jaxnmix.model.problem import Problem

Cells = Float[np.ndarray, "sites periods cells"]

# The simulated counts that a count is ranked among, where no range 0…K can hold N.
_RANKS = 1999


class Expected:
    """One problem's expected counts at any coefficients. They are NaN where it has no count."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._marginals = problem, Marginals(problem)
        self._chances = Sitewise(cell_chances, problem.likelihood, detection_work(problem))
        self._is_presence = isinstance(problem.structure.protocol, Presence)

    def mean(self, at: Vector) -> Cells:
        if not self._is_presence:
            return self._marginals.mean(at)[..., None] * self._chances(at)
        absence = self._below(at, np.ones_like(self._problem.y))
        if absence is None:
            raise InputError(
                "Abundance is too large for the chance of presence to be computed. Presence data "
                "cannot measure such numbers, so check the fit's warnings."
            )
        return 1 - absence

    def pearson(self, at: Vector) -> Cells:
        if self._is_presence:
            mean = self.mean(at)
            variance = mean * (1 - mean)
        else:
            p = self._chances(at)
            animals, spread = (part[..., None] for part in self._marginals.mean_and_variance(at))
            mean, variance = p * animals, p**2 * spread + p * (1 - p) * animals
        excess = self._problem.y - mean
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(excess == 0, 0.0, excess / np.sqrt(variance))

    def quantile(self, at: Vector, rng: np.random.Generator) -> Cells:
        """Standard normal under the model (Dunn and Smyth 1996), by each count's marginal law."""
        y = self._problem.y
        below, up_to = self._below(at, y), self._below(at, y + 1)
        if below is None or up_to is None:
            below, up_to = self._ranks(at, rng)
        elif self._is_presence:
            up_to = np.where(y == 1, 1.0, up_to)
        share = np.clip(below + rng.random(y.shape) * (up_to - below), 1e-16, 1 - 1e-16)
        residuals, counted = np.full(y.shape, np.nan), ~np.isnan(y)
        residuals[counted] = list(map(NormalDist().inv_cdf, share[counted].tolist()))
        return residuals

    def _below(self, at: Vector, y: Cells) -> Cells | None:
        """P(a cell holds fewer animals than y), or None if no range can hold N."""
        chunks = self._marginals.distributions(at)
        if chunks is None:
            return None
        p = self._chances(at)
        parts = [_binomial_below(mass, p[rows], y[rows]) for rows, mass in chunks]
        return np.where(np.isnan(p), np.nan, np.concatenate(parts))

    def _ranks(self, at: Vector, rng: np.random.Generator) -> tuple[Cells, Cells]:
        """The count is one more draw, so its rank is uniform however few the others are."""
        y = self._problem.y
        below, up_to = np.zeros(y.shape), np.ones(y.shape)
        for batch in Simulator(self._problem, at).batches(rng, _RANKS):
            below += (batch < y).sum(0)
            up_to += (batch <= y).sum(0)
        return below / (_RANKS + 1), up_to / (_RANKS + 1)


def _binomial_below(mass: Float[np.ndarray, "sites periods states"], p: Cells, y: Cells) -> Cells:
    """Fewer than y are seen unless the y-th sighting comes at some animal n, and N reaches n."""
    n = np.arange(1, mass.shape[-1])
    reaches = np.cumsum(mass[..., :0:-1], -1)[..., ::-1]
    factorials = np.array([math.lgamma(k + 1) for k in range(len(n) + 1)])
    p, y = np.clip(np.nan_to_num(p), 1e-300, 1 - 1e-16), np.nan_to_num(y)
    below = np.zeros(y.shape)
    for cell in range(y.shape[-1]):
        hit, seen = p[..., cell, None], y[..., cell, None].clip(1, len(n) + 1).astype(int)
        missed = np.maximum(n - seen, 0)
        ways = factorials[n - 1] - factorials[seen - 1] - factorials[missed]
        log = np.where(n >= seen, ways + seen * np.log(hit) + missed * np.log1p(-hit), -np.inf)
        below[..., cell] = 1 - (np.exp(log) * reaches).sum(-1)
    return np.where(y > 0, below, 0.0)


def residuals(estimate: Estimate, kind: str, seed: int | None) -> Cells:
    choose("kind of residual", kind, dict.fromkeys(("pearson", "quantile")))
    expected = Expected(estimate.problem)
    if kind == "pearson":
        return expected.pearson(estimate.coefficients)
    if seed is None:
        raise InputError("Quantile residuals are randomised, so they need a seed, such as seed=1.")
    return expected.quantile(estimate.coefficients, generator(seed, "residuals"))
