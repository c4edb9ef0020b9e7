"""Missing covariates, ranges that fall short, many sites, and a million animals."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxnmix as nm
from jaxnmix.core.dense import Dense
from jaxnmix.inference import marginals
from jaxnmix.inference.simulation import Simulator
from tests.inference.builders import KNOWN_P, fit_at, fit_of
from tests.inference.oracle import SAMPLE

HALVES = {"omega": [0.0], "p": [0.0]}


def test_totals_cover_the_same_sites_in_every_period():
    nan = np.nan
    y = [[1, 2, 1, nan], [2, 1, nan, nan], [nan] * 4, [nan] * 4]
    w = [[0, 0, nan, nan], [0, nan, nan, nan], [0, 0, nan, nan], [0, 0, nan, nan]]
    counts = nm.Counts(y, site_covs={"x": [0, 1, nan, 0]}, period_covs={"w": w}, sites=list("abcd"))
    params = {"lam": [np.log(4), 0], "gamma": [0, 0], **HALVES}
    fit = fit_at(nm.Model(lam="~ x", gamma="~ offset(w) + period"), counts, params)
    with pytest.warns(nm.DataWarning, match="cover 2 of 4 sites.*missing at b, c"):
        assert_allclose(fit.abundance()["estimate"], [8, 6, 5, nan])
    by_site = np.array([[4, 3, 2.5, nan], [4, 3, nan, nan], [nan] * 4, [4, 3, 2.5, nan]])
    assert_allclose(fit.abundance("site")["estimate"], by_site.ravel())
    posterior = fit.site_abundance()
    assert_allclose(posterior.table.loc["d", "estimate"], by_site[3])
    for found in (posterior.draws(1, seed=1)[0], fit.simulate(seed=1).abundance):
        assert (np.isnan(found) == np.isnan(by_site)).all()
    with pytest.raises(nm.InputError, match="is unknown"):
        posterior.distribution("c", 1)
    with pytest.raises(nm.InputError, match="no site 'e'"):
        posterior.distribution("e", 1)


def test_a_forecast_gets_a_wider_range_than_the_fit_needed():
    counts = nm.Counts([[1, np.nan, np.nan]])
    params = {"lam": [0.0], "gamma": [np.log(8)], **HALVES}
    table = fit_at(nm.Model(), counts, params, engine=Dense(31)).site_abundance().table
    assert_allclose(table["estimate"], [1.5, 8.75, 12.375], rtol=1e-8)
    with pytest.warns(nm.TruncationWarning, match="K = 15 cuts short"):
        fit_at(nm.Model(), counts, params, K=15).site_abundance()


def test_chunks_of_sites_change_nothing(monkeypatch):
    fit = fit_of(SAMPLE[1])

    def answers():
        posterior = fit.site_abundance()
        tables = fit.abundance(), fit.trend("site"), posterior.table, fit.fitted()
        return *tables, posterior.distribution("fir", 2004), fit.simulate(seed=1).counts.y

    whole = answers()
    monkeypatch.setattr("jaxnmix.core.chunks.MOST_NUMBERS", 100)
    monkeypatch.setattr("jaxnmix.model.schedule._LARGEST_CPU_CHUNK", 100)
    for one, other in zip(whole, answers(), strict=True):
        assert_allclose(one, other, rtol=1e-10)


@pytest.mark.parametrize("lam", [5, 1e6])
def test_the_closed_form_has_a_shifted_poisson_posterior(lam):
    y = np.round(lam * np.array([[[0.5, 0.25]], [[0.6, 0.2]]]))
    posterior = fit_at(KNOWN_P, nm.Counts(y), {"lam": [np.log(lam)]}).site_abundance()
    distribution = stats.poisson(lam / 4, loc=y[1].sum())
    row = [distribution.mean(), distribution.std(), *distribution.ppf([0.025, 0.975])]
    assert_allclose(posterior.table.iloc[1, :4], row, rtol=1e-7)
    found = posterior.distribution(2)
    assert_allclose(found, distribution.pmf(found.index), atol=1e-6 * found.max())
    assert found[posterior.table["mode"].iloc[1]] == found.max()
    draws = posterior.draws(4000, seed=1)[:, 1, 0]
    assert abs(draws.mean() - distribution.mean()) < 4 * distribution.std() / np.sqrt(4000)
    assert draws.std() == pytest.approx(distribution.std(), rel=4 / np.sqrt(8000))


def test_expectations_at_a_million_animals():
    params = {"lam": [np.log(1e6)], "gamma": [np.log(2e5)], **HALVES, "alpha": [np.log(2)]}
    model = nm.Model(mixture="negbin")
    counts = nm.simulate(model, params, (300, 2), seed=1).counts
    fit = fit_at(model, counts, params)
    assert_allclose(fit.abundance()["estimate"], [3e8, 2.1e8])
    first, distribution = counts.y[:, 0, 0], stats.nbinom(2, 2 / (2 + 5e5))
    assert_allclose(fit.residuals()[:, 0, 0], (first - distribution.mean()) / distribution.std())
    ranks = stats.norm.cdf(fit.residuals("quantile", seed=1)[:, 0, 0])
    assert_allclose(ranks, distribution.cdf(first), atol=4.5 * np.sqrt(0.25 / 2000))


@pytest.mark.parametrize(("dynamics", "mixture"), [("ricker", "zip"), ("gompertz", "poisson")])
def test_moments_stand_in_for_a_range_that_is_too_wide(monkeypatch, dynamics, mixture):
    params = {"lam": [np.log(900)], "gamma": [-0.7], "omega": [np.log(1200)], "p": [0.0]}
    params |= {"psi": [-1.0]} if mixture == "zip" else {}
    model = nm.Model(dynamics=dynamics, mixture=mixture)
    fit = fit_at(model, nm.Counts(np.full((1, 4), 430)), params)
    summed = fit.abundance(), fit.residuals()
    monkeypatch.setattr(marginals, "_SHARED_K", 63)
    assert_allclose(fit.abundance(), summed[0], rtol=1e-5)
    assert_allclose(fit.residuals(), summed[1], rtol=1e-3)


def test_large_and_variable_nonlinear_totals_are_flagged_as_approximate():
    params = {"lam": [np.log(1e4)], "gamma": [-0.7], "omega": [np.log(2e4)], "p": [0.0]}
    model = nm.Model(dynamics="ricker", mixture="negbin", gains="negbin")
    fit = fit_at(model, nm.Counts(np.ones((1, 4))), params | {"alpha": [0.5], "gain_alpha": [3.0]})
    with pytest.warns(nm.ApproximationWarning, match="approximate"):
        totals = fit.abundance()["estimate"]
    simulator = Simulator(fit._estimate.problem, fit._estimate.coefficients)
    draws = simulator.draw(np.random.default_rng(1), 100_000)[0][:, 0]
    assert (abs(totals - draws.mean(0)) < 4 * draws.std(0) / np.sqrt(100_000)).all()


def test_the_normal_approximations_fit_gets_the_exact_posterior():
    from jaxnmix.core.mvn import Normal

    counts = nm.Counts([[1, np.nan, np.nan]])
    fit = fit_at(
        nm.Model(), counts, {"lam": [0.0], "gamma": [np.log(8)], **HALVES}, engine=Normal()
    )
    table = replace(fit, _estimate=replace(fit._estimate, method="mvn")).site_abundance().table
    assert_allclose(table.iloc[0], [1.5, np.sqrt(0.5), 1, 3, 1])
