import itertools

import jax
import numpy as np
import numpyro
import pytest
from scipy import stats

import jaxnmix as nm
from jaxnmix.numpyro import NMixture
from tests.enumeration import enumerated


@pytest.mark.parametrize(
    ("options", "cells"),
    [({"dynamics": "constant"}, 1), ({"dynamics": "autoreg", "protocol": "removal"}, 2)],
)
def test_draws_and_log_prob_follow_the_enumerated_distribution(options, cells, x64):
    natural, times = {"lam": 1.0, "gamma": 0.3, "omega": 0.6, "p": 0.4}, np.array([0, 2])
    shapes = {"lam": (1,), "gamma": (1, 1), "omega": (1, 1), "p": (1, 1, cells)}
    values = {name: np.full(shapes[name], value) for name, value in natural.items()}
    outcomes = np.array(list(itertools.product((0.0, 1.0), repeat=2 * cells))).reshape(-1, 2, cells)
    expected_mass = np.exp(enumerated(outcomes, 14, values, times=times, **options))
    distribution = NMixture(outcomes.shape, K=14, times=times, **options, **natural)
    np.testing.assert_allclose(
        np.exp(jax.jit(NMixture.log_prob)(distribution, outcomes)), expected_mass, 1e-10
    )
    draws = np.asarray(distribution.sample(jax.random.key(0), (1000,))).reshape(-1, 2, cells)
    seen = (draws[:, None] == outcomes).all((2, 3)).sum(0)
    expected = len(draws) * np.append(expected_mass, 1 - expected_mass.sum())
    assert stats.chisquare(np.append(seen, len(draws) - seen.sum()), expected).pvalue > 0.001


RATES = {"gamma": 1.0, "omega": 0.7, "p": 0.5, "K": 30}
COUNTS = np.random.default_rng(0).poisson(2, (4, 4, 4)).astype(float)


def test_values_broadcast_against_the_batch():
    each = nm.log_likelihood(COUNTS, lam=4.0, **RATES)
    distribution = NMixture(COUNTS.shape, lam=4.0, **RATES)
    np.testing.assert_allclose(distribution.log_prob(COUNTS[0]), np.full(4, each[0]), 1e-5)
    np.testing.assert_allclose(
        distribution.log_prob(COUNTS[:, None]), np.tile(each, (4, 1)).T, 1e-5
    )


def test_an_outer_plate():
    def model(y=None):
        with numpyro.plate("species", 3, dim=-2):
            lam = numpyro.sample("lam", numpyro.distributions.Uniform(2, 6))
            with numpyro.plate("sites", 4, dim=-1):
                numpyro.sample("y", NMixture(COUNTS.shape, lam=lam, **RATES), obs=y)

    trace = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    lam, y = trace["lam"]["value"], trace["y"]["value"]
    assert y.shape == (3, 4, 4, 4)
    expected = [nm.log_likelihood(y[i], lam=lam[i, 0], **RATES) for i in range(3)]
    np.testing.assert_allclose(trace["y"]["fn"].log_prob(y), expected, 1e-5)


def test_validation_allows_missing_counts_and_no_others():
    y = COUNTS.copy()
    y[0, 0, 0], y[1, 0, 0] = np.nan, -1
    distribution = NMixture(y.shape, lam=4.0, validate_args=True, **RATES)
    result = jax.jit(NMixture.log_prob)(distribution, y)
    assert np.isneginf(result).tolist() == [False, True, False, False]
    assert not np.isnan(result).any()
