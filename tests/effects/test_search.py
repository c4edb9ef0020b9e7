"""Fits with random effects end, at the right place, and have the right derivatives on the way."""

import jax
import numpy as np
import pytest

import jaxnmix as nm
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.objective import Objective
from jaxnmix.estimation.search import choose_engine
from jaxnmix.estimation.starts import default_starts
from jaxnmix.inference.resampling import replicates_of
from tests import any_survey
from tests.surveys import open_counts

CLOSED = nm.Model(dynamics="closed")


def grouped(seed, sites=48, periods=1):
    rng = np.random.default_rng(seed)
    region, observer = np.arange(sites) % 12, rng.integers(6, size=(sites, periods))
    y = open_counts(seed, sites, periods, 3, lam=np.exp(1 + rng.normal(0, 0.6, 12)[region]))
    covariates = {"region": region, "x": rng.normal(size=sites)}
    return nm.Counts(y, site_covs=covariates, period_covs={"observer": observer})


@pytest.mark.parametrize(
    "model",
    [
        nm.Model(lam="~ (1 + x | region) + (1 | period)", mixture="negbin", dynamics="stacked"),
        nm.Model(lam="~ (1 | site)", gamma="~ (1 | period)", p="~ (1 | observer)", mixture="zip"),
        nm.Model(lam="~ s(x, k = 4)", gamma="~ (1 | period)", dynamics="trend"),
        nm.Model(gamma="~ (1 | period) + (1 | region)", omega="~ (1 | period)"),
    ],
)
def test_laplaces_derivatives_are_the_differences_of_its_value(model, x64):
    likelihood = model.bind(grouped(0, 24, 4), K=63)
    objective, step = Objective(likelihood), 1e-4
    choose_engine(objective, [])
    objective.is_rough = False
    point = objective(at := default_starts(coordinates.whitened(likelihood))[0] + 0.1)
    pairs = [(objective(at + step * e), objective(at - step * e)) for e in np.eye(len(at))]
    for order, derivative in (("value", point.gradient), ("gradient", point.hessian)):
        differences = [(getattr(a, order) - getattr(b, order)) / 2 / step for a, b in pairs]
        np.testing.assert_allclose(derivative, differences, atol=1e-4 * abs(derivative).max())


@pytest.mark.filterwarnings("ignore::jaxnmix.ApproximationWarning")
def test_a_poisson_mixed_model_with_two_crowded_sites_has_glmmtmbs_slope():
    rng = np.random.default_rng(1)
    means = np.r_[np.exp(rng.normal(0.8, 0.9, 38)), 60, 110]
    y = rng.poisson(means[:, None] * np.exp(0.05 * np.arange(4))).astype(float)
    y[:38][rng.random((38, 4)) < 0.4] = np.nan
    model = nm.Model(lam="~ period + (1 | site)", dynamics="stacked", fix={"p": 1})
    assert nm.fit(model, nm.Counts(y)).coef["lam", "period"] == pytest.approx(0.0794, abs=5e-4)


@pytest.mark.filterwarnings("ignore::jaxnmix.ApproximationWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_that_falls_to_nothing_keeps_its_total(seed):
    rng = np.random.default_rng(seed)
    elev = rng.uniform(0, 2000, 200)
    animals = rng.poisson(np.exp(-1 + 4 * np.exp(-(((elev - 1000) / 200) ** 2))))
    y = rng.binomial(animals[:, None, None], 0.6, (200, 1, 3))
    fit = nm.fit(CLOSED.replace(lam="~ s(elev)"), nm.Counts(y, site_covs={"elev": elev}))
    total = fit.abundance().iloc[0]
    assert total["lower"] < animals.sum() < total["upper"] < 1.3 * animals.sum()


@pytest.mark.filterwarnings("ignore::jaxnmix.JaxnmixWarning")
def test_effects_that_run_off_do_not_leave_a_fit_below_the_one_without_them():
    counts, model, _ = any_survey.draw(1052)
    fit, plain = (
        nm.fit(any_survey.built(one), nm.Counts(**counts))
        for one in (model, model | {"p": "~ wind"})
    )
    assert fit.converged
    assert fit.loglik > plain.loglik - 1e-4


def test_a_term_that_is_too_large_is_refused_by_name():
    i = np.arange(200)
    sites = {"plot": [f"P{k % 100}" for k in i], "habitat": np.array(["a", "b", "c"])[i % 3]}
    counts = nm.Counts(open_counts(0, 200, 1, 3), site_covs=sites)
    with pytest.raises(nm.InputError, match=r"lam.*habitat.*5,050"):
        nm.fit(CLOSED.replace(lam="~ (plot | habitat)"), counts)


def test_the_site_bootstrap_resamples_whole_groups():
    counts, model = grouped(1), CLOSED.replace(lam="~ (1 | region)")
    fit = nm.fit(model, counts)
    (replicate,) = replicates_of(fit._estimate, "sites", 1, seed=3)
    times = replicate.frequencies.reshape(4, 12).astype(int)
    assert (times == times[0]).all()
    # A group that is drawn twice is two groups.
    drawn = np.arange(12).repeat(times[0])
    y = counts.y.reshape(4, 12, 1, 3)[:, drawn].reshape(48, 1, 3)
    copies = nm.fit(model, nm.Counts(y, site_covs={"region": np.arange(48) % 12}))
    first = fit.bootstrap(1, kind="sites", seed=3).coef.iloc[0]
    np.testing.assert_allclose(first, copies.coef, atol=2e-3)


def test_crossed_groups_cannot_be_resampled():
    fit = nm.fit(CLOSED.replace(lam="~ (1 | region)", p="~ (1 | observer)"), grouped(2))
    with pytest.raises(nm.InputError, match="parametric"):
        fit.bootstrap(2, kind="sites", seed=1)


def test_a_mesh_changes_nothing():
    model, mesh = CLOSED.replace(lam="~ (1 | region)"), jax.make_mesh((1,), ("sites",))
    plain, spread = (nm.fit(model, grouped(1), mesh=one) for one in (None, mesh))
    np.testing.assert_allclose(spread.confint(), plain.confint(), atol=1e-6)
