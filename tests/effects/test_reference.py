"""The reference cases, and a site effect summed on a fine grid."""

import jax
import jax.flatten_util
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxnmix as nm
from tests.cases import RANDOM, load_case

MAXIMA = [(name, key) for name in RANDOM for key in ("mle", "laplace") if key in load_case(name)[2]]


@pytest.mark.filterwarnings("ignore:Laplace's method is poor")
@pytest.mark.parametrize(("name", "key"), MAXIMA)
def test_the_maximum(name, key):
    model, counts, case = load_case(name)
    is_default = key == "mle" or "mle" not in case
    fit, expected = nm.fit(model, counts, integration=None if is_default else key), case[key]
    assert fit.converged
    assert fit.integration == ("quadrature" if key == "mle" else key)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-3)
    # Laplace's maximum is 1.6 too high with an effect for each site, and within 0.01 for regions.
    assert any("is poor" in w for w in fit.warnings) == (
        (name, key) == ("random_site_closed", "laplace")
    )
    for parameter, se in expected["se"].items():
        assert (
            abs(fit.params[parameter] - expected["params"][parameter]) < np.divide(se, 100)
        ).all()
        np.testing.assert_allclose(fit.se[parameter], se, rtol=0.01)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", RANDOM)
@pytest.mark.slow
def test_the_probe(name):
    model, counts, case = load_case(name)
    value = jax.jit(model.bind(counts, K=case["K"]))(case["probe"]["params"])
    assert value == pytest.approx(case["probe"]["loglik"], abs=1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("name", "key"), [("random_crossed_closed", "laplace"), ("random_region_closed", "mle")]
)
@pytest.mark.slow
def test_a_bound_likelihood_has_the_reference_derivatives(name, key):
    model, counts, case = load_case(name)
    params = {name: np.array(value) for name, value in case[key]["params"].items()}
    flat, unravel = jax.flatten_util.ravel_pytree(params)
    likelihood = model.bind(counts, K=case["K"])
    gradient = jax.jit(jax.grad(lambda at: likelihood(unravel(at))))
    assert abs(gradient(flat)).max() < 1e-3
    se = unravel(np.sqrt(np.linalg.inv(-jax.jacfwd(gradient)(flat)).diagonal()))
    for parameter, expected in case[key]["se"].items():
        np.testing.assert_allclose(se[parameter], expected, rtol=0.01)


def test_float32_and_sites_taken_apart():
    model, counts, case = load_case("random_site_closed")
    likelihood, params = model.bind(counts, K=case["K"]), case["probe"]["params"]
    by_site = likelihood.per_site(params)
    assert by_site.sum() == pytest.approx(case["probe"]["loglik"], rel=1e-5)
    np.testing.assert_allclose(
        likelihood.take([5, 1, 1]).per_site(params), by_site[np.r_[5, 1, 1]], 1e-4
    )


def test_results_average_over_each_sites_effect():
    model, counts, _ = load_case("random_site_closed")
    fit, u, n = nm.fit(model, counts), np.linspace(-7, 7, 701), np.arange(120)
    (first, slope), (logit,), (log_sd,) = fit.params.values()
    lam = np.exp(first + slope * counts.site_covs["x"][:, None] + u)
    emission = stats.binom.pmf(counts.y[:, 0, :, None], n, expit(logit)).prod(1)
    joint = stats.poisson.pmf(n, lam[..., None]) * emission[:, None]
    joint *= stats.norm.pdf(u, 0, np.exp(log_sd))[:, None]
    joint /= joint.sum((1, 2), keepdims=True)
    effect, abundance = joint.sum(2), joint.sum(1)

    np.testing.assert_allclose(fit.abundance("site")["estimate"], (effect * lam).sum(1), 1e-4)
    posterior = fit.site_abundance()
    np.testing.assert_allclose(posterior.table["estimate"], abundance @ n, 1e-4)
    np.testing.assert_allclose(posterior.distribution(2)[:20], abundance[1, :20], atol=1e-5)
    total = posterior.draws(400, seed=1).sum((1, 2))
    spread = np.sqrt((abundance @ n**2 - (abundance @ n) ** 2).sum())
    assert abs(total.mean() - (abundance @ n).sum()) < 4 * spread / 20
    assert total.std() == pytest.approx(spread, rel=0.15)
    table, deviation = fit.random_effects(), np.sqrt(effect @ u**2 - (effect @ u) ** 2)
    np.testing.assert_allclose(table["estimate"], u[effect.argmax(1)], atol=0.011)
    # The coefficients' own errors add a little, most where a count is large.
    assert (table["se"] / deviation).between(1, 1.3).all()
    with jax.enable_x64(True):
        bound = model.bind(counts, near=fit.params)
        np.testing.assert_allclose(bound.abundance(fit.params)[:, 0], abundance @ n, 1e-4)
