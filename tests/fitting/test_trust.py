"""A fit says when it cannot be trusted."""

import warnings

import numpy as np
import pytest

import jaxnmix as nm
from jaxnmix.estimation import newton
from tests.surveys import open_counts

CLOSED = nm.Model(dynamics="closed")


def fit_and_warnings(model, counts, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = nm.fit(model, counts, **options)
    assert [f"{w.category.__name__}: {w.message}" for w in caught] == list(fit.warnings)
    assert all(w.filename == __file__ for w in caught)
    return fit, {w.category for w in caught}


def closed_counts(seed, **options):
    return open_counts(seed, periods=1, visits=4, **options)


def test_a_boundary_leaves_the_other_errors_as_if_it_were_fixed():
    # No count ever rises.
    counts = nm.Counts(-np.sort(-open_counts(2, gamma=0, omega=0.6, p=0.8), axis=1))
    with pytest.warns(nm.BoundaryWarning, match="gamma is on the boundary, at 0"):
        free = nm.fit(nm.Model(), counts)
    fixed = nm.fit(nm.Model(fix={"gamma": 0}), counts)
    assert free.converged
    assert np.isnan(free.se["gamma"]).all()
    assert free.loglik == pytest.approx(fixed.loglik, abs=1e-6)
    np.testing.assert_allclose(free.se.drop("gamma"), fixed.se, rtol=1e-4)


def test_a_start_beside_a_boundary_does_not_stay_there():
    counts = nm.Counts(open_counts(0))
    best = nm.fit(nm.Model(), counts)
    for start in ({"gamma": [-18.0]}, {"omega": [18.0]}, {"lam": [-4.0], "p": [4.0]}):
        assert nm.fit(nm.Model(), counts, start=start).loglik == pytest.approx(
            best.loglik, abs=1e-6
        )


def test_a_level_with_only_zeros_is_a_boundary():
    y, group = closed_counts(0), np.repeat(["a", "b"], 30)
    y[30:] = 0
    fit, raised = fit_and_warnings(CLOSED.replace(lam="~ g"), nm.Counts(y, site_covs={"g": group}))
    assert raised == {nm.BoundaryWarning}
    alone = nm.fit(CLOSED, nm.Counts(y[:30]))
    np.testing.assert_allclose(fit.se.dropna(), alone.se, rtol=1e-3)


def test_collinear_terms():
    x = np.random.default_rng(0).normal(size=60)
    counts = nm.Counts(closed_counts(1), site_covs={"x": x, "twice": 2 * x})
    fit, raised = fit_and_warnings(CLOSED.replace(lam="~ x + twice"), counts)
    plain = nm.fit(CLOSED.replace(lam="~ x"), counts)
    assert raised == {nm.CollinearityWarning}
    assert fit.aic == pytest.approx(plain.aic)
    assert fit.se.isna().tolist() == [False, True, True, False]
    np.testing.assert_allclose(fit.se.dropna(), plain.se.drop(("lam", "x")), rtol=1e-4)


def test_a_ridge_is_a_singular_hessian():
    # With Poisson N and one period, only the product of lam and phi shows.
    model = CLOSED.replace(protocol="removal", phi="~ 1")
    y = np.random.default_rng(0).poisson([3, 1.5, 0.75], (50, 1, 3))
    fit, raised = fit_and_warnings(model, nm.Counts(y))
    assert nm.SingularHessianWarning in raised
    assert fit.se.isna().tolist() == [True, True, False]
    assert fit.se["p"].item() == pytest.approx(
        nm.fit(model.replace(phi=None), nm.Counts(y)).se["p"].item(), 1e-3
    )


@pytest.mark.parametrize(
    ("model", "periods", "visits"), [(nm.Model(), 1, 4), (nm.Model(), 2, 1), (CLOSED, 1, 1)]
)
def test_too_few_periods(model, periods, visits):
    fit, raised = fit_and_warnings(model, nm.Counts(open_counts(0, periods=periods, visits=visits)))
    assert nm.IdentifiabilityWarning in raised
    assert any("Too few periods" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("model", "shape"), [(CLOSED, (60, 1, 4)), (CLOSED.replace(protocol="removal"), (60, 1, 3))]
)
def test_abundance_that_is_not_identified(model, shape):
    # Visits that are negatively correlated, and passes that never run down, both send p to 0.
    y = np.random.default_rng(0).multinomial(
        8, np.linspace(1, 1.3, shape[2]) / (1.15 * shape[2]), shape[:2]
    )
    fit, raised = fit_and_warnings(model, nm.Counts(y))
    assert nm.IdentifiabilityWarning in raised
    assert any("not identified" in warning for warning in fit.warnings)
    assert np.isnan(fit.se["lam"]).all()


def test_a_small_K_is_honoured_with_a_warning():
    counts = nm.Counts(closed_counts(3, lam=12.0, p=0.3))
    with pytest.warns(nm.TruncationWarning, match="K = 14 is too small"):
        bounded = nm.fit(CLOSED, counts, K=14)
    assert bounded.K == 14
    assert bounded.loglik < nm.fit(CLOSED, counts).loglik - 1


def test_K_grows_until_the_mass_beyond_it_is_negligible(x64):
    model, counts = (
        nm.Model(fix={"p": 0.08}),
        nm.Counts(open_counts(1, lam=50.0, gamma=15.0, p=0.08)),
    )
    fit = nm.fit(model, counts)
    assert fit.K > 80
    assert fit.loglik == pytest.approx(float(model.bind(counts, K=250)(fit.params)), abs=1e-8)


def test_an_unfinished_search_says_so(monkeypatch):
    monkeypatch.setattr(newton, "_MAX_STEPS", 1)
    fit, raised = fit_and_warnings(nm.Model(), nm.Counts(open_counts(0)))
    assert not fit.converged
    assert nm.ConvergenceWarning in raised


def test_counts_that_are_all_zero():
    fit, raised = fit_and_warnings(CLOSED, nm.Counts(np.zeros((60, 1, 4))))
    assert nm.BoundaryWarning in raised
    assert fit.se.isna().all()
    assert fit.loglik == pytest.approx(0, abs=1e-6)


def test_counts_that_the_model_cannot_give():
    model = CLOSED.replace(fix={"p": 1})
    with pytest.raises(nm.InputError, match="impossible"):
        nm.fit(model, nm.Counts(closed_counts(0)))
