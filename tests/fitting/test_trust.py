"""A fit says when it cannot be trusted."""

import warnings

import numpy as np
import pytest
from scipy import stats

import jaxnmix as nm
from jaxnmix.estimation import newton
from jaxnmix.estimation.objective import Objective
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
    assert any("No animal was counted" in warning for warning in fit.warnings)
    assert nm.BoundaryWarning in raised
    assert fit.se.isna().all()
    assert fit.loglik == pytest.approx(0, abs=1e-6)


def test_counts_that_the_model_cannot_give():
    model = CLOSED.replace(fix={"p": 1})
    with pytest.raises(nm.InputError, match="impossible"):
        nm.fit(model, nm.Counts(closed_counts(0)))


def test_a_failed_widening_keeps_the_best_finite_point(monkeypatch):
    def fails_when_wide(self, *given):
        point = evaluate(self, *given)
        return (
            point
            if self.evaluator.widest.K < 100
            else point._replace(
                value=-np.inf, check=point.check._replace(finite=~point.check.finite)
            )
        )

    evaluate = Objective.__call__
    monkeypatch.setattr(Objective, "__call__", fails_when_wide)
    counts = nm.Counts(open_counts(1, lam=100.0, gamma=30.0, p=0.03))
    fit, raised = fit_and_warnings(nm.Model(fix={"p": 0.03}), counts)
    assert np.isfinite(fit.loglik)
    assert not fit.converged
    assert nm.TruncationWarning in raised
    assert any("best that were found" in warning for warning in fit.warnings)


@pytest.mark.parametrize("late", [True, False])
def test_a_group_that_is_first_counted_late(late):
    y, group = open_counts(0), np.repeat(["a", "b"], 30)
    y[30 if late else 40 :, :2] = np.nan
    fit, _ = fit_and_warnings(nm.Model(lam="~ g"), nm.Counts(y, site_covs={"g": group}))
    assert any("g[T.b] of lam" in text and "(31, 32" in text for text in fit.warnings) == late


def test_one_visit_with_covariates_is_a_caution():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 300))
    y = rng.binomial(rng.poisson(np.exp(1.5 + 0.6 * x)), 1 / (1 + np.exp(-0.5 - 1.5 * w)))
    counts = nm.Counts(y[:, None, None], site_covs={"x": x, "w": w})
    fit, _ = fit_and_warnings(CLOSED.replace(lam="~ x", p="~ w"), counts)
    assert len(fit.warnings) == 1
    assert "rests on their covariates" in fit.warnings[0]


def test_wild_counts_are_named_and_a_colony_is_not():
    y = closed_counts(0)
    y[3, 0, 2] = 20120503
    with pytest.raises(nm.InputError, match=r"20120503 at site 4\b.*visit 3"):
        nm.fit(CLOSED, nm.Counts(y))
    y[3, 0, 2] = 2012
    with pytest.warns(nm.DataWarning, match="2012 at site 4"):
        CLOSED.bind(nm.Counts(y), K=3000)
    y[3, 0, 1:] = 2012, 1800, 2300
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        CLOSED.bind(nm.Counts(y), K=3000)


def test_an_offset_that_was_not_logged():
    model, y = CLOSED.replace(lam="~ offset(area)"), closed_counts(0)
    with pytest.raises(nm.InputError, match=r"offset of lam runs from 2e\+04 to 9e\+05"):
        nm.fit(model, nm.Counts(y, site_covs={"area": np.linspace(2e4, 9e5, 60)}))
    with pytest.warns(nm.DataWarning, match="offset of lam runs from 1 to 30"):
        model.bind(nm.Counts(y, site_covs={"area": np.linspace(1, 30, 60)}), K=50)


@pytest.mark.parametrize("missing", ["lost", "skipped", None])
def test_a_removal_pass_with_no_count(missing, x64):
    y = np.array([[[np.nan, 4, 1]], [[5, np.nan, 2]], [[6, 3, np.nan]]])
    earlier = np.arange(3) if missing == "lost" else np.array([[[0, 0, 1]]] * 2 + [[[0, 1, 2]]])
    expected = np.nansum(stats.poisson.logpmf(y, 12 * 0.5 * 0.5**earlier))
    model = CLOSED.replace(protocol=nm.Removal(missing_passes=missing))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        likelihood = model.bind(nm.Counts(y))
    assert likelihood({"lam": np.log([12.0]), "p": np.zeros(1)}) == pytest.approx(expected)
    assert ["(2 of them) were taken as never made" in str(w.message) for w in caught] == [True] * (
        missing is None
    )
