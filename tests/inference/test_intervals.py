"""Wald and profile intervals, predictions, and the delta method."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit

import jaxnmix as nm
from jaxnmix.inference.profiles import _has_levelled
from tests.inference.builders import KNOWN_P, SEEN, fit_at, two_passes

Z = stats.norm.ppf(0.975)
REMOVAL = KNOWN_P.replace(fix=None)
X = np.linspace(-1, 3, 40)


def profile_of(y, lam=None, p=None):
    """The highest log-likelihood of two removal passes, with one link-scale value held."""

    def loss(free):
        mean, chance = np.exp(free if lam is None else lam), expit(free if p is None else p)
        return -stats.poisson.logpmf(y, mean * chance * np.array([1, 1 - chance])).sum()

    return -optimize.minimize_scalar(loss, bounds=(-12, 12), options={"xatol": 1e-10}).fun


def test_wald_interval_of_a_poisson_mean():
    counts = two_passes()
    total, z = counts.y.sum(), stats.norm.ppf(0.9)
    centre, se = np.log(total / (40 * SEEN)), total**-0.5
    table = nm.fit(KNOWN_P, counts).confint(level=0.8)
    assert table.columns.tolist() == ["estimate", "se", "lower", "upper"]
    assert_allclose(
        table.loc["lam", "Intercept"], [centre, se, centre - z * se, centre + z * se], 1e-4
    )


def test_profile_interval_with_nothing_else_to_estimate():
    counts = two_passes(lam=0.2)
    fit = nm.fit(KNOWN_P, counts)
    shift = fit.confint("profile")[["lower", "upper"]].to_numpy()[0] - fit.coef.item()
    assert shift[0] < 0 < shift[1]
    assert_allclose(2 * counts.y.sum() * (np.expm1(shift) - shift), Z**2, rtol=1e-3)


def test_profile_intervals_and_curves():
    counts = two_passes()
    fit = nm.fit(REMOVAL, counts)
    table = fit.confint("profile", level=0.9)
    for name in ("lam", "p"):
        _, _, lower, upper = table.loc[name, "Intercept"]
        assert lower < fit.coef[name].item() < upper
        drops = [fit.loglik - profile_of(counts.y, **{name: end}) for end in (lower, upper)]
        assert_allclose(drops, stats.chi2.ppf(0.9, 1) / 2, atol=1e-5)
    curve = fit.profile("p", "Intercept")
    assert_allclose(curve["loglik"], [profile_of(counts.y, p=v) for v in curve["value"]], atol=1e-6)
    assert curve["loglik"].max() == fit.loglik
    assert (curve["loglik"].iloc[[0, -1]] < fit.loglik - Z**2 / 2).all()
    assert fit.profile("p", values=[0.3])["loglik"].item() == pytest.approx(
        profile_of(counts.y, p=0.3)
    )


def test_an_interval_follows_the_higher_of_two_ridges(real_data):
    counts = nm.read_counts(real_data / "robin.csv")
    fit = nm.fit(nm.Model(p="~ year"), counts)
    lower = fit.contrast({("gamma", "Intercept"): 1}, "profile")["lower"].item()
    # The ridge through the maximum itself falls this far at -1.29, and the other one at -1.56.
    held = nm.fit(fit.model.replace(fix={"gamma": np.exp(lower)}), counts)
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_a_ridge_has_an_open_end():
    y = np.zeros((40, 1, 2))
    y[:12, 0, 0] = y[:9, 0, 1] = 1
    with pytest.warns(nm.IdentifiabilityWarning, match="no upper end"):
        fit = nm.fit(REMOVAL, nm.Counts(y))
    assert fit.loglik - profile_of(y, lam=9) < Z**2 / 2
    table = fit.confint("profile")
    assert (table.loc["lam", "upper"].item(), table.loc["p", "lower"].item()) == (np.inf, -np.inf)
    assert fit.loglik - profile_of(y, lam=table["lower"].iloc[0]) == pytest.approx(
        Z**2 / 2, abs=1e-4
    )


def test_only_a_fading_profile_counts_as_level():
    fading = list(1 - np.exp(-np.arange(7.0)))
    assert _has_levelled(fading, 1.92)
    assert not _has_levelled(fading, 1.0)
    assert not _has_levelled([0, 0.01, 0.02, 0.03, 0.04], 1.92)
    assert not _has_levelled([0.0] * 5, 1.92)


def test_an_estimate_on_the_boundary_has_one_finite_end():
    y = two_passes().y * [1, 0]
    with pytest.warns(nm.BoundaryWarning):
        fit = nm.fit(REMOVAL, nm.Counts(y))
    assert fit.confint().loc["p"].isna().to_numpy().tolist() == [[False, True, True, True]]
    _, _, lower, upper = fit.contrast({"p": 1}, "profile", link="logit").iloc[0]
    assert upper == 1
    assert fit.loglik - profile_of(y, p=logit(lower)) == pytest.approx(Z**2 / 2, abs=1e-4)
    assert np.ptp(fit.profile("p")["loglik"]) > 3
    assert fit.abundance()["se"].item() == pytest.approx(np.sqrt(y.sum()), rel=1e-4)


def test_a_profile_that_passes_the_fit_says_so():
    fit = nm.fit(REMOVAL, two_passes())
    short = replace(fit, _estimate=replace(fit._estimate, loglik=fit.loglik - 1))
    with pytest.warns(nm.ConvergenceWarning, match="higher likelihood"):
        short.profile("p", values=fit.coef["p"] + 0.01)


def test_a_contrast_is_a_coefficient_of_the_shifted_model():
    counts = two_passes(lam=np.exp(0.5 * X), x=X)
    fit, shifted = (nm.fit(KNOWN_P.replace(lam=f), counts) for f in ("~ x", "~ I(x - 2)"))
    for method in ("wald", "profile"):
        table = fit.contrast({("lam", "Intercept"): 1, ("lam", "x"): 2}, method)
        assert_allclose(table.iloc[0], shifted.confint(method).iloc[0], atol=1e-4)


def test_collinear_terms_are_unbounded_and_their_sum_is_not():
    counts = two_passes(lam=np.exp(0.5 * X), x=X, twin=X)
    with pytest.warns(nm.CollinearityWarning):
        fit = nm.fit(KNOWN_P.replace(lam="~ x + twin"), counts)
    plain = nm.fit(KNOWN_P.replace(lam="~ x"), counts).confint("profile").loc["lam", "x"]
    assert fit.confint("profile").loc["lam", "x"].tolist()[2:] == [-np.inf, np.inf]
    both = fit.contrast({("lam", "x"): 1, ("lam", "twin"): 1}, "profile")
    assert_allclose(both.iloc[0], plain, atol=1e-4)


@pytest.fixture(scope="module")
def curved():
    x = np.where(np.arange(40) == 7, np.nan, X)
    counts = two_passes(x=x, z=X**2, soil=np.array(["clay", "peat", "sand", "peat"] * 10))
    model = REMOVAL.replace(lam="~ scale(x) + I(scale(x)^2) + soil", p="~ poly(z, 2)")
    return fit_at(model, counts, {"lam": [1, 0.5, -0.3, 0.2, -0.4], "p": [0.2, 1, -2]})


def test_one_new_row_keeps_the_training_scale_and_levels(curved):
    x = curved.counts.site_covs["x"]
    s = (2.5 - np.nanmean(x)) / np.nanstd(x, ddof=1)
    row = np.array([1, s, s**2, 0, 1])
    mean, se = np.exp(row @ curved.params["lam"]), 0.1 * np.linalg.norm(row)
    table = curved.predict("lam", pd.DataFrame({"x": [2.5], "soil": ["sand"]}, index=["new"]))
    assert_allclose(table.loc["new"], mean * np.array([1, se, np.exp(-Z * se), np.exp(Z * se)]))


def test_one_new_row_keeps_the_training_polynomials(curved):
    surveys = curved.predict("p")
    assert surveys.index.names == ["site", "period", "visit"]
    assert_allclose(curved.predict("p", {"z": X[3] ** 2}).iloc[0], surveys.loc[4, 1, 2])
    ends = logit(surveys[["lower", "estimate", "upper"]].to_numpy())
    assert_allclose(np.diff(ends).T, [Z * surveys.eval("se / estimate / (1 - estimate)")] * 2)


def test_a_missing_covariate_gives_a_missing_row(curved):
    assert np.flatnonzero(curved.predict("lam").isna().all(axis=1)).tolist() == [7]
    table = curved.predict("lam", {"x": [np.nan, 1], "soil": "clay"})
    assert table.isna().sum(axis=1).tolist() == [4, 0]


def test_rates_are_labelled_by_the_period_they_leave():
    counts = nm.Counts(np.ones((2, 3)), period_covs={"w": [1, 2, np.nan]}, periods=["a", "b", "c"])
    model = nm.Model(gamma="~ w", fix={"omega": 1})
    fit = fit_at(model, counts, {"lam": [0], "gamma": [0, 1], "p": [0]})
    gains = fit.predict("gamma")["estimate"].loc[2]
    assert gains.to_dict() == pytest.approx({"a": np.e, "b": np.e**2})
    assert fit.predict("omega", {"w": [1, 2]}).to_numpy().tolist() == [[1, 0, 1, 1]] * 2


def test_delta_method(curved):
    def function(params):
        return {"peak": -params["lam"][1] / (2 * params["lam"][2]), "p": jnp.exp(params["p"][:2])}

    table = curved.delta(function)
    assert table.index.tolist() == ["peak", "p[0]", "p[1]"]
    peak, se = 0.5 / 0.6, 0.1 * np.hypot(1 / 0.6, 0.5 / (2 * 0.09))
    assert_allclose(table.loc["peak"], [peak, se, peak - Z * se, peak + Z * se], rtol=1e-12)
    positive = curved.delta(lambda params: jnp.exp(params["p"][1]), link="log").iloc[0]
    assert_allclose(positive, np.e * np.array([1, 0.1, np.exp(-0.1 * Z), np.exp(0.1 * Z)]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.confint(level=95), "between 0 and 1"),
        (lambda fit: fit.confint("profil"), "Did you mean 'profile'"),
        (lambda fit: fit.profile("lam"), "several terms"),
        (lambda fit: fit.profile("lam", "soil"), "no term 'soil'"),
        (lambda fit: fit.profile("p", "Intercept", ["low"]), "finite numbers"),
        (lambda fit: fit.contrast({("lam", "Intercept"): 0}), "not 0"),
        (lambda fit: fit.contrast([1, 1]), "must be a dict"),
        (lambda fit: fit.predict("gamma"), "no parameter 'gamma'"),
        (lambda fit: fit.predict("lam", {"x": 1, "soil": "loam"}), "level 'loam'"),
        (lambda fit: fit.delta(lambda params: np.exp(params["p"])), "jax.numpy"),
        (lambda fit: fit.delta(lambda params: params["p"], link="log"), "outside the range"),
        (lambda fit: fit.abundance("year"), "period, site, study"),
        (lambda fit: fit.trend("study"), "two periods"),
        (lambda fit: fit.residuals("quantile"), "need a seed"),
        (lambda fit: fit.simulate(seed=None), "seed must be"),
        (lambda fit: fit.bootstrap(0, seed=1), "at least 1"),
        (lambda fit: fit.bootstrap(5, seed=1, statistic="sse"), "function of a Fit"),
        (lambda fit: fit.bootstrap(5, seed=1, statistic=lambda one: None), "must return"),
        (lambda fit: fit.goodness_of_fit(5, seed=1, statistic=lambda one: [1, 2]), "one number"),
    ],
)
def test_bad_input(curved, call, message):
    with pytest.raises(nm.InputError, match=message):
        call(curved)
