"""The quicker sums that a fit uses give what the plain sum over 0…K gives."""

import numpy as np
import pytest
from scipy import special, stats

import jaxnmix as nm
from jaxnmix.core.dense import Dense
from jaxnmix.core.finite_sum import FiniteSum, log_overlaps
from jaxnmix.model.evaluator import Evaluator
from tests.surveys import open_counts

MIXTURES = {"poisson": [], "negbin": [0.4], "zip": [-1.0]}


def evaluated(likelihood, coefficients, engine=None, **options):
    evaluator = Evaluator(likelihood, **options)
    evaluator.use(engine or likelihood.engine)
    at = evaluator.coordinates(np.array(coefficients))
    # The first evaluation shows which engine suits each row.
    return evaluator(at, evaluator(at))


def assert_same_terms(ours, plain):
    for name in ("value", "gradient", "hessian"):
        np.testing.assert_allclose(getattr(ours, name), getattr(plain, name), 1e-7, 1e-7)


def test_the_overlaps_of_two_counts_have_a_closed_form():
    k = np.arange(4)
    ways = special.comb(5, 3 - k) * special.perm(3, 3 - k)
    np.testing.assert_allclose(np.exp(log_overlaps(np.array([[3.0, 5]]), 6)), [[*ways, 0, 0]])


@pytest.mark.parametrize("mixture", MIXTURES)
def test_the_finite_sum_has_the_derivatives_of_the_plain_one(mixture, x64):
    y = open_counts(0, 30, 2, 3, lam=np.linspace(0.1, 25, 30), gamma=0, omega=1)
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    likelihood = nm.Model(mixture=mixture, dynamics="closed").bind(nm.Counts(y), K=400)
    at = [2.0, -0.3, *MIXTURES[mixture]]
    assert_same_terms(evaluated(likelihood, at, FiniteSum(256)), evaluated(likelihood, at))


def test_the_finite_sum_reaches_independent_poisson_counts_as_detection_vanishes(x64):
    y = open_counts(1, 20, 1, 4)
    likelihood = nm.Model(dynamics="closed").bind(nm.Counts(y), K=30)
    terms = evaluated(likelihood, np.log([2e12, 1e-12]), FiniteSum(64))
    np.testing.assert_allclose(terms.value, stats.poisson.logpmf(y, 2).sum((1, 2)), 1e-9)


@pytest.mark.parametrize(
    ("model", "at"),
    [
        (nm.Model(dynamics="trend", mixture="negbin"), [5.0, 0.02, -2.5, 1.0]),
        (nm.Model(dynamics="ricker"), [5.0, -1.0, 5.2, -2.5]),
        (nm.Model(dynamics="gompertz", mixture="zip"), [5.0, -1.0, 5.2, -2.5, -1.0]),
        (nm.Model(dynamics="closed", protocol="presence"), [5.0, -5.0]),
    ],
)
@pytest.mark.slow
def test_spaced_nodes_give_the_sum_over_every_whole_number(model, at, x64, monkeypatch):
    y = open_counts(2, 200, 4, 2, lam=150, gamma=45, p=0.08)
    y = 1.0 * (y > 11).repeat(25, 0) if model.dynamics == "closed" else y
    likelihood = model.bind(nm.Counts(y), K=1023)
    spaced = evaluated(likelihood, at, evaluations=10_000)
    assert any(engine.spacing for engine, _ in spaced.groups)
    monkeypatch.setattr(Dense, "narrower", lambda *_: iter(()))
    assert_same_terms(spaced, evaluated(likelihood, at))


def test_a_users_K_is_exact_where_the_posterior_reaches_it(x64):
    y = open_counts(3, 300, 3, 2, lam=150, gamma=45, p=0.08)
    likelihood = nm.Model(dynamics="trend").bind(nm.Counts(y), K=400)
    params = {"lam": np.log([380]), "gamma": np.zeros(1), "p": np.array([-3.4])}
    terms = evaluated(likelihood, np.hstack([*params.values()]), ceiling=400, evaluations=10_000)
    assert terms.value.sum() == pytest.approx(float(likelihood(params)), abs=1e-7)


def test_an_empty_site_does_not_hide_a_crowd_that_was_missed(x64):
    """Under zip the posterior has a mode at 0, and another beyond a narrow range."""
    likelihood = nm.Model(dynamics="closed", mixture="zip", protocol="presence").bind(
        nm.Counts(np.zeros((3000, 1, 2))), K=1535
    )
    terms = evaluated(likelihood, [np.log(600), special.logit(1e-3), 0], evaluations=10_000)
    np.testing.assert_allclose(terms.value, np.log((1 + np.exp(-600 * (1 - 0.999**2))) / 2), 1e-9)
