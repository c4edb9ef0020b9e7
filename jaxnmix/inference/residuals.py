"""Expected counts, and the residuals of the observed ones."""

import numpy as np
from jaxtyping import Float

from jaxnmix.core.structure import Structure
from jaxnmix.errors import InputError
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.marginals import MarginalAt, Marginals
from jaxnmix.inference.simulation import Simulator, generator
from jaxnmix.model.local import Vector
from jaxnmix.model.options import choose
from jaxnmix.model.problem import Problem
from jaxnmix.model.sitewise import Sitewise

Cells = Float[np.ndarray, "sites periods cells"]

# The simulated counts that a count is ranked among, where no range 0…K can hold N.
_RANKS = 1999


class Expected:
    """One problem's expected counts at any coefficients. They are NaN where it has no count."""

    def __init__(self, problem: Problem) -> None:
        problem = problem.conditional
        self._problem, self._marginals = problem, Marginals(problem)
        self._protocol, likelihood = problem.structure.protocol, problem.likelihood
        work = problem.structure.detection_work(likelihood.survey)
        self._detection = Sitewise(Structure.detection, likelihood, work)

    def mean(self, at: Vector) -> Cells:
        return self._protocol.count_mean(self._detection(at), MarginalAt(self._marginals, at))

    def pearson(self, at: Vector) -> Cells:
        """(y - E y)/√Var y, by each count's marginal distribution."""
        abundance, excess = MarginalAt(self._marginals, at), self._problem.y - self.mean(at)
        variance = self._protocol.count_variance(self._detection(at), abundance)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(excess == 0, 0.0, excess / np.sqrt(variance))

    def quantile(self, at: Vector, rng: np.random.Generator) -> Cells:
        """Φ⁻¹(u), with u uniform between F(y - 1) and F(y) (Dunn and Smyth 1996)."""
        from scipy.special import ndtri

        y, detection = self._problem.y, self._detection(at)
        if self._marginals.distributions(at) is None:
            below, up_to = self._ranks(at, rng)
        else:
            abundance = MarginalAt(self._marginals, at)
            below, up_to = (self._protocol.count_cdf(k, detection, abundance) for k in (y - 1, y))
        share = np.clip(below + rng.random(y.shape) * (up_to - below), 1e-16, 1 - 1e-16)
        return np.where(np.isnan(y), np.nan, ndtri(share))

    def _ranks(self, at: Vector, rng: np.random.Generator) -> tuple[Cells, Cells]:
        """The count is one more draw, so its rank is uniform however few the others are."""
        y = self._problem.y
        below, up_to = np.zeros(y.shape), np.ones(y.shape)
        for batch in Simulator(self._problem, at).batches(rng, _RANKS):
            below += (batch < y).sum(0)
            up_to += (batch <= y).sum(0)
        return below / (_RANKS + 1), up_to / (_RANKS + 1)


def residuals(estimate: Estimate, kind: str, seed: int | None) -> Cells:
    choose("kind of residual", kind, dict.fromkeys(("pearson", "quantile")))
    expected = Expected(estimate.problem)
    if kind == "pearson":
        return expected.pearson(estimate.conditional)
    if seed is None:
        raise InputError("Quantile residuals are randomised, so they need a seed, such as seed=1.")
    rng = generator(seed, "residuals")
    # Estimated effects have shrunk towards the counts, and a draw has not (Waagepetersen 2006).
    return expected.quantile(estimate.conditional_after(rng=rng), rng)
