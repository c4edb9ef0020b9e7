"""Models with no outside reference recover their parameters, from animals simulated one by one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit, logit

import jaxnmix as nm
from tests.surveys import open_counts


def assert_recovers(fit, truth):
    assert fit.converged
    assert list(fit.params) == list(truth)
    errors = (fit.coef - np.concatenate(list(truth.values()))) / fit.se
    assert (abs(errors) < 3.3).all(), errors
    assert (fit.se < 0.5).all()


def histories(rng, abundance, logits, behavior=0.0, sigma=0.0):
    occasions = len(logits)
    y = np.zeros((abundance.size, 2**occasions))
    where = np.repeat(np.arange(abundance.size), abundance.ravel())
    own, code = sigma * rng.normal(size=len(where)), np.zeros(len(where), int)
    for occasion in logits:
        code = 2 * code + (rng.random(len(where)) < expit(occasion + own + behavior * (code > 0)))
    np.add.at(y, (where, code), 1)
    return y[:, 1:].reshape(*abundance.shape, -1)


def true_abundance(seed, **options):
    return open_counts(seed, visits=1, p=1.0, **options)[..., 0].astype(int)


def test_behaviour_and_time_with_open_dynamics():
    y = histories(
        np.random.default_rng(0), true_abundance(1, sites=120), [0, 0.3, 0.6], behavior=-0.8
    )
    model = nm.Model(p="~ I(occasion - 1)", protocol=nm.Capture(behavior=True))
    truth = {"lam": [np.log(4)], "gamma": [np.log(1.2)], "omega": [logit(0.7)], "p": [0, 0.3]}
    assert_recovers(nm.fit(model, nm.Counts(y)), truth | {"behavior": [-0.8]})


@pytest.mark.slow
def test_time_and_heterogeneity():
    rng = np.random.default_rng(1)
    y = histories(rng, rng.poisson(8, (200, 1)), [-0.5, -0.2, 0.1, 0.4], sigma=1.2)
    model = nm.Model(
        p="~ I(occasion - 1)", dynamics="closed", protocol=nm.Capture(heterogeneity=True)
    )
    assert_recovers(
        nm.fit(model, nm.Counts(y)), {"lam": [np.log(8)], "p": [-0.5, 0.3], "sigma": [np.log(1.2)]}
    )


def test_presence():
    y = np.minimum(open_counts(2, sites=400, periods=1, visits=6, lam=1.5, p=0.3), 1)
    fit = nm.fit(nm.Model(dynamics="closed", protocol="presence"), nm.Counts(y))
    assert_recovers(fit, {"lam": [np.log(1.5)], "p": [logit(0.3)]})


def test_removal_passes_of_unequal_length_with_zero_inflation():
    rng = np.random.default_rng(3)
    abundance = rng.poisson(6, 300) * (rng.random(300) > 0.3)
    minutes = [rng.geometric(0.2, animals) for animals in abundance]
    y = np.array([np.histogram(first, [0.5, 2.5, 5.5, 10.5])[0] for first in minutes])
    model = nm.Model(dynamics="closed", mixture="zip", protocol=nm.Removal(lengths=(2, 3, 5)))
    truth = {"lam": [np.log(6)], "p": [logit(0.2)], "psi": [logit(0.3)]}
    assert_recovers(nm.fit(model, nm.Counts(y[:, None])), truth)


def trap_response(p, again):
    first, second = p
    return jnp.stack([(1 - first) * second, first * (1 - again), first * again])


def test_a_custom_protocol_matches_the_built_in_one_that_it_spells_out():
    rng = np.random.default_rng(4)
    y = histories(rng, rng.poisson(6, (200, 1)), [0.2, 0.2], behavior=0.9)
    counts = nm.Counts(y, occasions=2)
    custom = nm.CustomProtocol(trap_response, {"again": "logit"})
    ours, built_in = (
        nm.fit(nm.Model(dynamics="closed", protocol=protocol), counts)
        for protocol in (custom, nm.Capture(behavior=True))
    )
    assert ours.loglik == pytest.approx(built_in.loglik, abs=1e-7)
    assert_recovers(ours, {"lam": [np.log(6)], "p": [0.2], "again": [1.1]})


@pytest.mark.slow
def test_power_dynamics_with_negative_binomial_gains():
    rng = np.random.default_rng(5)
    abundance = [rng.poisson(np.exp(1.2 + 0.8 * (x := rng.uniform(-1, 1, 200))))]
    for _ in range(4):
        mean = 0.9 * abundance[-1] ** 0.5 * rng.gamma(2, 1 / 2, 200)
        abundance.append(rng.binomial(abundance[-1], 0.5) + rng.poisson(mean))
    y = rng.binomial(np.stack(abundance, 1)[..., None], 0.8, (200, 5, 3))
    model = nm.Model(lam="~ x", dynamics="power", gains="negbin")
    truth = {"lam": [1.2, 0.8], "gamma": [np.log(0.9)], "omega": [0], "exponent": [0.5]}
    fit = nm.fit(model, nm.Counts(y, site_covs={"x": x}))
    assert_recovers(fit, truth | {"p": [logit(0.8)], "gain_alpha": [np.log(2)]})


def half_normal(breaks):
    """The probability of each band of a line transect."""

    def bands(scale):
        return jnp.diff(jax.scipy.special.erf(breaks / scale / 2**0.5)) * scale * ROOT / breaks[-1]

    return bands


ROOT = np.sqrt(np.pi / 2)


@pytest.mark.parametrize(("unit", "takes_p"), [(1.0, False), (1e-3, False), (1.0, True)])
@pytest.mark.slow
def test_a_custom_protocol_finds_its_own_start_in_any_units(unit, takes_p):
    rng, breaks = np.random.default_rng(6), np.array([0.0, 25, 50, 75, 100])
    distances = [rng.uniform(0, 100, n) for n in rng.poisson(12, 80)]
    seen = [x[rng.random(len(x)) < np.exp(-(x**2) / (2 * 40**2))] for x in distances]
    y = np.array([np.histogram(x, breaks)[0] for x in seen])[:, None]

    def loss(b):
        cells = np.diff(stats.norm.cdf(breaks, 0, np.exp(b[1]))) * 2 * ROOT * np.exp(b[1]) / 100
        return -stats.poisson.logpmf(y, np.exp(b[0]) * cells).sum()

    best = optimize.minimize(loss, [2.5, 3.7], method="Nelder-Mead", tol=1e-9)
    bands = half_normal(unit * breaks)
    protocol = nm.CustomProtocol(
        (lambda p, scale: bands(scale)) if takes_p else bands, {"scale": "log"}
    )
    model = nm.Model(dynamics="closed", protocol=protocol, fix={"p": 1} if takes_p else None)
    fit = nm.fit(model, nm.Counts(y))
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.coef, best.x + np.array([0, np.log(unit)]), atol=1e-4)
    if unit == 1 and not takes_p:
        assert fit.fitted().sum() == pytest.approx(y.sum())
        assert fit.site_abundance().table["estimate"].sum() == pytest.approx(
            80 * np.exp(best.x[0]), 1e-4
        )
        assert fit.bootstrap(3, seed=0).failed == 0
        with jax.enable_x64(True):
            assert nm.pure_fit(model.bind(fit.counts)).loglik == pytest.approx(fit.loglik, abs=1e-6)
