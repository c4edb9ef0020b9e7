"""The closure test, against a likelihood that stays a polynomial across the boundary."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxnmix as nm

N = np.arange(40)
SHAPE = (30, 4)


def counts_from(gamma, omega, seed):
    truth = nm.Model(fix={"lam": 2, "gamma": gamma, "omega": omega, "p": 0.6})
    return nm.simulate(truth, {}, SHAPE, seed=seed).counts


def loglik(y, gamma, loss, lam, p):
    """It is defined for small negative rates too, so central differences work on the boundary."""
    gains = np.exp(-gamma) * gamma**N / special.factorial(N)
    kept = special.comb(N[:, None], N) * (1 - loss) ** N * loss ** np.maximum(N[:, None] - N, 0)
    step = np.array([np.convolve(row, gains)[: len(N)] for row in kept])
    filtered = stats.poisson.pmf(N, np.exp(lam))
    for t in range(y.shape[1]):
        filtered = (filtered @ step if t else filtered) * stats.binom.pmf(
            y[:, t], N, special.expit(p)
        )
    return np.log(filtered.sum(1)).sum()


def weight_by_differences(fit):
    gamma, omega, lam, p = (fit.coef[name].item() for name in ("gamma", "omega", "lam", "p"))
    at, steps = np.array([np.exp(gamma), special.expit(-omega), lam, p]), 1e-4 * np.eye(4)

    def mixed(a, b):
        return sum(
            i * j * loglik(fit.counts.y, *(at + i * a + j * b)) for i in (1, -1) for j in (1, -1)
        )

    covariance = np.linalg.inv([[-mixed(a, b) for a in steps] for b in steps])
    # The share of the estimator's plane in which both rates point into the alternative.
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    return 1 / 4 + np.arcsin(correlation) / (2 * np.pi)


@pytest.mark.parametrize(
    ("gamma", "omega", "seed", "boundary"),
    [(0.6, 0.7, 2, set()), (0.3, 1, 1, {"omega"}), (0, 0.7, 1, {"gamma"})],
)
def test_weight_and_pvalue(gamma, omega, seed, boundary):
    test = nm.closure_test(nm.Model(), counts_from(gamma, omega, seed))
    assert set(test.open._estimate.boundaries) == boundary
    assert test.delta == pytest.approx(weight_by_differences(test.open), abs=1e-4)
    assert test.statistic == pytest.approx(2 * (test.open.loglik - test.closed.loglik))
    tails = stats.chi2.sf(test.statistic, [1, 2])
    assert test.pvalue == pytest.approx(tails @ [0.5, test.delta])
    assert nm.likelihood_ratio_test(test.closed, test.open).pvalue == test.pvalue
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)


def test_no_gain_gives_a_pvalue_of_one():
    y = counts_from(0, 1, 1).y.copy()
    # Each site's largest count at both ends leaves nothing for gains or losses to explain.
    y[:, 0] = y[:, -1] = y.max(1)
    test = nm.closure_test(nm.Model(dynamics="closed"), nm.Counts(y))
    assert (test.statistic, test.pvalue, test.open.model.dynamics) == (0, 1, "constant")


def test_information_that_is_not_positive_definite(monkeypatch):
    indefinite = np.array([[1.0, 2.0], [2.0, 1.0]])
    monkeypatch.setattr("jaxnmix.inference.information.dynamics_information", lambda _: indefinite)
    test = nm.closure_test(nm.Model(), counts_from(0.6, 0.7, 2))
    assert test.delta == 0.5
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())
    assert "not positive definite" in test.note


def test_one_free_rate_has_half_a_chi_square():
    test = nm.closure_test(nm.Model(fix={"omega": 1}), counts_from(0.3, 1, 1))
    assert test.delta == 0
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_a_rate_with_covariates_has_no_asymptotic_pvalue():
    counts = nm.Counts(counts_from(0.6, 0.7, 2).y, period_covs={"w": [0, 1, 3, 2]})
    with pytest.warns(nm.ApproximationWarning, match="simulate="):
        test = nm.closure_test(nm.Model(gamma="~ w"), counts)
    assert np.isnan([test.pvalue, test.delta]).all()
    assert "does not apply" in test.note


@pytest.mark.slow
def test_simulated_null():
    counts = counts_from(0.6, 0.7, 2)
    test = nm.closure_test(nm.Model(), counts, simulate=32, seed=4)
    assert test.failed == 0
    assert test.pvalue == (1 + (test.replicates >= test.statistic).sum()) / 33
    data = test.closed.bootstrap(8, seed=4, statistic=lambda one: one.counts.y).replicates
    direct = [nm.closure_test(nm.Model(), nm.Counts(y.reshape(SHAPE))) for y in data.to_numpy()]
    assert_allclose(test.replicates[:8], [one.statistic for one in direct], atol=1e-5)
    assert test.replicates[:8].max() > 0.1


def test_a_seasons_visits_are_split_by_their_days():
    counts = counts_from(0.6, 0.7, 2)
    days = np.arange(4) * 10 + np.random.default_rng(0).integers(0, 10, (30, 1, 4))
    season = nm.Counts(counts.y.swapaxes(1, 2), visit_covs={"day": days})
    daily = nm.Counts(counts.y, times=[0, 12, 25, 31])
    expected = nm.closure_test(nm.Model(), counts)
    test = nm.closure_test(nm.Model(), daily, period_length=10)
    assert_array_equal(test.open.counts.y, counts.y)
    assert test.pvalue == pytest.approx(expected.pvalue)
    test = nm.closure_test(nm.Model(), season, period_length=10, time="day")
    assert test.pvalue == pytest.approx(expected.pvalue, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "shape", "options", "message"),
    [
        (nm.Model(dynamics="trend"), SHAPE, {}, "not a special case of trend"),
        (nm.Model(fix={"omega": 0.5}), SHAPE, {}, "Free that rate"),
        (nm.Model(fix={"omega": 1, "gamma": 0}), SHAPE, {}, "closed already"),
        (nm.Model(), (30, 1, 3), {}, "period_length="),
        (nm.Model(), (30, 1, 3), {"period_length": 7}, "time='day'"),
        (nm.Model(), SHAPE, {"time": "day"}, "period_length="),
        (nm.Model(), SHAPE, {"simulate": 9}, "seed must be"),
        (nm.Model(), SHAPE, {"seed": 9}, "simulate="),
    ],
)
def test_refusals(model, shape, options, message):
    with pytest.raises(nm.InputError, match=message):
        nm.closure_test(model, nm.Counts(np.ones(shape)), **options)
