"""Fits that choose windows by themselves, and what can be asked of them."""

import numpy as np
import pytest

import jaxnmix as nm
from jaxnmix.core.windows import Windows
from tests.large import summation
from tests.surveys import open_counts


def colony(lam):
    return nm.Counts(open_counts(0, 6, 17, 1, lam=lam, gamma=0.15 * lam, omega=0.75, p=0.75))


@pytest.fixture(scope="module")
def fit():
    return nm.fit(nm.Model(), colony(700))


@pytest.mark.slow
def test_windows_and_the_dense_sum_reach_one_maximum(fit):
    dense = nm.fit(fit.model, fit.counts, K=1100)
    assert (fit.K, dense.K) == (None, 1100)
    assert fit.loglik == pytest.approx(dense.loglik, abs=1e-6)
    np.testing.assert_allclose(fit.coef, dense.coef, atol=1e-4)
    np.testing.assert_allclose(fit.se, dense.se, 1e-3)


def test_windows_that_lose_mass_are_widened(fit, monkeypatch):
    for module in ("jaxnmix.core.windows", "jaxnmix.core.windows.engine"):
        monkeypatch.setattr(f"{module}.plan_windows", lambda *_: Windows(depth=10.0, steps=16))
    widened, calls = Windows.widened, []
    monkeypatch.setattr(Windows, "widened", lambda *given: calls.append(1) or widened(*given))
    again = nm.fit(fit.model, fit.counts)
    assert calls
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-7)


@pytest.mark.slow
def test_site_posteriors_and_paths(fit):
    rates = {name: fit.predict(name)["estimate"].iloc[0] for name in fit.params}
    mass = summation.summed("constant", rates, range(17), fit.counts.y[0], 1200)[1]
    mean, n = mass @ np.arange(1201), np.arange(1201)
    spread = np.sqrt(mass @ n**2 - mean**2)
    posterior = fit.site_abundance()
    table = posterior.table.iloc[:17]
    np.testing.assert_allclose(table["estimate"], mean, 1e-7)
    np.testing.assert_allclose(table["se"], spread, 1e-6)
    np.testing.assert_allclose(table["upper"], (mass.cumsum(1) < 0.975).sum(1), atol=1)
    paths = posterior.draws(400, seed=0)[:, 0]
    assert (paths % 1 == 0).all()
    assert (abs(paths.mean(0) - mean) < 4 * spread / 20).all()
    np.testing.assert_allclose(paths.std(0), spread, 0.15)


@pytest.mark.slow
def test_a_million_animals_a_site():
    fit = nm.fit(nm.Model(), colony(1e6))
    assert fit.converged
    assert (abs(fit.coef - np.log([1e6, 1.5e5, 3, 3])) < 3 * fit.se).all()
    # The normal approximation's error vanishes at this size, and it shares no code with windows.
    normal = nm.fit(fit.model, fit.counts, method="mvn")
    assert (abs(fit.coef - normal.coef) < fit.se / 50).all()
    np.testing.assert_allclose(fit.se, normal.se, 0.01)
    lam, p = (fit.predict(name)["estimate"].iloc[0] for name in ("lam", "p"))
    assert fit.abundance()["estimate"].iloc[0] == pytest.approx(6 * lam)
    for y in (fit.counts.y, fit.simulate(seed=0).counts.y):
        np.testing.assert_allclose(fit.site_abundance().table["estimate"], y.ravel() / p, 0.01)
    boot = fit.bootstrap(8, seed=0)
    assert boot.failed == 0
    assert (abs(boot.coef.mean() - fit.coef) < 2 * fit.se).all()


def test_rounding_does_not_pass_for_curvature_far_out_on_a_ridge():
    # Counts that vary more than Poisson noise, with no trace of a site's own N.
    y = np.random.default_rng(5).negative_binomial(2000, 0.02, (10, 1, 3))
    with pytest.warns(nm.JaxnmixWarning) as caught:
        fit = nm.fit(nm.Model(dynamics="closed"), nm.Counts(y))
    assert nm.IdentifiabilityWarning in [one.category for one in caught]
    assert fit.se.isna().all()


@pytest.mark.parametrize("options", [{"K": 2_000_000}, {"method": "asymptotic"}])
def test_a_sum_that_cannot_fit_in_memory_is_refused(options):
    with pytest.raises(nm.InputError, match=r"about [\d,]+ GB of memory.*method='mvn'"):
        nm.fit(nm.Model(), colony(1e6), **options)
