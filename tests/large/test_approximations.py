"""The two approximations, against their definitions written out in SciPy."""

import numpy as np
import pytest
from scipy import stats

import jaxnmix as nm
from examples import parker_simulation
from tests.surveys import open_counts


@pytest.fixture(scope="module")
def counts():
    """Gaps, missing counts, and covariates on survival and detection."""
    rng = np.random.default_rng(0)
    y = open_counts(0, 8, 6, 2, lam=50, gamma=14, p=0.6)[:, [0, 1, 3, 4, 5]]
    y[0, 1], y[1, 0], y[2, 3, 0] = np.nan, np.nan, np.nan
    rain, wind = rng.normal(size=(8, 5)), rng.normal(size=y.shape)
    return nm.Counts(
        y, period_covs={"rain": rain}, visit_covs={"wind": wind}, times=[0, 1, 3, 4, 5]
    )


def sites_of(fit):
    """Each site's counts, lam, gamma, the omega of each single step, p, and each period's step."""
    lam, gamma = (np.exp(fit.params[name][0]) for name in ("lam", "gamma"))
    omega, p = (
        stats.logistic.cdf(np.polyval(fit.params[name][::-1], np.asarray(covariate)))
        for name, covariate in (
            ("omega", fit.counts.period_covs["rain"]),
            ("p", fit.counts.visit_covs["wind"]),
        )
    )
    for site, times in enumerate(fit.counts.times):
        steps = np.repeat(omega[site, :-1], np.diff(times))
        yield fit.counts.y[site], lam, gamma, steps, p[site], times - times[0]


def normal_density(y, lam, gamma, omegas, p, times):
    mean, covariance = np.array([lam]), np.array([[lam]])
    for omega in omegas:
        row = omega * covariance[-1:]
        variance = omega * row[0, -1] + omega * (1 - omega) * mean[-1] + gamma
        covariance = np.block([[covariance, row.T], [row, variance]])
        mean = np.append(mean, omega * mean[-1] + gamma)
    seen = ~np.isnan(y)
    at, p = times[np.nonzero(seen)[0]], p[seen]
    joint = np.outer(p, p) * covariance[np.ix_(at, at)] + np.diag(p * (1 - p) * mean[at])
    return stats.multivariate_normal(p * mean[at], joint).logpdf(y[seen])


def parker_matrix(n, omega, gamma):
    exact = stats.binom.pmf(n, n[:, None], omega) @ stats.poisson.pmf(n - n[:, None], gamma)
    a, b = n[1:, None], n
    s = a * omega * (1 - omega)
    survivors = stats.norm(
        (a * omega * gamma + (b - gamma) * s) / (s + gamma), np.sqrt(s * gamma / (s + gamma))
    )
    share = survivors.cdf(np.minimum(a, b) + 0.5) - survivors.cdf(0.5)
    normal = stats.norm.pdf(b, a * omega + gamma, np.sqrt(s + gamma)) * share
    small_a = (2 * a < b - 0.25 * gamma) & (2 * a < 1.75 * gamma - b)
    return np.vstack([exact[:1], np.where(small_a, exact[1:], normal)])


def asymptotic_sum(y, lam, gamma, omegas, p, times):
    n = np.arange(128)
    mass = stats.poisson.pmf(n, lam)
    for time in range(times[-1] + 1):
        if time and not np.isnan(y[times >= time]).all():
            mass = mass @ parker_matrix(n, omegas[time - 1], gamma)
        for count, chance in zip(y[times == time].ravel(), p[times == time].ravel(), strict=True):
            mass = mass if np.isnan(count) else mass * stats.binom.pmf(count, n, chance)
    return np.log(mass.sum())


@pytest.mark.parametrize(
    ("options", "definition"),
    [({"method": "mvn"}, normal_density), ({"method": "asymptotic", "K": 127}, asymptotic_sum)],
)
@pytest.mark.slow
def test_each_follows_its_definition(counts, options, definition):
    fit = nm.fit(nm.Model(omega="~ rain", p="~ wind"), counts, **options)
    assert fit.converged
    assert fit.loglik == pytest.approx(sum(definition(*site) for site in sites_of(fit)), 1e-9)


@pytest.mark.parametrize(
    ("method", "K", "nll", "coefficients", "se"),
    [
        ("asymptotic", 600, 608.4426, [5.4869, 2.1256, 2.6213, -0.114], [67, 207, 165, 127]),
        ("mvn", None, 577.1546, [5.6082, 2.1251, 2.7037, -0.0855], [68, 278, 214, 140]),
    ],
)
@pytest.mark.slow
def test_murrelet(real_data, method, K, nll, coefficients, se):
    fit = nm.fit(nm.Model(), nm.read_counts(real_data / "murrelet.csv"), method=method, K=K)
    assert -fit.loglik == pytest.approx(nll, abs=1e-4)
    np.testing.assert_allclose(fit.coef, coefficients, atol=1e-3)
    np.testing.assert_allclose(1000 * fit.se, se, atol=1)


@pytest.mark.filterwarnings("ignore::jaxnmix.JaxnmixWarning")
@pytest.mark.parametrize(
    ("method", "truth", "fault"),
    [
        ("mvn", {"lam": 3, "gamma": 1}, "the counts are too small"),
        ("asymptotic", {"gamma": 1}, "gamma is near 0"),
        ("asymptotic", {"omega": 0.02, "gamma": 40}, "omega is near 0"),
        ("asymptotic", {"omega": 0.97, "gamma": 6}, "omega is near 1"),
    ],
)
@pytest.mark.slow
def test_a_poor_approximation_warns(method, truth, fault):
    y = open_counts(1, 20, 4, 3, **({"lam": 40, "gamma": 10, "p": 0.8} | truth))
    fit = nm.fit(nm.Model(), nm.Counts(y), method=method, K=None if method == "mvn" else 79)
    assert any(w.startswith("ApproximationWarning") and fault in w for w in fit.warnings)


def test_the_degenerate_transition_is_exact():
    counts = nm.Counts(open_counts(1, 20, 4, 2, lam=10, gamma=0))
    model = nm.Model(fix={"gamma": 0})
    fits = [nm.fit(model, counts, method=method) for method in ("exact", "asymptotic")]
    assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=1e-7)


@pytest.mark.parametrize("method", ["asymptotic", "mvn"])
def test_dynamics_that_an_approximation_cannot_serve(counts, method):
    with pytest.raises(nm.InputError, match=r"ricker.*Use method='exact'"):
        nm.fit(nm.Model(dynamics="ricker"), counts, method=method)


@pytest.mark.slow
def test_the_simulation_study_recovers_survival():
    table = parker_simulation.main(["--replicates", "2", "--lam", "60", "--K", "191"])
    assert list(table.index) == ["exact", "asymptotic", "mvn"]
    np.testing.assert_allclose(table["omega"], 0.8, atol=0.15)
