"""Every answer, over mixtures, dynamics and protocols, against plain matrices."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxnmix.inference.simulation import Simulator, generator
from tests.inference.builders import fit_of, nudged
from tests.inference.oracle import (
    GRID,
    MIXTURES,
    PERIODS,
    PROTOCOLS,
    RATES,
    SAMPLE,
    SITES,
    TIMES,
    N,
    Oracle,
)

STEP = 1e-4
everywhere = pytest.mark.parametrize("case", GRID, ids=str)
sampled = pytest.mark.parametrize("case", SAMPLE, ids=str)
oracle_of = functools.lru_cache(len(SAMPLE))(Oracle)


def test_the_sample_has_every_part_and_option():
    for field, choices in (("mixture", MIXTURES), ("dynamics", RATES), ("protocol", PROTOCOLS)):
        assert {getattr(case, field) for case in SAMPLE} == set(choices)
    for option in ("phi", "negbin_gains", "fixed"):
        assert {bool(getattr(case, option)) for case in SAMPLE} == {True, False}


def quantities(means):
    totals = means.sum(0)
    change = totals[-1] / totals[0]
    return {
        ("abundance", "period"): totals,
        ("abundance", "site"): means.ravel(),
        ("abundance", "study"): totals.sum(keepdims=True),
        ("trend", "period"): totals[1:] / totals[:-1],
        ("trend", "site"): (means[:, 1:] / means[:, :-1]).ravel(),
        ("trend", "study"): change ** np.array([1, 1 / np.mean(TIMES[:, -1] - TIMES[:, 0])]),
    }


@everywhere
def test_abundance_and_trend(case):
    low, high = (quantities(nudged(case, step).prior() @ N) for step in (-STEP, STEP))
    for method, by in low:
        table = getattr(fit_of(case), method)(by, level=0.9)
        value = (high[method, by] + low[method, by]) / 2
        se = abs(high[method, by] - low[method, by]) / (2 * STEP)
        assert_allclose(table["estimate"], value, rtol=1e-6)
        assert_allclose(table["se"], se, atol=1e-6 * value.max())
        assert_allclose(table["lower"], value * np.exp(-1.6448536 * se / value), rtol=1e-5)
        assert_allclose(table["upper"], value * np.exp(1.6448536 * se / value), rtol=1e-5)
    assert fit_of(case).abundance().index.tolist() == PERIODS
    assert fit_of(case).trend("site").index.tolist() == [(s, p) for s in SITES for p in PERIODS[1:]]


@sampled
def test_fitted_values_and_residuals(case):
    fit, y, distributions = fit_of(case), case.y, oracle_of(case).count_distributions()
    mean = distributions @ N
    assert_allclose(fit.fitted(), mean, rtol=1e-6)
    assert_allclose(
        fit.residuals(), (y - mean) / np.sqrt(distributions @ N**2 - mean**2), atol=1e-5
    )
    below, at = (
        (distributions * (y[..., None] > N)).sum(-1),
        (distributions * (y[..., None] == N)).sum(-1),
    )
    share = below + generator(3, "residuals").random(y.shape) * at
    assert_allclose(fit.residuals("quantile", seed=3), stats.norm.ppf(share), atol=1e-5)


@sampled
@pytest.mark.slow
def test_site_abundance(case):
    found, mass = fit_of(case).site_abundance(level=0.8), oracle_of(case).posterior()
    mean, below = mass @ N, mass.cumsum(-1)
    assert found.table.index.tolist() == [(site, period) for site in SITES for period in PERIODS]
    assert_allclose(found.table["estimate"], mean.ravel(), rtol=1e-6)
    assert_allclose(found.table["se"], np.sqrt(mass @ N**2 - mean**2).ravel(), rtol=1e-5)
    assert_array_equal(found.table["lower"], (below < 0.1).sum(-1).ravel())
    assert_array_equal(found.table["upper"], (below < 0.9).sum(-1).ravel())
    assert_array_equal(found.table["mode"], mass.argmax(-1).ravel())
    assert_allclose(found.distribution("fir", 2002).loc[N[:40]], mass[4, 1, :40], atol=1e-8)


def assert_mean_of(draws, values, distribution):
    """Within 4.5 standard errors, which all of these comparisons together rarely pass."""
    mean = (distribution * values).sum()
    assert abs(draws.mean() - mean) <= 4.5 * np.sqrt(
        (distribution * (values - mean) ** 2).sum() / len(draws)
    )


@sampled
@pytest.mark.slow
def test_paths_have_the_joint_posterior(case):
    paths = fit_of(case).site_abundance().draws(20_000, seed=1)
    for site in range(5):
        for s, t in ((0, 1), (1, 2), (2, 3), (0, 3)):
            distribution, (first, second) = (
                oracle_of(case).joint(site, s, t),
                paths[:, site, [s, t]].T,
            )
            assert_mean_of(first, N[:, None], distribution)
            assert_mean_of(second, N, distribution)
            assert_mean_of(abs(second - first), abs(N - N[:, None]), distribution)


@sampled
def test_simulation_has_the_models_law(case):
    fit, oracle = fit_of(case), oracle_of(case)
    simulator = Simulator(fit._estimate.problem, fit._estimate.coefficients)
    abundance, y = simulator.draw(np.random.default_rng(1), 20_000)
    prior, distributions = oracle.prior(), oracle.count_distributions()
    for i, t in np.ndindex(5, 4):
        assert_mean_of(abundance[:, i, t], N, prior[i, t])
        assert_mean_of(abundance[:, i, t] <= 1, N <= 1, prior[i, t])
        if t:
            change = abs(abundance[:, i, t] - abundance[:, i, t - 1])
            assert_mean_of(
                change, abs(N - N[:, None]), prior[i, t - 1, :, None] * oracle.moves[i][t]
            )
    for cell in map(tuple, np.argwhere(~np.isnan(case.y))):
        assert_mean_of(y[:, *cell], N, distributions[cell])
        assert_mean_of(y[:, *cell] == 0, N == 0, distributions[cell])
    assert_array_equal(np.isnan(fit.simulate(seed=1).counts.y), np.isnan(case.y))


@pytest.mark.parametrize("case", [case for case in SAMPLE if case.protocol != "presence"], ids=str)
def test_corrected_counts(case):
    def seen(oracle):
        chances = oracle.cell_probabilities() * oracle.phi[..., None] + 0 * case.y
        return chances if case.protocol == "count" else np.nansum(chances, -1)

    surveyed = np.where(np.isnan(case.y).all(-1), np.nan, 1)
    y = case.y if case.protocol == "count" else np.nansum(case.y, -1) * surveyed
    p = seen(oracle_of(case)) + 0 * y
    p_se = abs(seen(nudged(case, STEP)) - seen(nudged(case, -STEP))) / (2 * STEP)
    assert_allclose(fit_of(case).corrected_counts()["estimate"], (y / p).ravel())
    table, unseen = fit_of(case).corrected_counts("flat_prior"), stats.nbinom(y + 1, p)
    assert_allclose(table["estimate"], (y + unseen.mean()).ravel())
    assert_allclose(
        table["se"] ** 2, (unseen.var() + ((y + 1) / p**2 * p_se) ** 2).ravel(), rtol=1e-6
    )
    counted = table.assign(y=y.ravel()).dropna()
    assert len(counted.query("y < lower < estimate < upper")) == np.isfinite(y).sum()
