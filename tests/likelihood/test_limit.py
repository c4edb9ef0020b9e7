"""The likelihood at infinite abundance, against closed forms and against the exact sums."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import jaxnmix as nm
from jaxnmix.core.limit import InfiniteAbundance, first_order_term
from jaxnmix.model.likelihood import inputs

Y = np.random.default_rng(0).poisson(np.linspace(0.3, 1.5, 6)[:, None, None], (6, 3, 2)) * 1.0
Y[0, 1], Y[2, 0, 1] = np.nan, np.nan


@pytest.mark.parametrize("size", [0.05, 0.8, 300.0])
@pytest.mark.parametrize("scale", [1, 2000])
def test_negbin_counts_are_negative_multinomial(size, scale, x64):
    y, means = Y * scale, np.where(np.isnan(Y), 0, scale * 0.8 ** np.array([0, 1, 3])[:, None])
    total, mean = np.nansum(y, (1, 2)), means.sum((1, 2))
    cells = np.nansum(
        special.xlogy(y, means / mean[:, None, None]) - special.gammaln(y + 1), (1, 2)
    )
    expected = (
        stats.nbinom.logpmf(total, size, size / (size + mean)) + special.gammaln(total + 1) + cells
    )
    model = nm.Model(mixture="negbin", dynamics="trend")
    likelihood = model.bind(nm.Counts(Y, times=[0, 1, 3]), K=20)
    likelihood = replace(likelihood, engine=InfiniteAbundance()).with_y(y)
    natural = {"lam": scale * 1e13, "gamma": 0.8, "p": 1e-13, "alpha": size}
    found = likelihood.per_site({name: np.log([value]) for name, value in natural.items()})
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "rates"),
    [
        ({}, lambda n: {"gamma": 0.4 * n, "omega": 1.5}),
        (
            {"dynamics": "autoreg", "mixture": "zip"},
            lambda n: {"gamma": 0.4, "omega": 1.5, "psi": 0.3},
        ),
        ({"dynamics": "ricker"}, lambda n: {"gamma": 0.5, "omega": 0.8 * n}),
        ({"dynamics": "closed", "mixture": "negbin"}, lambda n: {"alpha": 20.0}),
        ({"dynamics": "trend", "protocol": "presence"}, lambda n: {"gamma": 0.9}),
        ({"protocol": "removal"}, lambda n: {"gamma": 0.4 * n, "omega": 1.5}),
    ],
)
@pytest.mark.slow
def test_the_exact_likelihood_nears_the_limit_as_the_first_order_term_says(options, rates, x64):
    y = np.minimum(Y, 1) if options.get("protocol") == "presence" else Y[1:2].repeat(2, 0) + Y[3:5]
    exact = nm.Model(**options).bind(nm.Counts(y, times=[0, 1, 3]), K=383)
    errors = []
    for n in (40, 120):
        params = {name: np.log([v]) for name, v in {"lam": n, "p": 1 / (n - 1), **rates(n)}.items()}
        gap = exact.per_site(params) - replace(exact, engine=InfiniteAbundance()).per_site(params)
        term = first_order_term(exact.structure, *inputs(exact, params))
        errors.append(np.linalg.norm(gap - term) / np.linalg.norm(gap))
    # What is left is of second order, so its share falls as 1/N.
    assert errors[1] < errors[0] / 2
