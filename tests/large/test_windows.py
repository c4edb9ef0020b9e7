"""The windowed likelihood and posterior, against sums over every whole number."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxnmix as nm
from jaxnmix.core.windows import plan_windows
from jaxnmix.model.likelihood import as_arrays, inputs
from tests.cases import load_case
from tests.large import summation

pytestmark = pytest.mark.usefixtures("x64")

TIMES = [0, 1, 3, 4]
BASE = {"lam": 900.0, "p": 0.6}
OPEN = BASE | {"omega": 0.7}
MODELS = {
    "closed": ("closed", {"lam": 30_000.0, "p": 0.5, "alpha": 3.0}),
    "low detection": ("constant", {"lam": 8000.0, "gamma": 2000.0, "omega": 0.7, "p": 0.05}),
    "negbin": ("constant", OPEN | {"gamma": 200.0, "alpha": 1.5}),
    "zip": ("constant", OPEN | {"gamma": 2.0, "psi": 0.4}),
    "negbin gains": ("constant", OPEN | {"gamma": 200.0, "gain_alpha": 4.0}),
    "notrend": ("notrend", OPEN),
    "autoreg": ("autoreg", OPEN | {"lam": 10_000.0, "gamma": 0.3, "iota": 40.0}),
    "survivor": ("survivor", OPEN | {"gamma": 0.4}),
    "power": ("power", OPEN | {"gamma": 1.1, "exponent": 0.8}),
    "reshuffle": ("reshuffle", BASE | {"lam": 10_000.0}),
    "trend": ("trend", BASE | {"gamma": 1.05}),
    "ricker": ("ricker", BASE | {"lam": 10_000.0, "gamma": 0.3, "omega": 12_000.0}),
    "gompertz": ("gompertz", BASE | {"gamma": 0.5, "omega": 1200.0, "iota": 10.0}),
}


def model_of(dynamics, rates):
    return nm.Model(
        dynamics=dynamics,
        mixture="negbin" if "alpha" in rates else "zip" if "psi" in rates else "poisson",
        gains="negbin" if "gain_alpha" in rates else "poisson",
        iota="~ 1" if "iota" in rates else None,
    )


@pytest.mark.parametrize("name", ["large_1e3", "large_1e4", "large_1e5"])
def test_the_reference_values(name):
    model, counts, case = load_case(name)
    params = case["probe"]["params"]
    likelihood = model.bind(counts, near=params)
    assert likelihood.K is None
    np.testing.assert_allclose(likelihood(params), case["probe"]["loglik"], 1e-8)


def test_a_range_can_be_chosen_while_a_program_is_traced():
    model, counts, case = load_case("constant")
    near = case["probe"]["params"]
    value = jax.jit(lambda params: model.bind(counts, near=near)(params))(near)
    assert value == pytest.approx(case["probe"]["loglik"], 1e-8)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_every_dynamics_and_mixture_with_gaps_and_missing_counts(name):
    (dynamics, rates), rng = MODELS[name], np.random.default_rng(3)
    y = np.stack([summation.simulate(rng, dynamics, rates, TIMES, 2) for _ in range(2)])
    y[0, 1], y[1, 0, 0] = np.nan, np.nan
    if "psi" in rates:
        y[0] = np.where(np.isnan(y[0]), np.nan, 0)
    K = int(1.3 * np.nanmax(y) / rates["p"]) + 1500 * (1 + ("gain_alpha" in rates))
    exact, mass = zip(*(summation.summed(dynamics, rates, TIMES, own, K) for own in y), strict=True)
    params = summation.linked(dynamics, rates)
    likelihood = model_of(dynamics, rates).bind(nm.Counts(y, times=TIMES), near=params)
    assert likelihood.K is None
    np.testing.assert_allclose(likelihood.per_site(params), exact, 1e-8)
    if name in ("negbin", "zip", "ricker"):
        mean = np.array(mass) @ np.arange(K + 1)
        np.testing.assert_allclose(likelihood.abundance(params), mean, 1e-6, 1e-6)


@pytest.mark.slow
def test_covariates_everywhere_and_sites_a_thousandfold_apart():
    rng, size = np.random.default_rng(0), np.array([0.004, 4.0, 4000.0])
    rain, wind = rng.normal(size=(3, 4)), rng.normal(size=(3, 4, 2))
    rates = [
        {
            "lam": size[site],
            "gamma": size[site] * np.exp(0.3 * rain[site] - 1),
            "omega": 1 / (1 + np.exp(0.5 * rain[site] - 1)),
            "p": 1 / (1 + np.exp(0.4 * wind[site])),
        }
        for site in range(3)
    ]
    y = np.stack([summation.simulate(rng, "constant", own, TIMES, 2) for own in rates])
    exact = [summation.summed("constant", rates[i], TIMES, y[i], 9000)[0] for i in range(3)]
    covariates = {"site_covs": {"size": size}, "period_covs": {"rain": rain}}
    counts = nm.Counts(y, visit_covs={"wind": wind}, times=TIMES, **covariates)
    model = nm.Model(lam="~ log(size)", gamma="~ log(size) + rain", omega="~ rain", p="~ wind")
    params = {"lam": [0, 1], "gamma": [-1, 1, 0.3], "omega": [1, -0.5], "p": [0, -0.4]}
    assert not y[0].any()
    np.testing.assert_allclose(model.bind(counts, near=params).per_site(params), exact, 1e-8)


def test_windows_follow_the_parameters_far_from_where_they_were_planned():
    model, counts, case = load_case("large_1e3")
    likelihood = model.bind(counts, near=case["probe"]["params"])
    rates = {"lam": 1900.0, "gamma": 380.0, "omega": 0.7, "p": 0.31}
    times = range(counts.y.shape[1])
    exact = summation.summed("constant", rates, times, counts.y[0], 3000)[0]
    assert likelihood.per_site(summation.linked("constant", rates))[0] == pytest.approx(exact, 1e-8)


@pytest.mark.slow
def test_the_derivatives_are_those_of_the_dense_sum():
    model, counts, case = load_case("constant")
    dense = model.bind(counts.take(range(8)), K=60)
    params = as_arrays(dense, case["probe"]["params"])
    engine = plan_windows(dense.structure, *inputs(dense, params))
    flat, unflatten = ravel_pytree(params)

    def derivatives(value):
        def twice(at):
            return (jax.grad(lambda at: value(unflatten(at)))(at),) * 2

        return jax.jit(jax.jacfwd(twice, has_aux=True))(flat)

    ours = derivatives(lambda at: engine.evaluate(dense.structure, *inputs(dense, at))[0].sum())
    for found, expected in zip(ours, derivatives(dense), strict=True):
        np.testing.assert_allclose(found, expected, 1e-7, 1e-7)
