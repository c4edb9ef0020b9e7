import itertools

import jax
import numpy as np
import pytest
from scipy import stats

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
