"""A separate abundance for each period is the closed model on site-years."""

import numpy as np
import pytest
from scipy import stats

import jaxnmix as nm

RNG = np.random.default_rng(0)
X = RNG.normal(size=40)
Y = RNG.binomial(RNG.poisson(np.exp(0.3 * X)[:, None] * [8, 5, 2])[..., None], 0.5, (40, 3, 3))
Y = np.where(RNG.random((40, 3, 1)) < 0.15, np.nan, Y)
YEARS = [2019, 2020, 2023]
COUNTS = nm.Counts(Y, times=YEARS, site_covs={"x": X}, period_covs={"year": YEARS})
MODEL = nm.Model(lam="~ x + factor(year)", dynamics="reshuffle")


@pytest.fixture(scope="module")
def stacked():
    return nm.fit(MODEL, COUNTS)


def test_it_is_the_closed_model_on_site_years(stacked):
    covariates = {"x": X.repeat(3), "year": np.tile(YEARS, 40)}
    closed = nm.fit(
        MODEL.replace(dynamics="closed"), nm.Counts(Y.reshape(120, 1, 3), site_covs=covariates)
    )
    assert stacked.loglik == pytest.approx(closed.loglik, abs=1e-6)
    np.testing.assert_allclose(stacked.confint(), closed.confint(), atol=1e-4)
    lam = closed.predict("lam")["estimate"].to_numpy()
    np.testing.assert_allclose(stacked.predict("lam")["estimate"], lam, 1e-4)
    totals = lam.reshape(40, 3).sum(0)
    np.testing.assert_allclose(stacked.abundance()["estimate"], totals, 1e-4)
    np.testing.assert_allclose(stacked.trend()["estimate"], totals[1:] / totals[:-1], 1e-4)
    np.testing.assert_allclose(stacked.site_abundance().table, closed.site_abundance().table, 1e-3)


def test_simulated_years_have_their_own_means(stacked):
    totals = np.mean([stacked.simulate(seed=seed).abundance.sum(0) for seed in range(30)], 0)
    expected = stacked.abundance()["estimate"].to_numpy()
    assert (abs(totals - expected) < 4 * np.sqrt(expected / 30)).all()


def test_a_year_effect_can_be_tested_and_saved(stacked, tmp_path):
    steady = nm.fit(MODEL.replace(lam="~ x"), COUNTS)
    assert len(steady.predict("lam")) == 40
    test = nm.likelihood_ratio_test(steady, stacked)
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (stacked.loglik - steady.loglik), 2))
    stacked.save(tmp_path / "a.fit")
    assert nm.load(tmp_path / "a.fit").abundance().equals(stacked.abundance())


def test_large_counts(x64):
    y = np.random.default_rng(1).binomial(
        RNG.poisson([30000, 15000], (6, 2))[..., None], 0.6, (6, 2, 2)
    )
    params = {"lam": np.log([30000, 0.5]), "p": np.log([1.5])}
    likelihood = MODEL.replace(lam="~ factor(period)").bind(nm.Counts(y), near=params)
    n = np.arange(33000)
    joint = stats.binom.pmf(y[..., None], n, 0.6).prod(2) * stats.poisson.pmf(n, [[30000], [15000]])
    assert likelihood.K is None
    assert likelihood(params) == pytest.approx(np.log(joint.sum(-1)).sum(), abs=1e-7)


def test_a_year_with_no_counts_is_not_estimated():
    y = Y.copy()
    y[:, 1] = np.nan
    fit = nm.fit(MODEL, nm.Counts(y, times=YEARS, site_covs={"x": X}, period_covs={"year": YEARS}))
    assert fit.abundance()["estimate"].isna().tolist() == [False, True, False]


def test_other_dynamics_point_to_it():
    with pytest.raises(nm.InputError, match="dynamics='stacked'"):
        nm.fit(MODEL.replace(dynamics="constant"), COUNTS)


@pytest.mark.parametrize("mixture", ["poisson", "negbin", "zip"])
def test_stacked_draws_every_year_from_the_mixture(mixture, tmp_path):
    y = Y * (np.random.default_rng(2).random((40, 3, 1)) > 0.25)
    model = MODEL.replace(mixture=mixture, dynamics="stacked")
    fit = nm.fit(model, nm.Counts(y, times=YEARS, site_covs={"x": X}, period_covs={"year": YEARS}))
    lam, p = fit.predict("lam")["estimate"].to_numpy(), fit.predict("p")["estimate"].iloc[0]
    n, psi = np.arange(300)[:, None], 0.0
    prior = stats.poisson.pmf(n, lam)
    if mixture == "negbin":
        alpha = np.exp(fit.params["alpha"])
        prior = stats.nbinom.pmf(n, alpha, alpha / (alpha + lam))
    if mixture == "zip":
        psi = fit.predict("psi")["estimate"].iloc[0]
        prior = (1 - psi) * prior + psi * (n == 0)
    joint = prior * np.nanprod(stats.binom.pmf(y.reshape(120, 3), n[..., None], p), -1)
    assert fit.loglik == pytest.approx(np.log(joint.sum(0)).sum(), abs=1e-7)
    assert model.bind(fit.counts, near=fit.params)(fit.params) == pytest.approx(fit.loglik, 1e-5)
    totals = (1 - psi) * lam.reshape(40, 3).sum(0)
    np.testing.assert_allclose(fit.abundance()["estimate"], totals, 1e-6)
    means = (n * joint).sum(0) / joint.sum(0)
    np.testing.assert_allclose(fit.site_abundance().table["estimate"], means, 1e-6, 1e-9)
    drawn = np.mean([fit.simulate(seed=seed).abundance.sum(0) for seed in range(40)], 0)
    np.testing.assert_allclose(drawn, totals, 0.12)
    assert fit.check().passed or mixture != "zip"
    fit.save(tmp_path / "a.fit")
    assert nm.load(tmp_path / "a.fit").abundance().equals(fit.abundance())


def test_zeros_in_every_year_are_no_trend():
    rng = np.random.default_rng(1)
    animals = rng.poisson(4, (200, 6)) * (rng.random((200, 6)) > 0.3)
    counts = nm.Counts(rng.binomial(animals[..., None], 0.6, (200, 6, 3)))
    with pytest.warns(nm.IdentifiabilityWarning, match="dynamics='stacked'"):
        nm.fit(nm.Model(dynamics="reshuffle", mixture="zip"), counts)
    fit = nm.fit(nm.Model(lam="~ period", dynamics="stacked", mixture="zip"), counts)
    trend = fit.trend("study").iloc[0]
    assert trend["lower"] < 1 < trend["upper"]
    np.testing.assert_allclose(fit.abundance()["estimate"], animals.sum(0).mean(), 0.1)


def test_the_plain_likelihood_takes_a_mean_for_each_year(x64):
    lam, n = np.array([[8.0, 5, 2]]), np.arange(200)[:, None, None]
    prior = stats.nbinom.pmf(n, 3, 3 / (3 + lam))
    joint = prior * np.nanprod(stats.binom.pmf(Y, n[..., None], 0.5), -1)
    value = nm.log_likelihood(
        Y, lam=lam, p=0.5, alpha=3.0, mixture="negbin", dynamics="stacked", K=199
    )
    assert value.sum() == pytest.approx(np.log(joint.sum(0)).sum(), abs=1e-8)
