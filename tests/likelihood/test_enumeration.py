"""Seeded random models, against the sum over every path."""

import numpy as np
import pytest

import jaxnmix as nm
from tests.enumeration import enumerated, path_masses

pytestmark = pytest.mark.usefixtures("x64")

SITES, PERIODS, K = 5, 3, 9
RATES = {
    "closed": (),
    "constant": ("gamma", "omega"),
    "autoreg": ("gamma", "omega", "iota"),
    "power": ("gamma", "omega", "exponent", "iota"),
    "survivor": ("gamma", "omega", "iota"),
    "notrend": ("omega",),
    "reshuffle": (),
    "trend": ("gamma",),
    "ricker": ("gamma", "omega", "iota"),
    "gompertz": ("gamma", "omega"),
}
MIXTURES = {"poisson": (), "negbin": ("alpha",), "zip": ("psi",)}


def random_values(rng, dynamics, mixture, gains, occasions):
    values = {name: rng.uniform(0.2, 0.9, SITES) for name in MIXTURES[mixture]}
    rates = RATES[dynamics] + (("gain_alpha",) if gains == "negbin" else ())
    values |= {name: rng.uniform(0.2, 0.9, (SITES, PERIODS - 1)) for name in rates}
    if dynamics in ("ricker", "gompertz"):
        values["omega"] *= 6
    p = rng.uniform(0.2, 0.8, (SITES, PERIODS, occasions))
    return values | {"lam": rng.uniform(1, 4, SITES), "p": p}


def random_counts(rng, cells, most):
    """With a missed visit, a missed period, an early end and a site that was never counted."""
    y = rng.integers(0, most + 1, (SITES, PERIODS, cells)).astype(float)
    y[0, 0, -1] = y[1, 1] = y[2, 2] = y[3] = np.nan
    return y


def random_times(rng):
    return np.cumsum(rng.integers(1, 4, (SITES, PERIODS)), axis=1)


@pytest.mark.parametrize(
    ("dynamics", "mixture", "gains"),
    [
        *((d, list(MIXTURES)[i % 3], "poisson") for i, d in enumerate(RATES)),
        ("constant", "zip", "negbin"),
        ("autoreg", "poisson", "negbin"),
        ("reshuffle", "negbin", "negbin"),
    ],
)
@pytest.mark.slow
def test_every_dynamics_with_gaps_late_starts_and_missing_counts(dynamics, mixture, gains):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        values = random_values(rng, dynamics, mixture, gains, 2)
        y, times = random_counts(rng, 2, 3), random_times(rng)
        options = {"dynamics": dynamics, "times": times}
        # K does not bound N in an independent period that has no counts, and enumeration does.
        bound = 40 if (dynamics, gains) == ("reshuffle", "poisson") else K
        found = nm.log_likelihood(y, K=bound, mixture=mixture, gains=gains, **options, **values)
        np.testing.assert_allclose(found, enumerated(y, bound, values, **options), rtol=1e-11)


@pytest.mark.parametrize(
    ("protocol", "cells", "occasions", "extras", "dynamics", "mixture"),
    [
        ("presence", 2, 2, (), "constant", "zip"),
        ("presence", 2, 2, ("phi",), "closed", "poisson"),
        ("count", 2, 2, ("phi",), "trend", "negbin"),
        ("removal", 3, 3, ("phi",), "autoreg", "zip"),
        (nm.Removal(lengths=(2, 3, 0.5)), 3, 3, (), "closed", "negbin"),
        ("dependent_double", 2, 2, (), "notrend", "poisson"),
        ("double", 3, 2, ("phi",), "closed", "zip"),
        (nm.Capture(behavior=True), 7, 3, ("behavior",), "constant", "poisson"),
        (nm.Capture(True, True), 3, 2, ("behavior", "sigma", "phi"), "closed", "negbin"),
    ],
)
def test_every_protocol(protocol, cells, occasions, extras, dynamics, mixture):
    rng = np.random.default_rng(cells)
    values = random_values(rng, dynamics, mixture, "poisson", occasions)
    values |= {name: rng.uniform(0.3, 0.9, (SITES, PERIODS)) for name in extras}
    y = random_counts(rng, cells, 1)
    name = getattr(protocol, "name", protocol)
    if name == "capture":
        # The last occasion did not take place, so no history can include it.
        y[4, 1, ::2] = np.nan
    options = {"lengths": protocol.lengths} if hasattr(protocol, "lengths") else {}
    found = nm.log_likelihood(
        y, K=K, mixture=mixture, dynamics=dynamics, protocol=protocol, **values
    )
    expected = enumerated(y, K, values, dynamics=dynamics, protocol=name, **options)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("sigma", [0.01, 1.0, 5.0, 30.0])
def test_heterogeneity_is_integrated_accurately_at_large_sigma(sigma):
    y = np.ones((2, 1, 7))
    p = np.array([[[0.3, 0.6, 0.5]], [[0.01, 0.05, 0.02]]])
    values = {"lam": np.array([6.0, 9.0]), "p": p, "sigma": np.array([[sigma]])}
    found = nm.log_likelihood(
        y, dynamics="closed", protocol=nm.Capture(heterogeneity=True), **values
    )
    expected = enumerated(y, 60, values, dynamics="closed", protocol="capture")
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_the_posterior_mean_of_every_period():
    y = np.array([[[2.0], [np.nan], [1.0]], [[0.0], [3.0], [np.nan]]])
    natural = {"lam": 2.5, "gamma": 0.4, "omega": 0.6, "p": 0.7}
    params = {n: [np.log(v / (1 - v) if n in ("omega", "p") else v)] for n, v in natural.items()}
    axes = {"lam": 1, "gamma": 2, "omega": 2, "p": 3}
    values = {name: np.full((1,) * axes[name], value) for name, value in natural.items()}
    found = nm.Model().bind(nm.Counts(y), K=K).abundance(params)
    for site in range(2):
        masses = path_masses(y, K, values, site)
        expected = (np.indices(masses.shape) * masses).sum((1, 2, 3)) / masses.sum()
        np.testing.assert_allclose(found[site], expected, rtol=1e-11)
