"""The law of N in each period before any count is seen: what the model expects."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core import dense
from jaxnmix.core.kernels import choose_kernel, hoisted
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.errors import ApproximationWarning, warn
from jaxnmix.estimation.objective import Vector
from jaxnmix.inference.moments import GAMMA_NODES, linear_means, moments
from jaxnmix.inference.sitewise import Sitewise, followed
from jaxnmix.model.problem import Problem
from jaxnmix.model.ranges import NEGLIGIBLE, bucket

ByPeriod = Float[np.ndarray, "sites periods"]
Slopes = Float[np.ndarray, "sites periods coefficients"]

# The largest K, where N never steps, where sites share one cheap matrix, and elsewhere.
_STATIC_K, _SHARED_K, _OWN_K = 16383, 2047, 767
# Mass beyond the largest K that is still better lost than approximated.
_TOLERABLE = 1e-6


class Marginals:
    """One problem's expectations, at any coefficients. Mask the results with `Problem.defined`."""

    def __init__(self, problem: Problem) -> None:
        self._likelihood = likelihood = followed(problem)
        structure, survey = likelihood.structure, likelihood.survey
        self._defined, self._periods = problem.defined, survey.y.shape[1]
        self._static = dense.is_static(structure, survey)
        self._linear = self._static or structure.dynamics.linear
        self._work = self._periods * (1 if self._linear else GAMMA_NODES)
        rates = structure.rates({name: p.offset for name, p in likelihood.predictors.items()})
        timing = [survey.gaps] if structure.poisson_arrivals else []
        self._own_matrices = any(len(part) > 1 for part in (*rates.values(), *timing))
        costly = self._own_matrices or (structure.dynamics.survives and not timing)
        self._limit = _STATIC_K if self._static else _OWN_K if costly else _SHARED_K
        self._K, self._warned = 0, False
        self._means = Sitewise(linear_means, likelihood, self._work)
        self._moments = Sitewise(moments, likelihood, self._work)

    def mean(self, at: Vector) -> ByPeriod:
        return self._means(at) if self._linear else self.mean_and_variance(at)[0]

    def mean_and_variance(self, at: Vector) -> tuple[ByPeriod, ByPeriod]:
        if not self._linear and (summed := self._summed(at)) is not None:
            return summed
        mean, variance, doubt = self._moments(at)
        if not (self._linear or self._warned or doubt[self._defined].max() < 1e-4):
            self._warned = True
            warn(
                ApproximationWarning(
                    "Abundance is too large and too variable for its whole distribution to be "
                    "carried through these nonlinear dynamics, so expected values after the first "
                    "period are approximate. Check them against totals from simulate()."
                )
            )
        return mean, variance

    def slopes(self, at: Vector) -> Iterator[tuple[slice, tuple[ByPeriod, Slopes]]]:
        """The mean and its Jacobian, by chunks of sites."""
        if self._linear:
            return Sitewise(linear_means, self._likelihood, self._work, slopes=True).chunks(at)
        if self._summed(at) is not None:
            work = self._range_work(self._K)
            return Sitewise(_summed_mean, self._likelihood, work, self._K, slopes=True).chunks(at)
        self.mean_and_variance(at)
        return Sitewise(_approximate_mean, self._likelihood, self._work, slopes=True).chunks(at)

    def distributions(self, at: Vector) -> Iterator[tuple[slice, np.ndarray]] | None:
        """P(N) over 0…K by chunks of sites, or None if no such range can hold it."""
        return None if self._summed(at) is None else self._masses(self._K).chunks(at)

    def _summed(self, at: Vector) -> tuple[ByPeriod, ByPeriod] | None:
        """The mean and variance over a range that is enlarged until it loses nothing."""
        if not self._K and not self._choose_range(at):
            return None
        while True:
            n = np.arange(self._K + 1.0)
            powers = np.stack([n**0, n, n**2], -1)
            sums = np.concatenate([mass @ powers for _, mass in self._masses(self._K).chunks(at)])
            lost = 1 - sums[self._defined, 0].min(initial=1)
            if lost < (_TOLERABLE if self._limit == self._K else NEGLIGIBLE):
                return sums[..., 1], np.maximum(sums[..., 2] - sums[..., 1] ** 2, 0)
            if self._limit == self._K:
                return None
            self._K = min(bucket(2 * self._K), self._limit)

    def _choose_range(self, at: Vector) -> bool:
        mean, variance, _ = (part[self._defined] for part in self._moments(at))
        if not (mean + 4 * np.sqrt(variance)).max(initial=0) < self._limit:
            return False
        reach = mean + 6 * np.sqrt(variance) + 15 * variance / (mean + 0.1)
        self._K = min(bucket(reach.max(initial=0)), self._limit)
        return True

    def _masses(self, K: int) -> Sitewise:
        return Sitewise(_mass, self._likelihood, self._range_work(K), K)

    def _range_work(self, K: int) -> int:
        matrices = self._own_matrices * 4 * self._likelihood.survey.gap_bits * (K + 1) ** 2
        return (K + 1) * self._periods + (0 if self._static else matrices)


def _mass(
    structure: Structure, values: Values, survey: Survey, K: int
) -> Float[Array, "sites periods states"]:
    chain = dense.chain_of(structure, K, (values, survey, None))
    first = chain.initial().value
    if dense.is_static(structure, survey):
        return jnp.repeat(first[:, None], survey.y.shape[1], 1)
    kernel = choose_kernel(structure, values, survey, chain.states, scaling=False)
    build = hoisted(kernel.build, kernel.inputs)

    def period(mass: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        rates, gaps, moves = now
        mass = jnp.where(moves[:, None], kernel.push(build(rates), gaps, mass), mass)
        return mass, mass

    masses = lax.scan(period, first, chain.scanned(kernel.inputs, survey.gaps, survey.moves))[1]
    return jnp.swapaxes(masses, 0, 1)


def _summed_mean(structure: Structure, values: Values, survey: Survey, K: int) -> Array:
    return (_mass(structure, values, survey, K) * jnp.arange(K + 1)).sum(-1)


def _approximate_mean(structure: Structure, values: Values, survey: Survey) -> Array:
    return moments(structure, values, survey)[0]
