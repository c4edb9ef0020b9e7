"""NUTS against a posterior on a grid, and as the check of Laplace's method in an open model."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxnmix as nm
from tests.surveys import open_counts

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
Y = open_counts(1, 25, 1, 3)
SHORT = {"seed": 1, "chains": 2, "draws": 400, "warmup": 200}


def test_a_posterior_on_a_grid():
    model = nm.Model(dynamics="closed", fix={"p": 0.55})
    drawn = nm.sample(model, nm.Counts(Y), {"lam": dist.Normal(1.0, 0.2)}, **SHORT)
    grid, n = np.linspace(0.5, 2.2, 400), np.arange(80)
    emission = stats.binom.pmf(Y[:, 0, :, None], n, 0.55).prod(1)
    by_site = np.log(stats.poisson.pmf(n, np.exp(grid)[:, None]) @ emission.T)
    mass = np.exp(by_site.sum(1) - by_site.sum(1).max()) * stats.norm.pdf(grid, 1, 0.2)
    mass /= mass.sum()
    row, mean = drawn.summary().iloc[0], mass @ grid
    assert abs(row["estimate"] - mean) < 4 * row["se"] / np.sqrt(row["ess"])
    assert row["se"] == pytest.approx(np.sqrt(mass @ (grid - mean) ** 2), rel=0.15)
    assert drawn.abundance()["estimate"].item() == pytest.approx(25 * mass @ np.exp(grid), rel=0.02)
    assert "Divergences  0" in repr(drawn)
    first = np.array([np.interp(drawn.coef.iloc[0, 0], grid, site) for site in by_site.T])
    np.testing.assert_allclose(drawn.to_arviz().log_likelihood["y"][0, 0], first, atol=1e-4)


@pytest.mark.slow
def test_year_effects_agree_with_laplace():
    model = nm.Model(gamma="~ (1 | period)", fix={"omega": 0.5, "p": 0.7})
    counts = nm.simulate(model, {"lam": 1, "gamma": 0.3, "sd": -0.3}, (15, 7), seed=1).counts
    drawn = nm.sample(model, counts, **SHORT | {"warmup": 400}).abundance()
    fit = nm.fit(model, counts).abundance()
    assert (abs(drawn["estimate"] - fit["estimate"]) < 0.4 * fit["se"]).all()
    np.testing.assert_allclose(drawn["se"], fit["se"], rtol=0.2)


@pytest.mark.slow
def test_arviz_gets_the_effects_and_each_site_without_its_own():
    y = open_counts(2, 12, 3, 1, lam=5)
    model = nm.Model(lam="~ (1 | site) + (1 | period)", dynamics="stacked", fix={"p": 1})
    with pytest.warns(nm.ConvergenceWarning):
        drawn = nm.sample(model, nm.Counts(y), seed=1, chains=1, draws=10, warmup=30)
    data, (level, *log_sd) = drawn.to_arviz(), drawn.coef.iloc[-1]
    np.testing.assert_allclose(data.posterior["sd"][0, -1], np.exp(log_sd))
    assert data.posterior["lam_site"].shape == (1, 10, 12, 1)
    z, years = np.linspace(-8, 8, 801), np.asarray(data.posterior["lam_period"][0, -1, :, 0])
    means = np.exp(level + np.exp(log_sd[0]) * z[:, None, None] + years)
    given = stats.poisson.pmf(y[..., 0], means).prod(2)
    expected = np.log(np.trapezoid(given.T * stats.norm.pdf(z), z))
    np.testing.assert_allclose(data.log_likelihood["y"][0, -1], expected, atol=1e-6)


def test_a_flat_prior_and_a_long_seed():
    """With p = 1 and a flat prior on its log, lam has a gamma posterior."""
    flat, y = dist.ImproperUniform(dist.constraints.real, (), ()), Y[:, :, :1]
    model = nm.Model(dynamics="closed", fix={"p": 1})
    drawn = nm.sample(model, nm.Counts(y), {"lam": flat}, **SHORT | {"seed": 2**100})
    total = drawn.abundance().iloc[0]
    assert total["estimate"] == pytest.approx(y.sum(), rel=0.03)
    assert total["se"] == pytest.approx(np.sqrt(y.sum()), rel=0.15)
    with pytest.raises(nm.InputError, match=r"draws = 1,000,000,000,000 would need"):
        nm.sample(model, nm.Counts(y), seed=1, draws=10**12)


def test_a_small_bound_and_short_chains_are_warned_of():
    with pytest.warns(nm.JaxnmixWarning) as caught:
        nm.sample(
            nm.Model(dynamics="closed"),
            nm.Counts(Y),
            seed=1,
            K=int(Y.max()) + 1,
            draws=20,
            chains=1,
        )
    assert {nm.TruncationWarning, nm.ConvergenceWarning} <= {one.category for one in caught}


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"lamb": dist.Normal()}, "Did you mean 'lam'"),
        ({"p": 3}, "NumPyro"),
        ({"sd": dist.Normal()}, "positive"),
    ],
)
def test_a_bad_prior_is_named(priors, message):
    with pytest.raises(nm.InputError, match=message):
        nm.sample(nm.Model(lam="~ (1 | site)", dynamics="closed"), nm.Counts(Y), priors, seed=1)
