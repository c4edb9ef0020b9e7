"""Simulation from a model, the bootstraps, and goodness of fit."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxnmix as nm
from tests.inference.builders import KNOWN_P, SEEN, two_passes
from tests.surveys import open_counts


@pytest.fixture(scope="module")
def fit():
    return nm.fit(KNOWN_P, two_passes())


@pytest.fixture(scope="module")
def clumped():
    return nm.fit(KNOWN_P, two_passes(lam=np.random.default_rng(1).gamma(1, 4, 40)))


def total_of(one):
    return np.nansum(one.counts.y)


def test_simulate_returns_the_animals_behind_the_counts():
    model = nm.Model(lam="~ x", fix={"p": 1, "omega": 0.5, "gamma": 0})
    x = np.repeat([0.0, 1.0], 2000)
    options = {"site_covs": {"x": x}, "times": [0, 2], "periods": ["first", "last"]}
    data, again, other = (
        nm.simulate(model, {"lam": np.log([4, 5])}, (4000, 2, 3), seed=seed, **options)
        for seed in (1, 1, 2)
    )
    assert_array_equal(data.counts.y, data.abundance[..., None].repeat(3, -1))
    means, expected = data.abundance.reshape(2, -1, 2).mean(1), np.array([[4, 1], [20, 5]])
    assert (abs(means - expected) < 4 * np.sqrt(expected / 2000)).all()
    assert data.counts.periods.tolist() == ["first", "last"]
    assert_array_equal(data.counts.y, again.counts.y)
    assert (data.counts.y != other.counts.y).any()


def test_simulate_takes_the_surveys_but_not_the_counts_of_a_design():
    design = nm.Counts([[[7, None]], [[None, 9]]], sites=["a", "b"])
    model = nm.Model(dynamics="closed", protocol="presence", fix={"lam": 50, "p": 0.9})
    assert_array_equal(nm.simulate(model, {}, design, seed=1).counts.y, np.sign(design.y))


@pytest.mark.parametrize(
    ("params", "design", "message"),
    [
        ({"lam": [1]}, (5, 2), "missing for gamma"),
        ({"lam": [1], "gamma": [-np.inf], "p": [0]}, (5, 2), "use fix="),
        ({"lam": [1], "gamma": [20], "p": [0]}, (5, 4), "link scale"),
        ({"lam": [1], "gamma": [0], "p": [0]}, 5, "a shape such as"),
    ],
)
def test_simulate_refuses(params, design, message):
    with pytest.raises(nm.InputError, match=message):
        nm.simulate(nm.Model(dynamics="trend"), params, design, seed=1)


def test_parametric_bootstrap(fit):
    boot = fit.bootstrap(600, seed=1, statistic=lambda one: {"seen": total_of(one)})
    seen, total = boot.replicates["seen"].to_numpy(), total_of(fit)
    assert boot.failed == 0
    assert boot.coef.columns.equals(fit.coef.index)
    assert_allclose(boot.coef["lam", "Intercept"], np.log(seen / (40 * SEEN)), atol=1e-4)
    assert abs(seen.mean() - total) < 4 * np.sqrt(total / 600)
    assert abs(seen.var() / total - 1) < 4 * np.sqrt(2 / 600)
    summary = np.array([total, seen.std(ddof=1), *np.quantile(seen, [0.05, 0.95])])
    assert_allclose(boot.statistic(level=0.9).loc["seen"], summary)
    assert_allclose(boot.abundance(level=0.9).iloc[0], summary / SEEN, rtol=1e-4)
    assert_allclose(boot.abundance("site", level=0.9).iloc[-1], summary / SEEN / 40, rtol=1e-4)
    assert_allclose(boot.confint(level=0.9).iloc[0, 2:], np.log(summary[2:] / SEEN / 40), atol=1e-4)
    assert_allclose(fit.bootstrap(7, seed=1).coef, boot.coef[:7])


def test_replicates_that_outgrow_the_narrowed_range_are_fitted_as_any_counts_are():
    fit = nm.fit(nm.Model(), nm.Counts(open_counts(0, sites=80, visits=3, lam=2, gamma=0.6)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxnmix.estimation.refits._ROOM", 0.7)
        patch.setattr("jaxnmix.estimation.refits._MANY", 1)
        boot = fit.bootstrap(6, seed=1, statistic=lambda one: one.K)
    assert boot.replicates[0].min() < boot.replicates[0].max() <= fit.K
    drawn = fit.bootstrap(6, seed=1, statistic=lambda one: one.counts.y)
    for y, *found in zip(drawn.replicates.values, boot.coef.values, drawn.coef.values, strict=True):
        direct = nm.fit(fit.model, fit.counts.with_y(y.reshape(fit.counts.y.shape)))
        assert_allclose(found, [direct.coef] * 2, atol=1e-3)


def test_resampling_sites_sees_variation_that_the_model_denies(clumped):
    totals = clumped.counts.y.sum((1, 2))
    spread = clumped.bootstrap(600, seed=1, kind="sites").abundance()["se"].item()
    assert spread == pytest.approx(np.sqrt(40) * totals.std() / SEEN, rel=4 / np.sqrt(1200))
    assert spread > 1.5 * clumped.abundance()["se"].item()


def test_sites_with_no_counts_are_not_resampled():
    y = np.where(np.arange(40)[:, None, None] < 2, np.array([2.0, 1.0]), np.nan)
    boot = nm.fit(KNOWN_P, nm.Counts(y)).bootstrap(30, seed=1, kind="sites")
    assert_allclose(np.exp(boot.coef), 3 / SEEN, rtol=1e-4)


def test_a_resample_that_loses_a_level_fails_openly():
    fit = nm.fit(KNOWN_P.replace(lam="~ x"), two_passes(lam=20, x=1.0 * (np.arange(40) == 0)))
    with pytest.warns(nm.ConvergenceWarning, match="of 200 resamples lost every site"):
        boot = fit.bootstrap(200, seed=1, kind="sites")
    low, high = stats.binom.interval(0.9999, 200, (39 / 40) ** 40)
    assert low < boot.failed < high
    assert boot.coef.isna().all(axis=1).sum() == boot.failed
    assert f"200 replicates, {boot.failed} failed" in repr(boot)
    assert boot.abundance().notna().all(axis=None)


@pytest.mark.parametrize(
    ("name", "distance"),
    [
        ("chi_square", lambda y, mean: (y - mean) ** 2 / mean),
        ("freeman_tukey", lambda y, mean: (y**0.5 - mean**0.5) ** 2),
    ],
)
def test_goodness_of_fit_measures_each_replicate_against_its_own_fit(fit, name, distance):
    def own(one):
        return distance(one.counts.y, total_of(one) / 40 * np.array([2, 1]) / 3).sum()

    built_in, users = (fit.goodness_of_fit(40, seed=1, statistic=s) for s in (name, own))
    assert built_in.statistic == pytest.approx(own(fit), rel=1e-4)
    assert_allclose(built_in.replicates, users.replicates, rtol=1e-4)
    assert users.pvalue == (1 + (users.replicates >= own(fit)).sum()) / 41
    assert users.c_hat == pytest.approx(own(fit) / users.replicates.mean())


def test_goodness_of_fit_finds_overdispersion(fit, clumped):
    good, bad = (one.goodness_of_fit(199, seed=1) for one in (fit, clumped))
    assert abs(good.replicates.mean() - 79) < 4 * np.sqrt(2 * 79 / 199)
    assert good.pvalue > 0.05
    assert (bad.pvalue, bad.failed) == (1 / 200, 0)
    assert bad.c_hat > 1.5


@pytest.mark.parametrize(
    ("make", "field"),
    [
        (lambda fit: fit.simulate(seed=1), "abundance"),
        (lambda fit: fit.bootstrap(5, seed=1, statistic=lambda one: one.coef), "coef"),
        (lambda fit: fit.goodness_of_fit(5, seed=1), "replicates"),
        (lambda fit: fit.site_abundance(), "table"),
        (lambda fit: nm.average([fit, fit]), "weights"),
    ],
)
def test_results_pickle_and_cannot_be_changed(fit, make, field):
    result = make(fit)
    copy = pickle.loads(pickle.dumps(result, protocol=5))
    assert repr(copy) == repr(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(result, field, None)
    for one in (result, copy):
        if isinstance(part := getattr(one, field), np.ndarray):
            assert not part.flags.writeable
        else:
            part.iloc[0] = -1
            assert (np.asarray(getattr(one, field)) != -1).all()


@pytest.mark.parametrize("kind", ["parametric", "sites"])
@pytest.mark.parametrize("empty", ["a", "b"])
def test_a_coefficient_at_infinity_gets_no_tight_interval(kind, empty):
    habitat = np.repeat(["a", "b"], 20)
    with pytest.warns(nm.BoundaryWarning):
        fit = nm.fit(
            KNOWN_P.replace(lam="~ h"), two_passes(lam=4.0 * (habitat != empty), h=habitat)
        )
    with pytest.warns(nm.BoundaryWarning, match="stay on the boundary"):
        row = fit.bootstrap(10, seed=1, kind=kind).confint().iloc[1]
    ends = [np.nan, np.inf] if empty == "a" else [-np.inf, np.nan]
    assert_array_equal(row[["se", "lower", "upper"]], [np.inf, *ends])


def test_too_many_replicates_or_draws_are_refused_at_once(fit):
    for method in (fit.bootstrap, fit.goodness_of_fit, fit.site_abundance().draws):
        with pytest.raises(nm.InputError, match="GB of memory"):
            method(10**10, seed=1)
