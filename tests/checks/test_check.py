"""One-step-ahead residuals against enumeration, and checks that fail for the right reasons."""

import matplotlib
import numpy as np
import pytest
from scipy import stats

import jaxnmix as nm
from jaxnmix.inference.checks.one_step import one_step
from jaxnmix.results.fit import estimate_of
from tests.enumeration import initial_law, observation_law, step_matrix
from tests.surveys import open_counts, untidy_counts

matplotlib.use("agg")


class Constant:
    """In place of a generator, so that a residual is a known point of its count's interval."""

    def __init__(self, value):
        self.value = value

    def random(self, shape):
        return np.full(shape, self.value)

    standard_normal = random


@pytest.mark.filterwarnings("ignore::jaxnmix.BoundaryWarning")
@pytest.mark.parametrize(
    ("protocol", "phi"), [("count", None), ("count", 0.7), ("presence", None), ("removal", 0.7)]
)
def test_each_counts_chance_given_the_earlier_ones(protocol, phi):
    fixed = {"gamma": 0.6, "omega": 0.6, "p": 0.4} | ({"phi": phi} if phi else {})
    model = nm.Model(protocol=protocol, phi="~ 1" if phi else None, fix=fixed)
    y = nm.simulate(model, {"lam": 0.7}, (8, 3, 2), seed=1).counts.y.copy()
    y[0, 1], y[1, 0, 1] = np.nan, np.nan
    fit, K = nm.fit(model, nm.Counts(y)), 40
    low, high = (one_step(estimate_of(fit), Constant(u)) for u in (0.0, 1.0))
    chances = stats.norm.cdf(high.counts) - stats.norm.cdf(low.counts)
    step = step_matrix("constant", K, None, fixed)
    for site, own in enumerate(y):
        mass = initial_law(np.arange(K + 1), np.exp(fit.params["lam"]))
        for period, seen in enumerate(own):
            mass = mass @ step if period else mass
            if not np.isnan(seen).all():
                none = mass @ observation_law(protocol, K, 0 * seen, np.full(2, 0.4), phi)
                assert low.empty_period[site, period] == pytest.approx(none / mass.sum())
            mass = mass * observation_law(protocol, K, seen, np.full(2, 0.4), phi)
        product = np.nanprod(chances[site])
        if protocol == "removal":
            product *= np.nanprod(
                stats.norm.cdf(high.shares[site]) - stats.norm.cdf(low.shares[site])
            )
        assert product == pytest.approx(mass.sum(), rel=1e-6)


@pytest.mark.parametrize("fixed", [{}, {"alpha": 0.4}, {"psi": 0.3}, {"alpha": 2, "phi": 0.7}])
def test_one_total_at_each_site_has_the_thinned_mixture(fixed):
    mixture = "negbin" if "alpha" in fixed else "zip" if "psi" in fixed else "poisson"
    parts = {"mixture": mixture, "phi": "~ 1" if "phi" in fixed else None, "protocol": "removal"}
    model = nm.Model(lam="~ x", dynamics="closed", fix=fixed | {"p": 0.4}, **parts)
    x = np.linspace(-1, 1, 30)
    counts = nm.simulate(model, {"lam": [2, 1]}, (30, 1, 2), seed=1, site_covs={"x": x}).counts
    fit, total = nm.fit(model, counts), counts.y.sum((1, 2))
    mean = np.exp(fit.coef.iloc[0] + fit.coef.iloc[1] * x) * fixed.get("phi", 1) * (1 - 0.6**2)
    size, psi = fixed.get("alpha"), fixed.get("psi", 0)
    law = stats.nbinom(size, size / (size + mean)) if size else stats.poisson(mean)
    found = stats.norm.cdf(one_step(estimate_of(fit), Constant(1.0)).counts.ravel())
    np.testing.assert_allclose(found, psi + (1 - psi) * law.cdf(total), atol=1e-6)


@pytest.mark.parametrize("lam", [4, 20_000])
def test_a_true_model_has_standard_normal_residuals(lam):
    fit = nm.fit(nm.Model(), nm.Counts(open_counts(0, 40, 4, 2, lam=lam, gamma=0.3 * lam)))
    z = one_step(estimate_of(fit), np.random.default_rng(0)).counts
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(z[..., 0].ravel(), z[..., 1].ravel())[0, 1]) < 0.2
    assert fit.check().passed
    assert "not by this summary" in repr(fit)


def spoiled(kind):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(100, 5, 2))
    y = open_counts(1, 100, 5, 2, p=1 / (1 + np.exp(0.5 * x)) if kind == "along x" else 0.55)
    if kind == "zeros":
        y[:12] = 0
    if kind == "outlying counts":
        y[6, 2, 1] = 19
    if kind == "totals by period":
        y[:, 2] = rng.binomial(y[:, 2].astype(int), 0.6)
    if kind == "repeat visits":
        y[..., 1] = rng.binomial(y[..., 1].astype(int), 0.7)
    return nm.Counts(y, visit_covs={"x": x})


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("zeros", "mixture='zip'"),
        ("outlying counts", "site 7, period 3, visit 2"),
        ("totals by period", "below expectation for period 3"),
        ("repeat visits", "visit"),
        ("along x", "s(x)"),
    ],
)
def test_a_fault_is_named(kind, words):
    check = nm.fit(nm.Model(), spoiled(kind)).check(seed=2)
    assert not check.passed
    assert check.table["pvalue"].idxmin() == kind
    assert words in " ".join(check.table.loc[kind, ["finding", "advice"]])
    assert kind in check.verdict


def test_a_year_effect_mends_good_and_bad_years(tmp_path):
    counts = nm.Counts(untidy_counts("years")[0])
    plain, mixed = (
        nm.fit(nm.Model(gamma=formula), counts) for formula in ("~ 1", "~ (1 | period)")
    )
    assert [fit.check().table.loc["totals by period", "passed"] for fit in (plain, mixed)] == [
        False,
        True,
    ]
    nm.report(plain, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert page.index("The model FAILED") < page.index("<h2>Model</h2>")
    assert "rootogram" in page
    expected, counted = (line.get_ydata() for line in nm.plots.totals(plain).lines)
    np.testing.assert_allclose(counted, np.nansum(counts.y, (0, 2)))
    np.testing.assert_allclose(expected, np.nansum(plain.fitted(), (0, 2)), 0.02)
    assert sum(bar.get_height() ** 2 for bar in nm.plots.rootogram(plain).patches) == pytest.approx(
        (counts.y >= 0).sum()
    )


def test_a_wrong_detection_function_is_seen():
    y = np.random.default_rng(0).poisson([3, 3, 2.9, 0.1], (100, 1, 4))
    model = nm.Model(dynamics="closed", protocol=nm.Distance([0, 1, 2, 3, 4], key="exponential"))
    assert not nm.fit(model, nm.Counts(y)).check().table.loc["shares of the cells", "passed"]


def test_the_woodpeckers_fail(real_data):
    model = nm.Model(lam="~ elev + I(elev^2) + forest", p="~ date + intensity")
    table = nm.fit(model, nm.read_counts(real_data / "woodpecker.csv")).check().table
    assert not table.loc[["dispersion", "outlying counts"], "passed"].any()
