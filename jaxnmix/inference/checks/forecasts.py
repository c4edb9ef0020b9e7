"""The distribution of N in each period given the site's earlier counts, and of a count given N."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import bdtr, betainc, expit, gammaln, xlog1py, xlogy

from jaxnmix.core.dense.forward import marginal_distributions
from jaxnmix.core.independent import as_closed
from jaxnmix.model.evaluator import Evaluator
from jaxnmix.model.likelihood import Likelihood, link_values, shapes_of
from jaxnmix.model.local import Vector
from jaxnmix.model.sitewise import Sitewise

ByPeriod = Float[np.ndarray, "sites periods"]


class OnGrid(NamedTuple):
    """P(N) over 0…K. What it lacks of 1 lies beyond K, and would give larger counts."""

    mass: Float[np.ndarray, "sites periods states"]
    # Whether a count is only 0 or 1.
    is_presence: bool

    def thinned(self, phi: ByPeriod) -> "OnGrid":
        """Binomial(N, φ), by Horner's rule on the generating function."""
        thinned, phi = np.zeros_like(self.mass), phi[..., None]
        for n in reversed(range(self.mass.shape[-1])):
            thinned = (1 - phi) * thinned + phi * np.roll(thinned, 1, -1)
            thinned[..., 0] += self.mass[..., n]
        return self._replace(mass=thinned)

    def observe(self, y: ByPeriod, chance: ByPeriod) -> tuple[ByPeriod, ByPeriod, "OnGrid"]:
        """P(count < y) and P(count = y) for a Binomial(N, chance) count, and then N given y."""
        site, period, n = np.nonzero(self.mass > 1e-200)
        k, p, mass = y[site, period], chance[site, period], self.mass[site, period, n]
        if self.is_presence:
            none = np.exp(xlog1py(n, -p))
            below, equal = k * none, np.where(k > 0, 1 - none, none)
        else:
            equal, below = binomial_mass(k, n, p), 1.0 * (k > n)
            matters = (mass > 1e-18) & (k > 0) & (k <= n)
            below[matters] = bdtr(k[matters] - 1, n[matters], p[matters])
        joint, lower = np.zeros((2, *self.mass.shape))
        joint[site, period, n], lower[site, period, n] = mass * equal, mass * below
        total = joint.sum(-1)
        # An impossible count says nothing of N, and neither does a missing one.
        informative = ((total > 0) & (chance > 0))[..., None]
        updated = np.where(informative, joint / np.maximum(total, 1e-300)[..., None], self.mass)
        return lower.sum(-1), total, self._replace(mass=updated)


def binomial_mass(k: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    rest = np.maximum(n - k, 0)
    ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(rest + 1)
    return np.where(k <= n, np.exp(ways + xlogy(k, p) + xlog1py(rest, -p)), 0)


class ByMoments(NamedTuple):
    """The same for a large population: P(N = 0), and the mean and variance of N otherwise.

    A count is taken as negative binomial or binomial with its two moments, and updates them as in
    the Kalman filter.
    """

    empty: ByPeriod
    mean: ByPeriod
    variance: ByPeriod

    def thinned(self, phi: ByPeriod) -> "ByMoments":
        variance = phi**2 * self.variance + phi * (1 - phi) * self.mean
        return ByMoments(self.empty, phi * self.mean, variance)

    def observe(self, y: ByPeriod, chance: ByPeriod) -> tuple[ByPeriod, ByPeriod, "ByMoments"]:
        _, mean, variance = self.thinned(chance)
        mean, variance = mean + 1e-9, variance + 1.1e-9
        ratio = np.where(abs(variance / mean - 1) < 1e-6, 1 + 1e-6, variance / mean)
        size = mean / abs(ratio - 1)

        def up_to(k: ByPeriod) -> ByPeriod:
            first = np.where(ratio > 1, size, np.maximum(size - k, 1e-9))
            cdf = betainc(first, np.maximum(k, 0) + 1, np.minimum(ratio, 1 / ratio))
            return np.where(k < 0, 0, self.empty + (1 - self.empty) * cdf)

        below = up_to(y - 1)
        equal = up_to(y) - below
        centre = np.maximum(self.mean + chance * self.variance / variance * (y - mean), y)
        noise = chance * (1 - chance) * centre + 1e-9
        spread = self.variance * noise / (noise + chance**2 * self.variance)
        empty = np.where(y > 0, 0, self.empty / np.maximum(equal, 1e-300))
        return below, equal, ByMoments(empty, centre, spread)


Forecast = OnGrid | ByMoments


def forecasts(likelihood: Likelihood, at: Vector) -> Forecast:
    K, (structure, values, survey) = likelihood.K, shapes_of(likelihood)
    if structure.has_closed_form(survey.y.shape[1]):
        return _from_mixture(likelihood, at)
    if K is None:
        return _from_windows(likelihood, at)
    is_chain = not structure.has_independent_periods
    matrices = is_chain * structure.steps_differ_by_site(values, survey) * 4 * survey.gap_bits
    work = (
        survey.y[0].size * (K + 1) * (K + 1) ** structure.shares_available + matrices * (K + 1) ** 2
    )
    mass = Sitewise(marginal_distributions, likelihood, work, K, 0.0, True)(at)
    return OnGrid(mass, structure.protocol.largest_count == 1)


def _from_mixture(likelihood: Likelihood, at: Vector) -> ByMoments:
    """For one count of each N. Its moments fix its distribution, so this is exact."""
    links: Any = link_values(likelihood, at)
    shape = likelihood.survey.y.shape[:2]
    _, values, survey = as_closed(likelihood.structure, links, likelihood.survey)
    known: Any = {"alpha": np.inf, "psi": -np.inf} | dict(values)
    lam, size, empty = (
        np.broadcast_to(known[name], len(survey.y)).reshape(shape)
        for name in ("lam", "alpha", "psi")
    )
    return ByMoments(expit(empty), np.exp(lam), np.exp(lam) * (1 + np.exp(lam - size)))


def _from_windows(likelihood: Likelihood, at: Vector) -> ByMoments:
    """Each period's posterior, with that period's counts and the later ones hidden."""
    y = np.asarray(likelihood.survey.y)
    evaluator = Evaluator(replace(likelihood, survey=likelihood.survey.followed_to_the_end()))
    sums, periods = np.zeros((3, *y.shape[:2])), np.arange(evaluator.as_rows(y).shape[1])
    for period in periods:
        hidden = evaluator.with_counts(
            np.where(periods[:, None] < period, evaluator.as_rows(y), np.nan)
        )
        for rows, _, (nodes, posterior) in hidden.posteriors(evaluator.coordinates(at)):
            n, mass = nodes[:, period], posterior[:, period]
            for whole, part in zip(sums, (n > 0, n, n**2), strict=True):
                evaluator.as_rows(whole)[rows, period] = (mass * part).sum(-1)
    mean, square = sums[1:] / np.maximum(sums[0], 1e-300)
    return ByMoments(np.clip(1 - sums[0], 0, 1), mean, np.maximum(square - mean**2, 0))
