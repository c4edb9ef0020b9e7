"""Likelihood-ratio tests, information criteria, and model averages."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import jaxnmix as nm
from jaxnmix import Model
from jaxnmix.estimation.search import Ending
from jaxnmix.model.model import specification
from jaxnmix.model.problem import prepare
from tests.inference.builders import KNOWN_P, fit_at, two_passes

_rng = np.random.default_rng(0)
_y = _rng.integers(0, 3, (21, 3, 3)) * np.where(np.arange(21) == 0, np.nan, 1)[:, None, None]
COUNTS = nm.Counts(_y, site_covs={"x": _rng.normal(size=21), "z": _rng.uniform(1, 2, 21)})
CLOSED = Model(dynamics="closed")
CAPTURE = CLOSED.replace(protocol="capture")


def stub(model, loglik=0.0, counts=COUNTS, at=0.0, **changes):
    sizes = prepare(specification(model), counts).likelihood.sizes
    params = {name: np.full(size, at) for name, size in sizes.items()}
    fit = fit_at(model, counts, params, loglik=loglik)
    return replace(fit, _estimate=replace(fit._estimate, **changes))


@pytest.mark.parametrize(
    ("smaller", "larger", "degrees"),
    [
        (Model(), Model(lam="~ x + z", p="~ x"), [3]),
        (Model(lam="~ scale(x)"), Model(lam="~ poly(x, 2)"), [1]),
        (Model(p="~ period"), Model(p="~ factor(period)"), [1]),
        (Model(lam="~ offset(log(z))"), Model(lam="~ log(z)"), [1]),
        (Model(fix={"omega": 0.5}), Model(omega="~ x"), [2]),
        (Model(dynamics="notrend"), Model(), [1]),
        (Model(dynamics="autoreg"), Model(dynamics="power"), [1]),
        (CAPTURE, CLOSED.replace(protocol=nm.Capture(behavior=True)), [1]),
        (CAPTURE, CLOSED.replace(protocol=nm.Capture(heterogeneity=True)), [0, 1]),
        (Model(), Model(mixture="negbin"), [0, 1]),
        (Model(), Model(mixture="zip"), [0, 1]),
        (Model(), Model(gains="negbin"), [0, 1]),
        (Model(), Model(phi="~ 1"), [0, 1]),
        (Model(fix={"omega": 1}), Model(), [0, 1]),
        (Model(dynamics="trend"), Model(dynamics="autoreg"), [0, 1]),
        (Model(dynamics="ricker"), Model(dynamics="ricker", iota="~ 1"), [0, 1]),
        (CLOSED, Model(dynamics="notrend"), [0, 1]),
        (Model(), Model(mixture="zip", lam="~ x"), [1, 2]),
        (Model(dynamics="reshuffle"), Model(), [1, 2]),
        (Model(), Model(mixture="zip", gains="negbin"), [1, 2]),
        (CLOSED, Model(p="~ x"), [2, 3]),
    ],
    ids=str,
)
def test_null_distribution(smaller, larger, degrees):
    test = nm.likelihood_ratio_test(stub(smaller, -10.0), stub(larger, -8.5))
    assert (test.statistic, test.df) == (3, max(degrees))
    assert test.pvalue == pytest.approx(
        np.mean([stats.chi2.sf(3, df) if df else 0 for df in degrees])
    )


@pytest.mark.parametrize(
    ("smaller", "larger"),
    [
        (Model(lam="~ x"), Model()),
        (Model(lam="~ x"), Model(lam="~ z", p="~ z")),
        (Model(lam="~ offset(x)"), Model(lam="~ z")),
        (Model(mixture="zip"), Model(mixture="negbin", p="~ x")),
        (Model(), Model(dynamics="power")),
        (Model(), Model(protocol="removal", p="~ x")),
        (Model(), Model(fix={"omega": 0.5}, p="~ x + z")),
        (Model(fix={"omega": 0.4}), Model(fix={"omega": 0.5}, p="~ x")),
        (Model(fix={"omega": 1}), Model(fix={"omega": 0.5}, p="~ x")),
        (Model(dynamics="notrend", lam="~ x"), Model(lam="~ x")),
        (Model(dynamics="notrend"), Model(fix={"gamma": 1}, p="~ x")),
        (Model(dynamics="trend"), Model(dynamics="autoreg", fix={"omega": 0.5}, p="~ x")),
    ],
    ids=str,
)
def test_models_that_are_not_nested_are_refused(smaller, larger):
    with pytest.raises(nm.InputError, match="not nested"):
        nm.likelihood_ratio_test(stub(smaller), stub(larger))


@pytest.mark.parametrize(
    ("smaller", "larger"),
    [
        (Model(), Model(phi="~ x")),
        (CLOSED, Model(dynamics="power")),
        (CLOSED, Model(gains="negbin")),
        (Model(dynamics="trend", fix={"gamma": 0}), Model(dynamics="trend", gains="negbin")),
        (Model(dynamics="ricker", fix={"gamma": 0, "omega": 3}), Model(dynamics="ricker")),
    ],
    ids=str,
)
def test_coefficients_with_no_meaning_under_the_null(smaller, larger):
    with pytest.warns(nm.ApproximationWarning, match="does not apply"):
        assert np.isnan(nm.likelihood_ratio_test(stub(smaller, -1.0), stub(larger)).pvalue)


def test_a_larger_model_that_fits_worse_is_a_failed_optimisation():
    smaller, larger = stub(Model()), Model(mixture="negbin")
    with pytest.warns(nm.ConvergenceWarning, match="optimisation failed"):
        assert np.isnan(nm.likelihood_ratio_test(smaller, stub(larger, -0.01)).pvalue)
    assert nm.likelihood_ratio_test(smaller, stub(larger, -1e-8)).pvalue == 1


@pytest.mark.parametrize("call", [nm.likelihood_ratio_test, lambda *fits: nm.compare(fits)])
def test_other_counts_and_methods_are_refused(call):
    gappy = nm.Counts(_y, site_covs={"x": np.where(np.arange(21) == 5, np.nan, np.arange(21))})
    larger = Model(lam="~ x")
    for other, message in (
        (stub(larger, counts=COUNTS.with_y(_y + 1)), "different counts"),
        (stub(larger, counts=gappy), "missing covariates"),
        (stub(larger, method="mvn"), "mvn method"),
        (larger, "Fit"),
    ):
        with pytest.raises(nm.InputError, match=message):
            call(stub(Model()), other)


def test_criteria():
    fits = {"open": stub(Model(), -100.0), "closed": stub(CLOSED, -103.0)}
    table = nm.compare(fits)
    assert table.index.tolist() == ["open", "closed"]
    expected = [4, 208, 208 + 40 / 15, 200 + 4 * np.log(20), 208, 0, expit(1)]
    assert_allclose(table[["k", "AIC", "AICc", "BIC", "QAIC", "delta", "weight"]].iloc[0], expected)
    quasi = nm.compare(fits, c_hat=2, n=60)
    assert quasi.index.tolist() == ["closed", "open"]
    assert_allclose(quasi[["QAIC", "QAICc", "delta"]].loc["open"], [110, 110 + 60 / 54, 1])
    assert nm.compare(fits, criterion="BIC", n=100).index[0] == "closed"
    assert nm.compare(fits.values()).index.tolist() == ["Model()", "Model(dynamics='closed')"]
    with pytest.raises(nm.InputError, match="more sites than"):
        nm.compare(fits, criterion="AICc", n=5)
    with pytest.raises(nm.InputError, match="at least 1"):
        nm.compare(fits, c_hat=0.8)
    with pytest.warns(nm.ConvergenceWarning, match="stuck"):
        nm.compare(fits | {"stuck": stub(CLOSED, -200.0, ending=Ending.STALLED)})


def test_averages_include_the_disagreement():
    # Equal QAIC, and so equal weights.
    fits = [stub(CLOSED, -10.0, at=np.log(2)), stub(CLOSED.replace(mixture="zip"), -8.0, at=0.0)]
    average = nm.average(fits, c_hat=2)
    assert_allclose(average.weights, 0.5)
    within = 2 * np.mean([0.2**2, 0.05**2 + 0.025**2])
    mean, se = 1.25, np.sqrt(within + 0.75**2)
    row = np.array([mean, se, *(mean * np.exp(stats.norm.ppf([0.025, 0.975]) * se / mean))])
    assert_allclose(average.predict("lam", {}).iloc[0], row)
    assert_allclose(average.abundance(), [21 * row] * 3)
    assert_allclose(average.trend(), [[1, 0, 1, 1]] * 2)
    assert_allclose(average.predict("p")["estimate"], (2 / 3 + 1 / 2) / 2)


def test_parameters_that_differ_in_meaning_are_not_averaged():
    models = Model(), Model(dynamics="ricker"), Model(dynamics="autoreg"), CLOSED
    constant, ricker, autoreg, closed = map(stub, models)
    for other, name, message in (
        (ricker, "omega", "different things"),
        (autoreg, "gamma", "different things"),
        (closed, "gamma", "has no gamma"),
    ):
        with pytest.raises(nm.InputError, match=message):
            nm.average([constant, other]).predict(name)


def test_fit_all_keeps_the_order_and_names_each_problem():
    x = np.linspace(-1, 1, 40)
    counts = two_passes(lam=np.exp(1 + x), x=x, twin=x)
    models = {"twins": KNOWN_P.replace(lam="~ x + twin"), "slope": KNOWN_P.replace(lam="~ x")}
    with pytest.warns(nm.CollinearityWarning, match="In the model 'twins'"):
        fits = nm.fit_all(models | {"flat": KNOWN_P}, counts)
    assert list(fits) == ["twins", "slope", "flat"]
    assert fits["slope"].loglik == pytest.approx(nm.fit(models["slope"], counts).loglik)
    assert nm.compare(fits)["k"].to_dict() == {"twins": 2, "slope": 2, "flat": 1}
    with pytest.raises(nm.InputError, match=r"In the model 'typo'.*no covariate"):
        nm.fit_all({"typo": KNOWN_P.replace(lam="~ xx")}, counts)
