"""Cross-validation, and the animals present in a set of sites."""

import numpy as np
import pytest
from scipy import stats

import jaxnmix as nm
from tests.cases import load_case

RNG = np.random.default_rng(0)
X, REGION = RNG.normal(size=60), np.arange(60) % 3
Y = RNG.poisson(np.exp(1 + 0.5 * X))
COUNTS = nm.Counts(Y[:, None], site_covs={"x": X, "region": REGION})
CENSUS = nm.Model(dynamics="closed", fix={"p": 1})


def test_held_out_sites_have_their_closed_form():
    """With p = 1 the counts are Poisson, and each fold's estimate is the mean of the others."""
    models = {"flat": CENSUS, "sloping": CENSUS.replace(lam="~ x")}
    for options, fold in (({"folds": 60}, np.arange(60)), ({"groups": "region"}, REGION)):
        table = nm.cross_validate(models, COUNTS, seed=1, **options)
        means = [Y[fold != own].mean() for own in fold]
        assert table.loc["flat", "loglik"] == pytest.approx(stats.poisson.logpmf(Y, means).sum())
        assert list(table.index) == ["sloping", "flat"]
        assert table.loc["sloping", "se"] == 0 < table.loc["flat", "se"]


def test_every_model_gets_the_same_folds():
    table = nm.cross_validate({"a": CENSUS, "b": CENSUS}, COUNTS, folds=5, seed=3)
    np.testing.assert_allclose(table[["difference", "se"]], 0, atol=1e-9)
    assert (
        table["loglik"].iloc[0] != nm.cross_validate([CENSUS], COUNTS, 5, seed=4)["loglik"].item()
    )


def test_a_level_in_one_fold_alone_cannot_be_predicted():
    with pytest.warns(nm.ConvergenceWarning, match="one fold alone"):
        table = nm.cross_validate(
            [CENSUS.replace(lam="~ factor(region)")], COUNTS, seed=1, groups="region"
        )
    assert table["loglik"].isna().all()


def test_held_out_groups_have_their_marginal_likelihood(x64):
    model, counts, case = load_case("random_region_closed")
    halves = counts.site_covs["region"] > 6
    counts = nm.Counts(counts.y, site_covs={**counts.site_covs, "half": halves})
    parts = [counts.take(np.flatnonzero(halves == side)) for side in (0, 1)]
    expected = sum(
        model.bind(a, K=case["K"])(nm.fit(model, b).params) for a, b in (parts, parts[::-1])
    )
    table = nm.cross_validate([model], counts, seed=1, groups="half")
    assert table["loglik"].item() == pytest.approx(float(expected), abs=1e-3)


def test_totals_carry_the_error_of_the_coefficients():
    """Given one count, the unseen animals are Poisson with mean λ(1 - p), and λ = mean(y)/p."""
    posterior = nm.fit(CENSUS.replace(fix={"p": 0.25}), COUNTS).site_abundance()
    unseen = 3 * Y.sum()
    total, regions = posterior.totals().iloc[0], posterior.totals("region")
    assert total["estimate"] == pytest.approx(Y.sum() + unseen)
    assert total["se"] == pytest.approx(np.sqrt(unseen + 9 * Y.sum()), rel=1e-3)
    np.testing.assert_allclose(regions["estimate"], np.bincount(REGION, Y) + unseen / 3)
    np.testing.assert_allclose(regions["se"], np.sqrt(unseen / 3 + Y.sum()), 1e-3)
    for parameters, variance in ((False, unseen), (True, total["se"] ** 2)):
        sums = posterior.draws(2000, seed=1, parameters=parameters).sum((1, 2))
        assert sums.var() == pytest.approx(variance, rel=0.12)
    with pytest.raises(nm.InputError, match="Did you mean 'region'"):
        posterior.totals("regoin")
