"""Repeated counts with temporary emigration on windows, against sums over every whole number."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logit, logsumexp

import jaxnmix as nm
from jaxnmix.core.windows import plan_windows
from jaxnmix.model.likelihood import as_arrays, inputs
from tests.enumeration import initial_law, observation_law

pytestmark = pytest.mark.usefixtures("x64")


def on_windows(model, counts, params):
    dense = model.bind(counts, K=int(np.nanmax(counts.y)))
    plan = plan_windows(dense.structure, *inputs(dense, as_arrays(dense, params)))
    return replace(dense, engine=plan)


@pytest.mark.parametrize(
    ("dynamics", "mixture"), [("closed", "poisson"), ("closed", "negbin"), ("constant", "zip")]
)
@pytest.mark.slow
def test_values_and_posterior_means(dynamics, mixture):
    model, K = nm.Model(dynamics=dynamics, mixture=mixture, phi="~ 1"), 1100
    n = np.arange(K + 1)
    extra = {"negbin": {"alpha": 20.0}, "zip": {"psi": 0.3}}.get(mixture, {})
    rates = {"gamma": np.log(60), "omega": logit(0.7)} if dynamics == "constant" else {}
    step = (
        stats.binom.pmf(n, n[:, None], 0.7) @ stats.poisson.pmf(n - n[:, None], 60)
        if rates
        else np.eye(K + 1)
    )
    for lam, phi, p in [(300, 0.6, 0.5), (300, 0.999, 0.9), (300, 0.02, 0.3), (3, 0.5, 0.5)]:
        params = {"lam": np.log(lam), "phi": logit(phi), "p": logit(p), **rates}
        params |= {name: np.log(v) if name == "alpha" else logit(v) for name, v in extra.items()}
        y = nm.simulate(model, params, (3, 3, 2), seed=1).counts.y.copy()
        y[0, 1], y[1, 2, 0] = np.nan, np.nan
        likelihood = on_windows(model, nm.Counts(y), params)
        means = likelihood.abundance(params)
        for site, value in enumerate(likelihood.per_site(params)):
            mass = initial_law(n, lam, **extra)
            for period, seen in enumerate(y[site]):
                mass = (mass @ step if period else mass) * observation_law(
                    "count", K, seen, np.full(2, p), phi
                )
            assert value == pytest.approx(np.log(mass.sum()), rel=1e-9)
            assert means[site, -1] == pytest.approx(mass @ n / mass.sum(), rel=1e-7, abs=1e-9)


@pytest.mark.slow
def test_derivatives_match_the_dense_sum():
    model = nm.Model(dynamics="closed", phi="~ 1")
    params = {"lam": np.array([5.0]), "phi": np.array([0.5]), "p": np.array([0.2])}
    counts = nm.simulate(model, params, (2, 3, 3), seed=2).counts
    found = [
        jax.hessian(one)(params)
        for one in (on_windows(model, counts, params), model.bind(counts, K=300))
    ]
    np.testing.assert_allclose(*map(jax.tree.leaves, found), 1e-7)


@pytest.mark.slow
def test_a_fit_at_a_hundred_thousand_animals():
    rng = np.random.default_rng(0)
    available = rng.binomial(rng.poisson(1e5, (12, 1)), 0.6, (12, 4))
    y = rng.binomial(available[..., None], 0.7, (12, 4, 3))
    fit = nm.fit(nm.Model(dynamics="closed", phi="~ 1"), nm.Counts(y))
    assert (fit.K, fit.converged) == (None, True)
    assert (abs(fit.coef - [np.log(1e5), logit(0.6), logit(0.7)]) < 3 * fit.se).all()
    # With Poisson abundance and one period, the animals available are a Poisson count.
    lam, phi, p = (fit.predict(name)["estimate"].iloc[0] for name in ("lam", "phi", "p"))
    a = np.arange(y[0, 0].max(), 2 * lam * phi)
    terms = stats.poisson.logpmf(a, lam * phi) + stats.binom.logpmf(y[0, 0, :, None], a, p).sum(0)
    alone = fit.model.bind(nm.Counts(y[:1, :1]), near=fit.params)
    assert alone(fit.params) == pytest.approx(logsumexp(terms), abs=1e-7)
