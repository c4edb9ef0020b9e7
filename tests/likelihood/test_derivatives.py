"""Gradients and Hessians against finite differences, also on boundaries and far from the data."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxnmix as nm
from jaxnmix.core.dense import Arithmetic, Dense
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.objective import Objective
from jaxnmix.model.likelihood import join, split
from tests.cases import load_case
from tests.enumeration import enumerated

pytestmark = pytest.mark.usefixtures("x64")


def central_differences(function, at, step=1e-5):
    shifts = step * np.eye(len(at))
    return np.array([(function(at + e) - function(at - e)) / (2 * step) for e in shifts])


@pytest.mark.parametrize(
    ("options", "arithmetic"),
    [
        ({"gamma": "~ x", "omega": "~ z", "mixture": "zip"}, Arithmetic.TILTED),
        ({"dynamics": "notrend", "lam": "~ x", "protocol": "presence"}, Arithmetic.PLAIN),
        ({"dynamics": "power", "iota": "~ z", "gains": "negbin", "phi": "~ x"}, Arithmetic.TILTED),
        ({"dynamics": "survivor", "gamma": "~ x", "protocol": "removal"}, Arithmetic.TILTED),
        ({"dynamics": "autoreg", "omega": "~ z", "iota": "~ x"}, Arithmetic.TILTED),
        ({"dynamics": "closed", "lam": "~ x", "mixture": "zip"}, Arithmetic.TILTED),
        ({"gamma": "~ x", "mixture": "negbin"}, Arithmetic.LOGARITHMIC),
    ],
)
@pytest.mark.slow
def test_the_hessian_that_fits_use(options, arithmetic):
    rng = np.random.default_rng(1)
    y = rng.integers(0, 2, (6, 4, 2)).astype(float)
    y[0, 1] = y[1, 2:] = y[2] = np.nan
    counts = nm.Counts(
        y,
        site_covs={"x": rng.normal(size=6)},
        period_covs={"z": rng.normal(size=4)},
        times=np.cumsum(rng.integers(1, 3, (6, 4)), 1),
    )
    likelihood = nm.Model(p="~ z", **options).bind(counts, K=11)
    frequencies = rng.integers(1, 4, 6) * 1.0
    objective = Objective(replace(likelihood, engine=Dense(11, arithmetic)), frequencies)
    white = coordinates.whitened(likelihood)
    point = objective(at := rng.normal(0, 0.4, sum(likelihood.sizes.values())))
    assert point.value == pytest.approx(frequencies @ white.per_site(split(white, at)))
    gradient = central_differences(lambda x: objective(x).value, at)
    hessian = central_differences(lambda x: objective(x).gradient, at)
    np.testing.assert_allclose(point.gradient, gradient, atol=1e-7)
    np.testing.assert_allclose(point.hessian, hessian, atol=1e-7)


@pytest.mark.parametrize("name", ["far_from_data", "extreme_rates"])
@pytest.mark.slow
def test_gradients_where_plain_numbers_underflow(name):
    model, counts, case = load_case(name)
    likelihood = model.bind(counts, K=case["K"])
    at = join(likelihood, case["probe"]["params"])
    gradient = join(likelihood, jax.grad(likelihood)(split(likelihood, at)))
    expected = central_differences(lambda x: float(likelihood(split(likelihood, x))), at)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6)


def test_exact_derivatives_at_no_gains_and_no_losses():
    y, times = np.array([[[2.0], [1], [3]], [[0], [np.nan], [0]]]), np.array([0, 1, 3])

    def ours(x):
        return nm.log_likelihood(y, lam=3.0, gamma=x[0], omega=1 - x[1], p=0.6, K=12, times=times)

    def brute(gamma, loss):
        rates = {"gamma": np.array([[gamma]]), "omega": np.array([[1 - loss]])}
        values = {"lam": np.array([3.0]), "p": np.array([[[0.6]]])} | rates
        return enumerated(y, 12, values, times=times).sum()

    # One-sided differences, from the polynomial through a small grid.
    grid = 2e-4 * np.arange(4)
    weights = np.linalg.inv(np.vander(grid, increasing=True))
    c = weights @ np.array([[brute(g, d) for d in grid] for g in grid]) @ weights.T
    gradient = jax.grad(lambda x: ours(x).sum())
    hessian, slope = jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True)(np.zeros(2))
    np.testing.assert_allclose(slope, [c[1, 0], c[0, 1]], rtol=1e-5)
    np.testing.assert_allclose(hessian, [[2 * c[2, 0], c[1, 1]], [c[1, 1], 2 * c[0, 2]]], rtol=1e-3)


def test_impossible_counts_have_no_likelihood_and_no_floor():
    loglik = nm.log_likelihood([[1, 2], [2, 2]], lam=2.0, gamma=0.0, omega=1.0, p=1.0, K=5)
    assert loglik[0] == -np.inf
    assert loglik[1] == pytest.approx(np.log(2) - 2)
